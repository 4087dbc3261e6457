"""How long use lasts in the SUAR model, and Chadwick, Dai and Thomopoulos's extinction map for finite communities.

Run `python examples/extinction_study.py FOLDER` to print the counts and write three figures there.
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
TWO_FATES = {"pi1": 4, "pi2": 8, "pi3": 8, "pi4": 2, "pi5": 8}
GENERATION = 25
"""In years, if people stay in the community for a year on average."""


def extinction_maps(grid: dict[str, np.ndarray]) -> dict[str, xarray.DataArray]:
    """Return the probability that use has died out by t = 100, at each point of the grid."""
    ode = pf.sweep(MODEL, grid, times=[100]).isel(time=0)
    maps = {"ODE": ode["S"] + ode["R"] > 0.9}  # The ODE never reaches 0, so use the authors' criterion.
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


def how_long(sizes: list[int] | None, folder: Path) -> None:
    """Find where use settles, how large a community must be to sustain it for a generation, and how it ends."""
    diagram = pf.bifurcation(MODEL, "pi1", (2, 6), parameters=TWO_FATES)
    print(diagram[["kind", "critical_value", "critical_users"]].to_dataframe())
    for parameters in ({}, TWO_FATES):
        lasting = pf.persistence(MODEL, sizes, horizon=GENERATION, parameters=parameters, seed=1)
        print(pf.table(lasting).to_string())
        way = pf.extinction(MODEL, "wkb", parameters=parameters)
        print("Action:", way["action"].item(), "from", way["path"][0].values)
        if not parameters:
            pf.save(lasting, folder / "persistence.png")
    pf.save(way, folder / "likeliest-path.png")


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    maps = extinction_maps(GRID)
    for title, extinct in maps.items():
        print(f"{title}: {float(extinct.sum()):,.0f} of {extinct.size:,} sets extinct")
    draw_maps(maps, folder / "extinction-map.png")

    with ProcessPoolExecutor() as pool:
        counts = np.array(list(pool.map(equilibria_with_users, product(*GRID.values()), chunksize=100)))
    print(f"{(counts > 0).sum():,} sets have an equilibrium with users, and {(counts > 1).sum():,} have two")
    how_long(None, folder)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
