"""The priors as a graph: from a sampler's *position* to the free values, and the log prior density there.

A position is mostly the unconstrained value. There are two exceptions, both for priors with parents:

- A normal or log-normal value may be partly *centred* (Papaspiliopoulos, Roberts and Sköld 2007). With a centring c,
  its position is `c * mean + sd^c * unconstrained`. So 0 suits a value of which the data say little, and 1 one that
  they fix.
- A gamma value with a free shape has the position log(value * rate), and a beta value its logit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from peerflow.inference.gradients.scalar_graphs import Graph, NoGradient, Scalar
from peerflow.inference.gradients.tape import Recording, Spline, recorded
from peerflow.model.arrays import Flags, Floats
from peerflow.model.parameters.priors import LARGEST_UNCONSTRAINED, Prior
from peerflow.model.parameters.uncertain_values import UncertainValues

_NORMALS = ("normal", "log_normal")
_SPACING = 1 / 32
_KNOTS = np.arange(-LARGEST_UNCONSTRAINED, LARGEST_UNCONSTRAINED + _SPACING, _SPACING)
_BULK = abs(_KNOTS) <= 2
_SMALLEST = 1e-300


class Quantiles(NamedTuple):
    """A prior's values as a spline in the unconstrained value."""

    spline: Spline
    is_logged: bool


