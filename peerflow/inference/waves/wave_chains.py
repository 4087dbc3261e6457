"""Chains that draw the unseen paths given the rates, and then each rate given the paths."""

import math

import numpy as np

from peerflow.inference.waves.joint_chain import JointChain
from peerflow.inference.waves.panel import impossible_change, own_copy, set_parameters
from peerflow.inference.waves.paths import log_density, new_paths
from peerflow.inference.waves.rao_teh import NO_ROOM, new_grid, sweep
from peerflow.inference.waves.survey import WaveSurvey
from peerflow.jit.references import by_reference
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.model.parameters.free_values import models_at
from peerflow.model.parameters.uncertain_values import UncertainValues
from peerflow.runtime.threads import raise_if_abandoned

_FIRST_ROOM = 16
_MOST_ROOM = 4_096
_VIRTUAL = 1.5
"""The least number of virtual jumps between two waves, on average."""
_ANNEALINGS = (30, 200, 1_000)
"""In sweeps, of which each has less softening than the last."""
_ACCEPTANCE = 0.44


class WaveChain:
    """Without `paths`, it takes the exact likelihood.

    Attributes:
        tried: How many proposals there have been since the warm-up, of which some were `accepted`, and at some the
            model had `faults`.
    """

    def __init__(self, survey: WaveSurvey, uncertain: UncertainValues, key: Ints, with_paths: bool) -> None:
        self._survey = survey
        self._uncertain = uncertain
        self._rng = np.random.default_rng(key)
        self._stream = self._rng.integers(1, 2**64, 4, np.uint64)
        panel = own_copy(survey.panel)
        self._panel = by_reference(panel)
        self._joint = None if with_paths else JointChain(panel)
        self._paths = by_reference(new_paths(panel, _FIRST_ROOM))
        self._grid = by_reference(new_grid(panel, _FIRST_ROOM))
        self._gap = float(np.diff(survey.answers.times).mean())
        self._weighs_again = bool(survey.staged.table.contact_weights.reads("parameter"))
        self._unconstrained = np.clip(uncertain.own_unconstrained, -2, 2) + self._rng.normal(
            0, 0.5, len(uncertain.priors)
        )
        self._values = uncertain.values(self._unconstrained)
        self._steps = np.full(len(self._unconstrained), 0.5)
        self.tried = self.accepted = self.faults = 0

    def warm_up(self, sweeps: int) -> None:
        """Find paths that fit the answers, and tune each step so that a good share of proposals is accepted."""
        if self._joint is None:
            self._find_paths()
        for number in range(sweeps):
            self._steps *= np.exp((self._advance() - _ACCEPTANCE) / math.sqrt(1 + number / 4))
        if not self._log_likelihood_at(self._values) > -np.inf:
            raise ModelError("no values were found at which the model can bring about these waves.")
        self.tried = self.accepted = self.faults = 0

    def walk(self, sweeps: int) -> Floats:
        """Return the scores after each."""
        visited = np.empty((sweeps, len(self._unconstrained)))
        for row in visited:
            self._advance()
            row[:] = self._unconstrained
        return visited

    def _find_paths(self) -> None:
        """At first any move that a transition makes has some rate. Taking that away slowly leaves possible paths."""
        panel = self._panel
        self._set(self._values)
        for sweeps in _ANNEALINGS:
            while self._sweep(4 * len(panel.slots), added_hazard=1 / self._gap):
                raise_if_abandoned()
            for added_hazard in np.geomspace(1, 1e-8, sweeps):
                self._sweep(4 * _VIRTUAL, added_hazard / self._gap)
            if (current := log_density(panel, self._paths)) > -np.inf:
                return
            if np.isnan(current):
                raise ModelError("somebody's hazard is negative, or not finite. Check the parameters and their priors.")
        node, time = self._paths.fault
        answers = self._survey.answers
        reason = (
            "No way was found on which their hazard is above 0. If people can start with no friend who uses, say so."
        )
        raise impossible_change(
            self._survey.agents, answers, int(node), int(np.searchsorted(answers.times, time)), reason
        )

    def _sweep(self, virtual: float, added_hazard: float) -> int:
        while (
            found := sweep(self._panel, self._paths, self._grid, self._stream, virtual / self._gap, added_hazard)
        ) == NO_ROOM:
            room = 2 * self._paths.jumps.shape[1]
            if room > _MOST_ROOM:
                raise ModelError("people would change state thousands of times between waves. Give narrower priors.")
            self._paths = by_reference(new_paths(self._panel, room, self._paths))
            self._grid = by_reference(new_grid(self._panel, room))
        return found

    def _advance(self) -> Floats:
        """Return for each free value whether its proposal was accepted."""
        raise_if_abandoned()
        current = self._log_likelihood_at(self._values) if self._joint else self._after_sweep()
        accepted = np.zeros(len(self._unconstrained))
        proposed = self._unconstrained + self._steps * self._rng.standard_normal(len(accepted))
        candidates = self._uncertain.values(proposed)
        exponentials = self._rng.standard_exponential(len(accepted))
        for index, (old, new) in enumerate(zip(self._unconstrained, proposed, strict=True)):
            trial = self._values.copy()
            trial[index] = candidates[index]
            found = self._log_likelihood_at(trial)
            self.faults += math.isnan(found)
            if found - new**2 / 2 > current - old**2 / 2 - exponentials[index]:
                self._unconstrained[index] = new
                self._values = trial
                current = found
                accepted[index] = 1
        self.tried += len(accepted)
        self.accepted += int(accepted.sum())
        return accepted

    def _after_sweep(self) -> float:
        self._set(self._values)
        self._sweep(_VIRTUAL, 0.0)
        return log_density(self._panel, self._paths)

    def _log_likelihood_at(self, values: Floats) -> float:
        self._set(values)
        return float(self._joint.filtered()[0].sum()) if self._joint else log_density(self._panel, self._paths)

    def _set(self, values: Floats) -> None:
        parameters = models_at(self._survey.agents.setup, self._uncertain.free_values, values[None])[0][0]
        set_parameters(self._panel, self._survey.staged, self._survey.spells, parameters, self._weighs_again)
