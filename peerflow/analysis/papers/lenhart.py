"""Lenhart, Phillips and Strickland, Modeling the Heroin Epidemic (draft), with the authors' later fits."""

import math
from typing import Any

from peerflow.analysis.equilibria.r0 import next_generation
from peerflow.analysis.papers.record import Record
from peerflow.formats.models.model_file import load
from peerflow.inference.fits.fit import fit

OBSERVED = {
    "P_year": "P + inflow(P)",
    "P_quarter": "P + inflow(P)",
    "A_year": "A + inflow(A)",
    "H_year": "H + inflow(H)",
    "A_overdose_deaths": "flow(overdose_A)",
    "H_overdose_deaths": "flow(overdose_H)",
}
_LOSSES = {"heroin": "0.62097", "heroin-trend": "0.32889"}
HELD = ("mu", "mu_A", "mu_H", "omega")
_DEATHS = {
    "mu_A": ("0.00775", 0.546 * 679, 48_000),
    "mu_H": ("0.0271", 374, 14_000),
    "mu": ("0.00868", 48_825, 5_651_993),
}


def recompute(record: Record) -> None:
    record.diagram("Figure 1: the model", "heroin")
    for name, (published, deaths, people) in _DEATHS.items():
        record.number(f"The draft's {name}, from its counts of deaths", published, -math.log(1 - deaths / people))
    _addiction_free(record)
    _fits(record)


def _addiction_free(record: Record) -> None:
    p: Any = load("heroin").parameters
    found = next_generation("heroin", parameters={"gamma": 0, "beta_P": 0})
    free = (p["epsilon"] + p["mu"]) / (p["alpha"] + p["epsilon"] + p["mu"])
    for name, share in (("S", free), ("P", 1 - free)):
        ours = found["drug_free"].sel(compartment=name).item()
        record.number(f"Addiction-free {name}, by the authors' formula", f"{share:.7f}", ours)
    opioids = p["beta_A"] * free / (p["zeta"] + p["mu"] + p["mu_A"])
    heroin = (p["theta_1"] * free + p["theta_2"] * (1 - free)) / (p["nu"] + p["mu"] + p["mu_H"])
    record.number("R0 there, by the authors' formula", f"{max(opioids, heroin):.6f}", found["r0"].item())


def _fits(record: Record) -> None:
    for name, published in _LOSSES.items():
        free = [*(parameter for parameter in load(name).parameters if parameter not in HELD), *"PAHR"]
        found = fit(name, "tennessee", free, observe=OBSERVED, loss="relative", starts=8, intervals="none", seed=1)
        record.number(f"{name}: loss at the authors' values", published, found["baseline_loss"].item())
        record.number(
            f"{name}: least loss, fitted afresh",
            published,
            found["start_loss"].min().item(),
            "peerflow searches from random starts, within a factor of 10 of the authors' values. Its fit is closer "
            "but not more credible, since many parameters are not identifiable from the data. The catalog keeps the "
            "authors'.",
        )
        record.claim(
            f"{name}: values that are not identifiable",
            "",
            ", ".join(found["name"].values[~found["identifiable"].values]),
        )
        for series in OBSERVED:
            part = found.isel(observation=found["of_series"].values == series)
            part = part.assign_coords(observation=2013 + (part["t_start"] + part["t_end"]).values / 2)
            lines = {"Data": part["observed"], "The authors' values": part["baseline"], "Fitted afresh": part["fitted"]}
            record.plot(
                f"Tennessee's data, and {name}",
                series,
                {key: 1e5 * line for key, line in lines.items()},
                "Year",
                "Per 100,000",
            )
