"""The four ways in which `sensitivity` moves the parameters, and what each makes of the outputs."""

from typing import Any

import numpy as np

from peerflow.analysis.intervals import CONFIDENCE, around, with_interval
from peerflow.analysis.sensitivity.outputs import Outputs
from peerflow.formats.extras import require
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, listed
from peerflow.runs.result import Findings

_BOTH = ("parameter", "output")
_NOISE_WORTH_A_NOTE = 0.01


def one_at_a_time(outputs: Outputs, factor: float) -> Findings:
    """Multiply each parameter in turn, as Tang and Ling (2022) do."""
    baseline, changed, notes = _each_in_turn(outputs, [factor])
    changes = changed[:, 0] - baseline[:, None]
    sizes = (changes * np.sign(changes.mean(axis=0))).mean(axis=-1)
    variables = _mean("baseline", baseline, "output") | _mean("change", changes, *_BOTH)
    return Findings(variables | _mean("mae", sizes, "parameter"), notes)


def normalised(outputs: Outputs, factor: float) -> Findings:
    """Return (p / y) dy/dp, by a central difference."""
    baseline, changed, notes = _each_in_turn(outputs, [factor, 1 / factor])
    level = np.where(baseline.mean(axis=0) == 0, np.nan, baseline.mean(axis=0))
    slopes = (changed[:, 0] - changed[:, 1]) / (2 * np.log(factor)) / level
    # The second term has mean 0, and carries the chance error of the level into the interval.
    indices = slopes - slopes.mean(axis=0) * (baseline / level - 1)[:, None]
    empty = np.array(list(outputs.named))[np.isnan(level)]
    notes += [f"There is no relative change in {listed(empty)}, which is 0."] if len(empty) else []
    return Findings(_mean("baseline", baseline, "output") | _mean("index", indices, *_BOTH), notes)


def sobol(outputs: Outputs, samples: int, rng: np.random.Generator) -> Findings:
    problem = _problem(outputs, "sobol")
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    if samples & (samples - 1):
        raise ModelError(f'the method "sobol" needs samples to be a power of 2, such as {1 << samples.bit_length()}.')
    means, variances = _over_ranges(outputs, sample(problem, samples, calc_second_order=False, seed=rng))
    options = {"calc_second_order": False, "conf_level": CONFIDENCE, "seed": rng}
    nothing = dict.fromkeys(("S1", "S1_conf", "ST", "ST_conf"), np.full(len(outputs.free_values), np.nan))
    found = [analyze(problem, column, **options) if _varies(column) else nothing for column in means.T]
    variables = _from_salib("first_order", "S1", found) | _from_salib("total_order", "ST", found)
    return Findings(variables, _notes(outputs, means, variances))


def morris(outputs: Outputs, samples: int, rng: np.random.Generator) -> Findings:
    problem = _problem(outputs, "morris")
    from SALib.analyze.morris import analyze
    from SALib.sample.morris import sample

    points = sample(problem, samples, seed=rng)
    means, variances = _over_ranges(outputs, points)
    found = [analyze(problem, points, column, conf_level=CONFIDENCE, seed=rng) for column in means.T]
    plain = {name: (_BOTH, np.array([analysis[name] for analysis in found], float).T) for name in ("mu", "sigma")}
    return Findings(_from_salib("mu_star", "mu_star", found) | plain, _notes(outputs, means, variances))


def _each_in_turn(outputs: Outputs, factors: list[float]) -> tuple[Floats, Floats, list[str]]:
    """Return the outputs, of shapes (runs, outputs) and (runs, factors, parameters, outputs), and notes on gaps."""
    own = np.array([free_value.value for free_value in outputs.free_values])
    faults = {}
    points = np.vstack([own, *(np.where(np.eye(len(own)), own * factor, own) for factor in factors)])
    try:
        runs = outputs.in_each_run(points)
    except ModelError:  # Doubling a share, say, can make a rate negative. The other parameters still have an answer.
        runs = np.repeat(outputs.in_each_run(points[:1]), len(points), axis=0)
        for row in range(1, len(points)):
            try:
                runs[row] = outputs.in_each_run(points[row : row + 1])[0]
            except ModelError as error:
                runs[row] = np.nan
                column = (row - 1) % len(own)
                faults[f"{outputs.free_values[column].name} = {points[row, column]:g}"] = str(error).splitlines()[0]
    runs = runs.swapaxes(0, 1)
    notes = [f"There is no answer with {case}: {why}" for case, why in faults.items()]
    return runs[:, 0], runs[:, 1:].reshape(len(runs), len(factors), len(own), -1), notes


def _mean(name: str, runs: Floats, *dimensions: str) -> dict[str, Any]:
    if len(runs) == 1:
        return {name: (dimensions, runs[0])}
    return with_interval(name, around(runs.mean(axis=0), runs), *dimensions)


def _problem(outputs: Outputs, method: str) -> dict[str, Any]:
    require("sensitivity", f'the method "{method}"')
    names, bounds = zip(
        *((free_value.name, [free_value.low, free_value.high]) for free_value in outputs.free_values), strict=True
    )
    return {"num_vars": len(names), "names": list(names), "bounds": list(bounds)}


def _over_ranges(outputs: Outputs, points: Floats) -> tuple[Floats, Floats]:
    try:
        return outputs(points)
    except ModelError as error:
        raise ModelError(f"{error}\nEvery point within the ranges needs an answer. Narrow them with vary.") from None


def _from_salib(name: str, key: str, found: list[Any]) -> dict[str, Any]:
    middle, reach = (np.array([analysis[key + end] for analysis in found], float).T for end in ("", "_conf"))
    return with_interval(name, (middle, middle - reach, middle + reach), *_BOTH)


def _varies(means: Floats) -> bool:
    """Tell whether an output changes by more than a solver's error."""
    return bool(np.ptp(means) > 1e-9 * abs(means).max())


def _notes(outputs: Outputs, means: Floats, variances: Floats) -> list[str]:
    notes = []
    for name, column, noise in zip(outputs.named, means.T, variances.mean(axis=0), strict=True):
        if not _varies(column):
            notes.append(f'"{name}" does not vary over these ranges.')
        elif noise > _NOISE_WORTH_A_NOTE * column.var():
            notes.append(
                f'Chance may make up to {min(noise / column.var(), 1):.0%} of the variance of "{name}", and so make '
                "every parameter seem to matter more. Raise runs."
            )
    return notes
