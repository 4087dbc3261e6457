"""`likelihood`, for the waves of a survey: from the master equation of everybody's states together."""

import math
from typing import TYPE_CHECKING

import numpy as np

from peerflow.inference.likelihoods.likelihood_methods import EXACT
from peerflow.inference.waves.exposures import Paths, choose_person, find_hazards, new_paths, sum_exposure
from peerflow.inference.waves.panel import Panel
from peerflow.inference.waves.survey import WaveSurvey, wave_method
from peerflow.jit.compiler import large_kernel
from peerflow.jit.references import by_references
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import Caveat, ModelError, warn
from peerflow.model.model import table_of
from peerflow.model.sentinels import NOT_FOUND, NOWHERE
from peerflow.model.stages import staging_of
from peerflow.numerics.uniformisation import Uniformisation, likely_jumps
from peerflow.results.datasets import annotated

if TYPE_CHECKING:
    import xarray

_MOST_ENTRIES = 20_000_000
_MOST_STEPS = 100_000


class JointChain:
    """Its `states` have a row for each joint state, with each node's."""

    def __init__(self, panel: Panel) -> None:
        sizes = panel.possible.sum(axis=1)
        if math.prod(sizes.tolist()) * len(sizes) * len(panel.sources) > _MOST_ENTRIES:
            raise ModelError(
                f"the exact likelihood of waves is for a few people, and these {len(sizes):,} have about "
                f"1e{np.log10(sizes).sum():.0f} states together. Use posterior, which samples their paths."
            )
        self._panel = panel
        self._paths = new_paths(panel, 1)
        places = np.indices(sizes.tolist()).reshape(len(sizes), -1).T
        self.states = np.column_stack([np.flatnonzero(own)[places[:, node]] for node, own in enumerate(panel.possible)])
        strides = np.append(np.cumprod(sizes[:0:-1])[::-1], 1)
        ranks = np.cumsum(panel.possible, axis=1)
        self._places = places
        self._strides = strides
        self._moves = np.nonzero(self.states[..., None] == panel.sources)
        origins, nodes, rows = self._moves
        self._targets = origins + strides[nodes] * (
            ranks[nodes, panel.targets[rows]] - ranks[nodes, panel.sources[rows]]
        )

    def filtered(self) -> tuple[Floats, Floats]:
        """Return each wave's log-likelihood given the earlier ones, and each joint state's probability.

        Both are NaN if a rate is bad.
        """
        panel = self._panel
        nodes = np.arange(self.states.shape[1])
        chances = panel.allowed[nodes, 0, self.states].prod(axis=1)
        logs = [0.0]
        found = [chances]
        for interval, wave in enumerate(panel.waves[1:]):
            chances = self._carried(chances, interval)
            if wave != NOT_FOUND:
                for node in np.flatnonzero(panel.entries == panel.edges[interval + 1]).tolist():
                    chances = self._summed_over(node, chances)
                chances = chances * panel.allowed[nodes, wave, self.states].prod(axis=1)
                with np.errstate(all="ignore"):
                    logs.append(np.log(chances.sum()))
                chances = chances / (chances.sum() or 1.0)
                found.append(chances)
        return np.array(logs), np.array(found)

    def _summed_over(self, node: int, chances: Floats) -> Floats:
        """Return for each joint state the probability of what it says of the other nodes."""
        others = np.arange(len(chances)) - self._strides[node] * self._places[:, node]
        return np.bincount(others, chances, len(chances))[others]

    def _carried(self, chances: Floats, interval: int) -> Floats:
        panel = self._panel
        hazards = np.zeros((*self.states.shape, len(panel.sources)))
        shared, paths = by_references(panel, self._paths)
        _tabulate(shared, paths, interval, self.states, hazards)
        rates = hazards[self._moves] * (panel.edges[interval + 1] - panel.edges[interval])
        if not ((rates > -1e-12) & (rates < np.inf)).all():
            return chances * np.nan
        size = len(chances)
        chain = Uniformisation(self._moves[0], self._targets, rates, np.zeros(size), np.zeros((0, size)))
        if chain.pace > _MOST_STEPS:
            raise ModelError("the rates are too high for the exact likelihood of waves.")
        jumps = likely_jumps(chain.pace, spare=20 + 2 * self.states.shape[1]).stop
        return chain.after(chances, 1.0, jumps)[0]


@large_kernel("the exact likelihood of waves")
def _tabulate(panel: Panel, paths: Paths, interval: int, states: Ints, hazards: Floats) -> None:
    for joint in range(len(states)):
        for node in range(len(paths.now)):
            paths.now[node] = states[joint, node]
        for node in range(len(paths.now)):
            sum_exposure(panel, paths, node, interval)
            choose_person(panel, node, interval)
            find_hazards(panel, paths, interval, 0.0)
            for row, source in enumerate(panel.sources):
                hazards[joint, node, row] = paths.hazards[row] if source != NOWHERE else 0.0


def wave_likelihood(survey: WaveSurvey, method: str) -> "xarray.Dataset":
    import xarray

    if wave_method(method, EXACT).has_particles:
        raise ModelError(f'the likelihood of waves is found by "exact", and not by "{method}".')
    model = survey.job.model
    panel = survey.panel()
    chain = JointChain(panel)
    logs, chances = chain.filtered()
    if np.isnan(logs).any():
        raise ModelError("somebody's hazard is negative, or not finite. Check the parameters.")
    compartments = staging_of(model).slots[panel.slots][chain.states] // table_of(model).groups
    counts = (compartments[..., None] == np.arange(len(model.compartments))).sum(axis=1)
    filtered = np.where(np.cumsum(logs)[:, None] > -np.inf, chances @ counts, np.nan)
    notes = survey.notes
    if logs.min() == -np.inf:
        time = survey.table_times[logs.argmin()]
        notes.append(f"The model cannot produce the wave at time {time:g}. So from there, filtered is NaN.")
        warn(notes[-1], Caveat)
    variables, coordinates = survey.about_answers()
    variables |= {
        "log_likelihood": logs.sum(),
        "conditional": ("time", logs),
        "filtered": (("time", "compartment"), filtered, {"units": "people"}),
    }
    attrs = survey.provenance("likelihood", "exact", {}, seeded=False)
    return annotated(xarray.Dataset(variables, coordinates, attrs), notes)
