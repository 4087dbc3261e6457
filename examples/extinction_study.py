"""Chadwick, Dai and Thomopoulos's extinction map, for the ODE and for real communities.

Run `python examples/extinction_study.py FOLDER` to print the counts and write two figures there.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray

import peerflow as pf

MODEL = pf.load("suar-shares")
GRID = {f"pi{number}": 2.0 ** np.arange(-3, 4) for number in range(1, 6)}
COMMUNITIES = [1000, 100, 30]
RUNS = 10


def extinction_maps(grid: dict[str, np.ndarray]) -> dict[str, xarray.DataArray]:
    """Return the chance that use has ended by t = 100, at each point of the grid."""
    ode = pf.sweep(MODEL, grid, times=[100]).isel(time=0)
    maps = {"ODE": ode["S"] + ode["R"] > 0.9}  # The ODE never reaches 0, so this is the authors' test.
    runs = pf.sweep(MODEL, {"population": COMMUNITIES} | grid, "ssa", times=[100], runs=RUNS, seed=1).isel(time=0)
    gone = (runs["U"] + runs["A"] == 0).mean("run")
    return maps | {f"{people:,} people": gone.sel(population=people) for people in COMMUNITIES}


def equilibria_with_users(pis: tuple[float, ...]) -> int:
    found = pf.equilibria(MODEL, parameters=dict(zip(GRID, pis, strict=True)))
    return int((found["U"] + found["A"] > 0).sum())


def draw_maps(maps: dict[str, xarray.DataArray], path: Path) -> None:
    figure, panels = plt.subplots(1, len(maps), figsize=(11, 3.2), sharey=True, layout="constrained")
    for axes, (title, extinct) in zip(panels, maps.items(), strict=True):
        shares = extinct.mean(["pi3", "pi4", "pi5"]).transpose("pi2", "pi1")
        image = axes.imshow(100 * shares, origin="lower", vmin=0, vmax=100)
        for axis, name in ((axes.xaxis, "pi1"), (axes.yaxis, "pi2")):
            labels = [f"{value:g}" if value >= 1 else f"1/{1 / value:g}" for value in shares[name].values]
            axis.set_ticks(range(len(labels)), labels)
        axes.set(title=f"{title}: {float(extinct.mean()):.1%}", xlabel="pi1, starting")
    panels[0].set_ylabel("pi2, stopping")
    figure.colorbar(image, ax=panels, label="Extinct by t = 100 (%)", shrink=0.8)
    figure.savefig(path, dpi=110)


def draw_mean_times(exact_sizes: list[int], large_sizes: list[int], path: Path) -> None:
    figure, axes = plt.subplots(figsize=(7, 3.8), layout="constrained")
    for pi1, colour in ((2, "#009e73"), (2.5, "#d55e00"), (3, "#0072b2")):
        options = {"parameters": {"pi1": pi1}}
        exact = [pf.extinction(MODEL, "exact", population=size, end=1, **options) for size in exact_sizes]
        split = [pf.extinction(MODEL, "splitting", population=size, seed=1, **options) for size in large_sizes]
        means = [result["mean_time"].item() for result in exact + split]
        axes.plot(
            exact_sizes + large_sizes, means, color=colour, label=f"pi1 = {pi1}, R0 = {pf.r0(MODEL, **options):g}"
        )
        axes.plot(exact_sizes, means[: len(exact)], "o", color=colour, markersize=4)
        axes.plot(large_sizes, means[len(exact) :], "o", color=colour, markersize=5, markerfacecolor="white")
        print(
            f"pi1 = {pi1}:",
            *(f"{size}: {mean:.3g}" for size, mean in zip(exact_sizes + large_sizes, means, strict=True)),
        )
    axes.set(yscale="log", xlabel="People", ylabel="Mean time to extinction (lifetimes)", xlim=(0, None))
    axes.legend(title="Filled: exact. Open: splitting.", frameon=False, alignment="left")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    maps = extinction_maps(GRID)
    for title, extinct in maps.items():
        print(f"{title}: {float(extinct.sum()):,.0f} of {extinct.size:,} sets extinct")
    draw_maps(maps, folder / "extinction-map.png")

    with ProcessPoolExecutor() as pool:
        counts = np.array(list(pool.map(equilibria_with_users, product(*GRID.values()), chunksize=100)))
    print(f"{(counts > 0).sum():,} sets have an equilibrium with users, and {(counts > 1).sum():,} have two")
    draw_mean_times([10, 20, 30, 40, 50, 60], [80, 100, 150, 200, 250, 300], folder / "extinction-times.png")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
