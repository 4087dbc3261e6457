"""A continuous-time Markov chain through time, by Jensen's (1953) uniformisation.

Let jumps come at one steady rate, the *pace*, with some that do nothing. The distribution at any time is then a Poisson
mixture of those after 0, 1, 2... jumps. Nothing is subtracted, so the smallest probabilities keep their precision. A
*reward* builds up at a rate that the state sets, as the time in some states does, or the flow through a transition.
"""

import math
from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import inlined, large_kernel, subroutine
from peerflow.jit.memory import clear, copy
from peerflow.jit.references import by_reference
from peerflow.model.arrays import Floats, Ints

_WORK_AT_ONCE = 1e8
"""In multiplications. Ctrl-C is heard only between calls of compiled code."""


class JumpChain(NamedTuple):
    """The probabilities of one jump, with working space."""

    sources: Ints
    """Of shape (ways in, states): the state from which each is entered, or else the number of states."""
    inward: Floats
    """Of the same shape: the probability of that jump."""
    staying: Floats
    earning: Ints
    """The states that earn any reward."""
    rewards: Floats
    """Of shape (rewards, earning): their rates."""
    negligible: float
    """Smaller probabilities may count as 0, since arithmetic is slow on the smallest floats."""
    chances: Floats
    """After an even and after an odd number of jumps. Each row has one more entry, which is 0."""
    earned: Floats
    """The sum of each reward's mean rate, over the jumps so far."""


def new_jump_chain(sources: Ints, earning: Ints, rewards: int, negligible: float = 0.0) -> JumpChain:
    """Return one whose probabilities and rewards have yet to be written."""
    size = sources.shape[1]
    return JumpChain(
        sources=sources,
        inward=np.zeros(sources.shape),
        staying=np.zeros(size),
        earning=earning,
        rewards=np.zeros((rewards, len(earning))),
        negligible=negligible,
        chances=np.zeros((2, size + 1)),
        earned=np.zeros(rewards),
    )


class Uniformisation:
    """Each thread needs its own.

    Args:
        origins: With `targets` and `rates`, an entry for each move from one state to another.
        exits: The rate at which each state is left for good.
        rewards: Of shape (rewards, states).
        slack: The pace, over the highest rate out of any state. Above 1, the chain of jumps cannot be periodic.
    """

    def __init__(
        self, origins: Ints, targets: Ints, rates: Floats, exits: Floats, rewards: Floats, slack: float = 1.0
    ) -> None:
        size = len(exits)
        leaving = np.bincount(origins, rates, size) + exits
        self.pace = float(slack * leaving.max()) or 1.0
        moves = np.flatnonzero(rates)
        moves = moves[np.argsort(targets[moves], kind="stable")]
        entered = targets[moves]
        ways = np.arange(len(moves)) - np.searchsorted(entered, entered)
        sources = np.full((ways.max(initial=0) + 1, size), size, np.uint32)
        sources[ways, entered] = origins[moves]
        chain = new_jump_chain(sources, np.flatnonzero(rewards.any(axis=0)), len(rewards))
        chain.inward[ways, entered] = rates[moves] / self.pace
        chain.staying[:] = 1 - leaving / self.pace
        chain.rewards[:] = rewards[:, chain.earning]
        self._chain = by_reference(chain)

    def after(self, start: Floats, duration: float, jumps: int) -> tuple[Floats, Floats]:
        """Return the probabilities, and the mean rewards. What would take as many `jumps` or more is left out."""
        self._begin(start)
        chances = np.zeros(len(start))
        rewards = np.zeros(len(self._chain.earned))
        at_once = math.ceil(_WORK_AT_ONCE / self._chain.sources.size)
        for first in range(0, jumps, at_once):
            _add_terms(self._chain, float(self.pace * duration), first, min(first + at_once, jumps), chances, rewards)
        return chances, rewards / self.pace

    def jump_by_jump(self, start: Floats, jumps: int) -> tuple[Floats, Floats]:
        """Return the probabilities after so many jumps, and the mean rates of the rewards before each."""
        self._begin(start)
        rates = np.empty((jumps, len(self._chain.earned)))
        _record_rates(self._chain, rates)
        return self._chain.chances[jumps % 2, :-1].copy(), rates

    def _begin(self, start: Floats) -> None:
        self._chain.chances[0, :-1] = start
        self._chain.earned[:] = 0


def likely_jumps(mean: float, spare: int = 50) -> range:
    """Return their numbers within ten standard deviations of the mean, and some `spare` ones above.

    With 50 of those, any other number has a probability below 1e-20.
    """
    mean = min(mean, 1e300)
    reach = 10 * math.sqrt(mean)
    return range(max(int(mean - reach), 0), int(mean + reach) + spare)


@subroutine
def jumps_within(mean: float, tail: float) -> int:
    """Return a number of jumps such that as many or more have a probability below `tail`."""
    jumps = int(mean) + 1
    weight = _poisson(jumps - 1, mean)
    while weight * jumps >= tail * (jumps - mean):  # The rest fall faster than a geometric series.
        weight *= mean / jumps
        jumps += 1
    return jumps


@subroutine
def add_terms(chain: JumpChain, mean: float, first: int, last: int, chances: Floats, rewards: Floats) -> None:
    """Add those of the Poisson mixture for a range of jumps. The chain must have made the `first` so many.

    The `rewards` have yet to be divided by the pace.
    """
    for number in range(first, last):
        weight = _poisson(number, mean)
        if weight > chain.negligible:
            now = chain.chances[number % 2]
            for state in range(len(chances)):
                chances[state] += weight * now[state]
            for reward, earned in enumerate(chain.earned):
                rewards[reward] += weight * earned
        elif number > mean:
            return
        _jump(chain, number)


@large_kernel("uniformisation")
def _add_terms(chain: JumpChain, mean: float, first: int, last: int, chances: Floats, rewards: Floats) -> None:
    add_terms(chain, mean, first, last, chances, rewards)


@large_kernel("uniformisation")
def _record_rates(chain: JumpChain, rates: Floats) -> None:
    for number in range(len(rates)):
        clear(chain.earned)
        _jump(chain, number)
        copy(chain.earned, rates[number])


@inlined
def _poisson(number: int, mean: float) -> float:
    return math.exp((number * math.log(mean) if number else 0.0) - mean - math.lgamma(number + 1))


@inlined
def _jump(chain: JumpChain, number: int) -> None:
    before = chain.chances[number % 2]
    after = chain.chances[1 - number % 2]
    for reward in range(len(chain.earned)):
        rates = chain.rewards[reward]
        total = 0.0
        for place, state in enumerate(chain.earning):
            total += rates[place] * before[state]
        chain.earned[reward] += total
    staying = chain.staying
    negligible = chain.negligible
    for state in range(len(staying)):
        after[state] = staying[state] * before[state] if before[state] > negligible else 0.0
    for way in range(len(chain.sources)):
        sources = chain.sources[way]
        inward = chain.inward[way]
        for state in range(len(sources)):
            after[state] += inward[state] * before[sources[state]]
