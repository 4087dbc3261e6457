"""Free values that have priors, each held to the range in which the model makes sense."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, about, info, listed
from peerflow.model.model import transition_names
from peerflow.model.parameters.free_values import FreeValue, free_values_named, with_free_values
from peerflow.model.parameters.priors import Prior, bisect_boundary, read_prior, text_of
from peerflow.model.setup import Setup

Check = Callable[[Floats], str | None]
"""Says what some values would make wrong, if anything."""

BULK = 2.3263
"""The unconstrained value beyond which 1% of a prior lies."""
_TAIL = 7.0
_MOST_CHECKED_ALONE = 200
_WORTH_TELLING = 1e-4
"""As a share of a prior."""


class UncertainValues(NamedTuple):
    free_values: list[FreeValue]
    priors: list[Prior]
    record: dict[str, object]
    notes: list[str]

    @property
    def names(self) -> list[str]:
        return [free_value.name for free_value in self.free_values]

    @property
    def own_unconstrained(self) -> Floats:
        """Those of the model's own values. One that its prior all but rules out is brought into the bulk."""
        unconstrained = [
            prior.unconstrain(value.value) for prior, value in zip(self.priors, self.free_values, strict=True)
        ]
        return np.where(np.abs(unconstrained) < _TAIL, unconstrained, np.clip(unconstrained, -BULK, BULK))

    def values(self, unconstrained: Floats) -> Floats:
        """Both have a last axis over the free values."""
        found = np.empty_like(unconstrained)
        for index, prior in enumerate(self.priors):
            found[..., index] = prior.values(unconstrained[..., index])
        return found

    def held_to(self, option: str, check: Check) -> "UncertainValues":
        """Cut off any tail in which the check fails. Refuse a prior for which that is more than a tail."""
        candidates = self.values(np.array([self.own_unconstrained, np.zeros(len(self.priors))]))
        own = np.array([free_value.value for free_value in self.free_values])
        usual = next((point for point in (*candidates, own) if not check(point)), None)
        if usual is None:  # No one value is to blame, and a run will say what is.
            return self
        priors = list(self.priors)
        notes = list(self.notes)
        names = self.names
        for indices in self._checked_together():
            name = names[indices[0]]
            prior = priors[indices[0]]
            with about(f'{option}, "{name}"'):
                cut, reason = _cut(prior, partial(_fault_with, check, usual, indices))
            for index in indices:
                priors[index] = cut
            if (lost := np.ptp(prior.kept) - np.ptp(cut.kept)) > _WORTH_TELLING:
                whose = listed(names[index] for index in indices)
                notes.append(info(f"{100 * lost:.2g}% of the prior of {whose} is truncated, since there {reason}."))
        return self._replace(priors=priors, notes=notes)

    def _checked_together(self) -> list[list[int]]:
        """Each value is checked alone, unless there are very many. Then those that share a prior move together."""
        sharing: dict[int, list[int]] = {}
        for index, prior in enumerate(self.priors):
            sharing.setdefault(id(prior) if len(self.priors) > _MOST_CHECKED_ALONE else index, []).append(index)
        return list(sharing.values())


def read_priors(setup: Setup, option: str, given: object) -> UncertainValues:
    """A name with a value for each group stands for each of those values, with the same prior."""
    with about(option):
        entries = values.table(given) if isinstance(given, Mapping) else {}
        if not entries:
            raise ModelError('name one or more values, each with its prior, as in {"beta": "uniform(0.5, 4)"}.')
    free_values: list[FreeValue] = []
    priors = []
    record: dict[str, object] = {}
    for text, named in free_values_named(setup, option, entries, starts=True).items():
        with about(f'{option}, "{text}"'):
            prior = read_prior(entries[text])
        free_values += named
        priors += [prior] * len(named)
        record[text] = prior.record
    return UncertainValues(free_values, priors, record, []).held_to(option, partial(_negative, setup, free_values))


def _fault_with(check: Check, usual: Floats, indices: list[int], value: float) -> str | None:
    point = usual.copy()
    point[indices] = value
    return check(point)


def _cut(prior: Prior, fault_at: Callable[[float], str | None]) -> tuple[Prior, str | None]:
    shares = [0.0, 1.0]
    reason = None

    def is_sound(unconstrained: float) -> bool:
        return not fault_at(float(prior.values(unconstrained)))

    for end, side in enumerate((-1, 1)):
        value = float(prior.values(side * _TAIL))
        if not (fault := fault_at(value)):
            continue
        is_bounded = np.isclose(value, prior.values(side * 2 * _TAIL), rtol=1e-3, atol=0)
        if is_bounded or not is_sound(side * BULK):
            value = value if is_bounded else float(prior.values(side * BULK))
            raise ModelError(
                f"the prior {text_of(prior.record)} goes outside its range: at {value:.4g}, {fault_at(value)}. Use "
                "one that stays inside, such as log_normal for a rate, or beta for a probability."
            )
        shares[end] = float(ndtr(bisect_boundary(is_sound, side * BULK, side * _TAIL)))
        reason = fault
    low, high = prior.kept
    return prior._replace(kept=(low + (high - low) * shares[0], low + (high - low) * shares[1])), reason


def _negative(setup: Setup, free_values: list[FreeValue], point: Floats) -> str | None:
    """Look at the start, and at the same with somebody in each slot, unless the model's own values fail there."""
    start = with_free_values(setup.start, free_values, point[None], in_start=True)[0]
    if (start < 0).any():
        return "a starting value is negative"
    table = setup.table
    states = np.array([setup.start, 0.99 * setup.start + 0.01 * setup.start.mean()])
    parameters = with_free_values(setup.parameters, free_values, point[None])[0]
    own, rates = (table.evaluate(table.flows, states, chosen, setup.scale) for chosen in (setup.parameters, parameters))
    is_negative = ((rates < -1e-12 * abs(own).max()) & (own >= 0)).any(axis=(0, 2))
    if not is_negative.any():
        return None
    return f'the rate of "{transition_names(setup.model)[is_negative.argmax()]}" is negative'
