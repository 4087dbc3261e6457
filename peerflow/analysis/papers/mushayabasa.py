"""Mushayabasa and Tapedzesa (2015), Modeling Illicit Drug Use Dynamics and Its Optimal Control Analysis."""

import pandas

from peerflow.analysis.control.optimal_control import control
from peerflow.analysis.equilibria.r0 import r0
from peerflow.analysis.papers.record import Record
from peerflow.analysis.sensitivity.sensitivity import sensitivity
from peerflow.formats.models.model_file import load
from peerflow.inference.fits.fit import fit

RANGES = {  # Table 2.
    "omega": (0.1, 0.9),
    "mu": (0.02, 0.03),
    "kappa": (1, 1.85),
    "beta": (0.31, 0.36),
    "gamma": (0.01, 0.14),
    "rho": (0.13, 0.78),
    "epsilon": (0.54, 0.85),
    "alpha": (0.01, 0.75),
    "psi": (0.01, 0.05),
    "delta": (0.1, 0.18),
    "d": (0.077, 0.23),
    "sigma": (0.1, 0.33),
    "phi": (0.08, 0.09),
}
_INDICES = {  # Table 3, which also has an "f" that the model has not.
    "beta": "+1",
    "alpha": "-0.067",
    "kappa": "0.032",
    "mu": "-0.38",
    "rho": "-0.013",
    "d": "-0.008",
    "psi": "-0.19",
    "sigma": "-0.059",
    "gamma": "-0.19",
    "phi": "-0.0082",
}
_PLACES = ("Cape Town", "Durban", "Gauteng", "Mpumalanga")
_BOUNDS = {"u": (0, 0.95), "v": (0, 0.95)}
_MODEL = "illicit-use"
_ABOUT_THE_FITS = (
    "The paper gives no errors. peerflow fits the share of the living who are not in S, within Table 2's ranges and "
    "with the starting share of light users free. One series cannot identify 13 parameters, so their values mean "
    "little."
)


def recompute(record: Record) -> None:
    _threshold(record)
    _fits(record)
    _controls(record)


def _threshold(record: Record) -> None:
    own = load(_MODEL).parameters
    outside = [name for name, (low, high) in RANGES.items() if not low <= own[name] <= high]  # type: ignore[operator]
    why = "The baseline of sigma is 0.05, and its range is 0.10 to 0.33."
    record.words("Table 2: baselines outside their ranges", "none", ", ".join(outside) or "none", why)
    record.claim("R0 at the baseline", "", f"{r0(_MODEL):.5f}")
    lowest = {name: low for name, (low, _) in RANGES.items()}
    small = lowest | {"sigma": 0.003}
    indices, other = (
        sensitivity(_MODEL, output="r0", vary=list(_INDICES), parameters=changes)["index"]
        .to_series()
        .droplevel("output")
        for changes in (lowest, small)
    )
    why = (
        "These fit a sigma near 0.003, not Table 2's lower bound of 0.1. With it, R0 is "
        f"{r0(_MODEL, parameters=small):.2f}, and the indices are "
        f"{', '.join(f'{name} {other[name]:.3f}' for name in ('mu', 'psi', 'sigma', 'gamma'))}."
    )
    record.number("R0 at Table 2's lower bounds", "6.22", r0(_MODEL, parameters=lowest), why)
    for name, published in _INDICES.items():
        unexplained = f"No explanation was found. With sigma at 0.003 it is {other[name]:.3f}."
        record.number(f"Table 3: index of {name}", published, indices[name], unexplained if name == "alpha" else why)
    lines = {"Published": pandas.Series(_INDICES).astype(float), "Lower bounds": indices, "With sigma = 0.003": other}
    record.plot("Table 3: sensitivity indices of R0", "", lines, "Parameter", "Normalised index")


def _fits(record: Record) -> None:
    for place in _PLACES:
        observe = {place: "100 * (1 - S / (S + I + Ia + M + R))"}
        found = fit(_MODEL, "sacendu", RANGES | {"I": (0.01, 0.5)}, observe=observe, starts=6, intervals="none", seed=1)
        lines = {"Data": found["observed"].swap_dims(observation="t_start"), "Fit": found["curve"].sel(series=place)}
        record.plot("Figure 1: fits to SACENDU's series", place, lines, "Year", "Percent")
        record.claim(
            f"Figure 1: root-mean-square error in {place}",
            "",
            f"{found['rmse'].item():.2f} points",
            reason=_ABOUT_THE_FITS,
        )


def _controls(record: Record) -> None:
    best, *others = (
        control(_MODEL, _BOUNDS, f"I + Ia + {a} * u^2 + {b} * v^2", end=20)
        for a, b in ((5e-7, 3e-7), (5e-7, 1e-7), (1e-7, 5e-7))
    )
    for name in ("I", "Ia", "M", "R"):
        lines = {"Optimal control": best[name], "No control": best["baseline"].sel(compartment=name)}
        record.plot("Figure 2: the effect of control", load(_MODEL).labels[name], lines, "Years", "Share")
    for title, found in zip(("A = 5e-7, B = 1e-7", "A = 1e-7, B = 5e-7"), others, strict=True):
        record.plot("Figure 3: the controls", title, {name: found[name] for name in _BOUNDS}, "Years")
    record.words(
        "Figure 3a: the control that gets more effort", "v", max(_BOUNDS, key=lambda name: others[0][name].sum().item())
    )
    eased = min(other["time"].values[other[name].values < 0.95].min(initial=20) for other in others for name in _BOUNDS)
    record.claim(
        "Figure 3: both controls at their bound", "until the end", f"until year {eased:.1f} of 20", eased > 19.5
    )
    record.plot("Figure 4: efficacy", "", {"peerflow": best["efficacy"]}, "Years", "Fall in I + Ia")
    why = (
        "An ODE never reaches 0, and the paper's figures are round. Also, the factor 1 + v on detection and the "
        "formula for efficacy are peerflow's reading of the prose."
    )
    for year, published, share in ((4, "80%", 0.8), (14, "elimination", 1)):
        ours = best["efficacy"].sel(time=year).item()
        record.claim(f"Figure 4: efficacy at year {year}", published, f"{ours:.1%}", abs(ours - share) < 0.005, why)