class Parametrisation(NamedTuple):
    uncertain: UncertainValues
    quantiles: dict[int, Quantiles]
    """For the free values whose priors have no closed form. With a parent, that is for a scale of 1."""
    centring: Floats

    @property
    def can_be_centred(self) -> Flags:
        return np.array([bool(prior.names) and prior.family in _NORMALS for prior in self.uncertain.priors])

    def recording(self) -> Recording:
        uncertain = self.uncertain
        graph = Graph()
        values: dict[int, Scalar] = {}
        terms = []
        for index in uncertain.order:
            prior = uncertain.priors[index]
            named = [values[parent] for parent in uncertain.parents[index]]
            arguments = [graph.constant(0) + argument for argument in prior.arguments_with(*named)]
            terms += [graph.apply("require", own - _SMALLEST) for own in _positive(prior, arguments) if named]
            values[index], density = self._written(index, graph.apply("input", value=index), arguments)
            terms.append(density)
        return recorded(graph, len(values), [graph.total(terms), *(values[index] for index in range(len(values)))])

    def _written(self, index: int, position: Scalar, arguments: list[Scalar]) -> tuple[Scalar, Scalar]:
        """Return a value, and the log density of its position but for a constant."""
        apply = position.graph.apply
        prior = self.uncertain.priors[index]
        standard = -0.5 * position * position
        if index in self.quantiles:
            spline, is_logged = self.quantiles[index]
            value = apply("spline", position, value=spline)
            value = apply("exp", value) if is_logged else value
            if prior.names:
                value = value / arguments[1] if prior.family == "gamma" else value * arguments[0]
            return value, standard
        first, second = arguments
        if prior.family in _NORMALS:
            centring = float(self.centring[index])
            log_scale = centring * apply("log", second)
            score = (position - centring * first) * apply("exp", -log_scale)
            value = first + second * score
            return apply("exp", value) if prior.family == "log_normal" else value, -0.5 * score * score - log_scale
        if prior.family == "uniform":
            return first + (second - first) * apply("ndtr", position), standard
        if prior.family == "log_uniform":
            return first * apply("exp", apply("log", second / first) * apply("ndtr", position)), standard
        if prior.family == "gamma":
            value = apply("exp", position)
            return value / second, first * position - value - apply("lgamma", first)
        odds_against = apply("exp", -position)
        log_beta = apply("lgamma", first) + apply("lgamma", second) - apply("lgamma", first + second)
        return 1 / (1 + odds_against), -second * position - (first + second) * apply("log", 1 + odds_against) - log_beta

    def positions(self, unconstrained: Floats) -> Floats:
        values = self.uncertain.values(unconstrained)
        positions = unconstrained.copy()
        for index in self._exceptions():
            prior = self.uncertain.priors[index]
            first, second = self._arguments(index, values)
            if prior.family in _NORMALS:
                centring = self.centring[index]
                positions[..., index] = centring * first + second**centring * unconstrained[..., index]
            else:
                link: Callable[[Floats], Floats] = np.log if prior.family == "gamma" else special.logit
                positions[..., index] = link(values[..., index] * (second if prior.family == "gamma" else 1))
        return positions

    def unconstrained(self, positions: Floats) -> Floats:
        uncertain = self.uncertain
        found = positions.copy()
        values = np.empty_like(positions)
        exceptions = set(self._exceptions())
        for index in uncertain.order if exceptions else ():
            prior = uncertain.priors[index]
            if index in exceptions:
                found[..., index] = self._score(index, positions[..., index], *self._arguments(index, values))
            values[..., index] = prior.values(
                found[..., index], *(values[..., own] for own in uncertain.parents[index])
            )
        return found

    def _score(self, index: int, position: Floats, first: Floats, second: Floats) -> Floats:
        family = self.uncertain.priors[index].family
        if family in _NORMALS:
            return (position - self.centring[index] * first) / second ** self.centring[index]
        if family == "gamma":
            below, above = (tail(first, np.exp(position)) for tail in (special.gammainc, special.gammaincc))
        else:
            below = special.betainc(first, second, special.expit(position))
            above = special.betainc(second, first, special.expit(-position))
        scores = np.where(below < above, special.ndtri(below), -special.ndtri(above))
        return scores.clip(-LARGEST_UNCONSTRAINED, LARGEST_UNCONSTRAINED)

    def _exceptions(self) -> list[int]:
        """Return the free values whose position is not the unconstrained value."""
        return [
            index
            for index, prior in enumerate(self.uncertain.priors)
            if self.centring[index] or (prior.family in ("gamma", "beta") and index not in self.quantiles)
        ]

    def _arguments(self, index: int, values: Floats) -> list[Any]:
        named = (values[..., parent] for parent in self.uncertain.parents[index])
        return self.uncertain.priors[index].arguments_with(*named)

    def scales(self, unconstrained: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the sd in the prior of each value that can be centred, with a column for each."""
        values = self.uncertain.values(unconstrained)
        found = np.empty((2, len(values), self.can_be_centred.sum()))
        for column, index in enumerate(np.flatnonzero(self.can_be_centred).tolist()):
            found[0, :, column], found[1, :, column] = self._arguments(index, values)
        return found[0], found[1]


def non_centred(uncertain: UncertainValues) -> Parametrisation:
    """Raise `NoGradient` if a prior is not continuous."""
    known: dict[int, Quantiles] = {}
    quantiles = {}
    for index, prior in enumerate(uncertain.priors):
        has_free_shape = bool(prior.names) and (prior.family == "beta" or prior.arguments[0] in prior.names)
        is_closed = prior.family in (*_NORMALS, "uniform", "log_uniform") and not prior.is_cut
        if not is_closed and (prior.family == "half_normal" or not has_free_shape):
            if id(prior) not in known:
                known[id(prior)] = _quantiles_of(prior.given(*[1.0] * len(prior.names)), uncertain.names[index])
            quantiles[index] = known[id(prior)]
    return Parametrisation(uncertain, quantiles, np.zeros(len(uncertain.priors)))


def _quantiles_of(prior: Prior, name: str) -> Quantiles:
    """A monotone spline never leaves the prior's range."""
    from scipy.interpolate import PchipInterpolator

    with np.errstate(all="ignore"):
        if not (np.diff(prior.values(_KNOTS[_BULK])) > 0).all():
            raise NoGradient(f'the prior of "{name}" is not continuous')
        values = prior.values(_KNOTS)
        is_logged = bool((values[np.isfinite(values)] >= 0).all())
        values = np.log(values) if is_logged else values
    lacking = _KNOTS[~(abs(values) < 1e100)]
    is_kept = (lacking[lacking < 0].max(initial=-np.inf) < _KNOTS) & (lacking[lacking > 0].min(initial=np.inf) > _KNOTS)
    pieces = PchipInterpolator(_KNOTS[is_kept], values[is_kept]).c.T
    return Quantiles(Spline(_KNOTS[is_kept][0], _SPACING, pieces), is_logged)


def _positive(prior: Prior, arguments: list[Scalar]) -> list[Scalar]:
    """Return what must be above 0."""
    if prior.family in _NORMALS:
        return arguments[1:]
    if prior.family in ("uniform", "log_uniform"):
        return [arguments[1] - arguments[0], *(arguments[:1] if prior.family == "log_uniform" else [])]
    return arguments
