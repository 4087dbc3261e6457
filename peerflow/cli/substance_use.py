"""A stand-in for Yap, Choy, Tan and Ling's SubstanceUseModel.py, with its flags and the layout of its output."""

import argparse
import sys

import peerflow
from peerflow.model import values
from peerflow.model.errors import ModelError

_MOST_ROWS = 5_000_000
_CORRECTED = (
    "Note: this is the corrected model, as the paper prints it, so the numbers differ from those of "
    "SubstanceUseModel.py. For the script's own, add --as-released."
)


def run_script(arguments: list[str]) -> None:
    model = peerflow.load("substance-use")
    parser = argparse.ArgumentParser(prog="peerflow substance-use", description=__doc__)
    for name, value in {**model.compartments, **model.parameters, "step": 0.00274, "end": 10.0}.items():
        meaning = model.labels.get(name) or {"step": "The time step", "end": "The last time"}[name]
        parser.add_argument(f"-{name}", type=float, default=value, metavar="X", help=f"{meaning} (%(default)s)")
    parser.add_argument("--as-released", action="store_true", help="Use the script's equations, not the paper's")
    given = vars(parser.parse_args(arguments))

    step = values.positive("-step", given["step"])
    times = [0.0]
    if not given["end"] / step <= _MOST_ROWS:
        raise ModelError(f"-end over -step must be a number of rows, and at most {_MOST_ROWS:,}.")
    while times[-1] < given["end"]:  # The script's times are running sums, and print as such.
        times.append(times[-1] + step)
    start, parameters = ({name: given[name] for name in section} for section in (model.compartments, model.parameters))
    name = "substance-use-as-released" if given["as_released"] else "substance-use"
    result = peerflow.simulate(
        name, "dp5", step=step, times=[step * row for row in range(len(times))], initial=start, parameters=parameters
    )

    if not given["as_released"]:
        print(_CORRECTED, file=sys.stderr)
    for title, entries in (("Compartment Initial Conditions", start), ("Model Parameters", parameters)):
        print(f"--- {title} ---", *(f"{name} = {value:f}" for name, value in entries.items()), sep="\n")
    print("--- Simulation Results ---", ",".join(["Time", *start]), sep="\n")
    for row in zip(times, *(result[name].values.tolist() for name in start), strict=True):
        print(",".join(map(repr, row)))
