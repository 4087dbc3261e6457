"""One tiny model for each feature, written twice: as peerflow takes it, and by hand as a `Reference`.

A reference shares no code with peerflow. SciPy solves its ODE, its master equation and its linear noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse, stats
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import spsolve

import peerflow as pf

BETA = 4.0
EVENT_TIME = 0.5
THRESHOLD = 1.05
_SOLVER = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-12}


def _one(*_):
    return 1.0


@dataclass(frozen=True)
class Reference:
    """People in the slots of `start`. The users are in the second half of them, but for stages."""

    people: int
    start: tuple
    moves: Callable
    """Gives each change with its rate, from the state, the hazard of starting and that of stopping."""
    using: tuple = (0, 1)
    beta: float = BETA
    quit: float = 1.0
    lure: Callable = _one
    """Of the time and the users: a factor on the hazard of starting."""
    strain: Callable = _one
    """Of the users in the whole community: a factor on the hazard of stopping."""
    quit_after_event: float | None = None
    move: np.ndarray | None = field(default=None, compare=False)
    """The matrix by which the event multiplies the state."""
    quit_after_threshold: float | None = None
    together: float = 0.0
    """Two users stop at once, at this times the square of the users, over the people."""
    sees_means: bool = False
    """Whether the master equation reads the whole community's users as their mean, as the pair approximation does."""

    def rates(self, time, state, quit, crowd=None):
        users = state @ self.using
        starting = self.beta * users / self.people * self.lure(time, users)
        stopping = quit * self.strain(users if crowd is None else crowd)
        if self.sees_means:
            stopping += 2 * self.together * (crowd or 0) / self.people
        found = self.moves(self, state, starting, stopping)
        if self.together and not self.sees_means and (state.dtype.kind == "f" or users >= 2):
            found.append(((2, -2), self.together * users**2 / self.people))
        return np.array([change for change, _ in found]), np.array([rate for _, rate in found], float)

    def drift(self, time, state, quit=None, crowd=None):
        changes, rates = self.rates(time, state, quit or self.quit, crowd)
        return rates @ changes

    def jacobian(self, time, state, quit=None):
        """It does not see a jump in `strain`."""
        crowd = state @ self.using
        ends = [
            self.drift(time, state + nudge, quit, crowd) - self.drift(time, state - nudge, quit, crowd)
            for nudge in 1e-6 * np.eye(len(state))
        ]
        return np.transpose(ends) / 2e-6

    def _integrate(self, slope, vector, first, last, moved, users=None, has_crossed=False):
        """Go through the events. Return the vector, and whether its `users` have crossed the threshold."""

        def crossing(_, vector, quit):
            return users(vector) - THRESHOLD

        crossing.terminal = True
        for begin, end in pairwise([first, *([EVENT_TIME] if first < EVENT_TIME < last else []), last]):
            if begin == EVENT_TIME and self.move is not None:
                vector = moved(vector)
            quit = self.quit_after_event if begin >= EVENT_TIME and self.quit_after_event else self.quit
            if users and self.quit_after_threshold and not has_crossed:
                solved = solve_ivp(slope, (begin, end), vector, args=(quit,), events=crossing, **_SOLVER)
                begin, vector, has_crossed = solved.t[-1], solved.y[:, -1], solved.status == 1
            if begin < end:
                quit = self.quit_after_threshold if has_crossed else quit
                vector = solve_ivp(slope, (begin, end), vector, args=(quit,), **_SOLVER).y[:, -1]
        return vector, has_crossed

    def ode(self, time):
        start = np.array(self.start, float)
        return self._integrate(self.drift, start, 0, time, lambda x: self.move @ x, lambda x: x @ self.using)[0]

    def linear_noise(self, mean, covariance, first, last):
        size = len(mean)

        def slope(time, vector, quit):
            changes, rates = self.rates(time, vector[:size], quit)
            spread = self.jacobian(time, vector[:size], quit) @ vector[size:].reshape(size, size)
            return np.append(rates @ changes, spread + spread.T + changes.T * rates @ changes)

        def moved(vector):
            return np.append(self.move @ vector[:size], self.move @ vector[size:].reshape(size, size) @ self.move.T)

        vector, _ = self._integrate(slope, np.append(mean, covariance), first, last, moved)
        return vector[:size], vector[size:].reshape(size, size)

    def _after(self, state, change):
        """A state of the master equation ends with a flag: whether its users have crossed the threshold."""
        counts = np.add(state[:-1], change)
        crosses = self.quit_after_threshold and not self.sees_means and counts @ self.using > THRESHOLD
        return *counts.tolist(), bool(state[-1] or crosses)

    def _moved(self, state):
        return self._after(state, self.move @ state[:-1] - state[:-1])

    @cached_property
    def states(self):
        """Each with its number."""
        found = [(*self.start, False)]
        numbers = {found[0]: 0}
        for state in found:
            changes, rates = self.rates(0.0, np.array(state[:-1]), 1.0)
            reached = [self._after(state, change) for change in changes[rates > 0]]
            for after in reached + ([] if self.move is None else [self._moved(state)]):
                if numbers.setdefault(after, len(found)) == len(found):
                    found.append(after)
        return numbers

    @cached_property
    def counts(self):
        return np.array([state[:-1] for state in self.states])

    @cached_property
    def users(self):
        return self.counts @ self.using

    def generator(self, time=0.0, quit=None, crowd=None):
        entries = []
        for state, here in self.states.items():
            own = self.quit_after_threshold if state[-1] else quit or self.quit
            for change, rate in zip(*self.rates(time, self.counts[here], own, crowd), strict=True):
                if rate > 0:
                    entries += [(rate, self.states[self._after(state, change)], here), (-rate, here, here)]
        rates, rows, columns = zip(*entries, strict=True)
        return sparse.csc_array((rates, (rows, columns)), shape=(len(self.states),) * 2)

    def master(self, last, first=0.0, chances=None, absorbing=False):
        """Return the chance of each state. If `absorbing`, one without users is never left."""
        chances = np.eye(1, len(self.states))[0] if chances is None else chances
        is_left = (self.users > 0) | (not absorbing)

        def slope(time, chances, quit):
            return self.generator(time, quit, chances @ self.users if self.sees_means else None) @ (chances * is_left)

        def moved(chances):
            targets = [
                self.states[self._moved(state)] if is_left[here] else here for state, here in self.states.items()
            ]
            return np.bincount(targets, chances, len(chances))

        users = (lambda chances: chances @ self.users) if self.sees_means else None
        return self._integrate(slope, chances, first, last, moved, users)[0]

    def _among_users(self):
        going = np.flatnonzero(self.users > 0)
        return self.generator()[going][:, going]

    def mean_time(self):
        return spsolve(-self._among_users().T, np.ones((self.users > 0).sum()))[0]

    def decay_rate(self):
        return -np.linalg.eigvals(self._among_users().toarray()).real.max()

    def chance_of_reaching(self, users):
        generator = self.generator().toarray()
        between = (self.users > 0) & (self.users < users)
        arriving = generator[self.users >= users][:, between].sum(axis=0)
        return np.linalg.solve(-generator[between][:, between].T, arriving)[0]

    def r0(self, drug_free):
        users = np.ix_(*[np.flatnonzero(self.using)] * 2)
        leaving = -replace(self, beta=0).jacobian(0, drug_free)[users]
        recruiting = self.jacobian(0, drug_free)[users] + leaving
        return abs(np.linalg.eigvals(recruiting @ np.linalg.inv(leaving))).max()

    def exact_log_likelihood(self, times, seen):
        """Each observation is normal about the users, with a variance of 1."""
        chances = None
        for (first, last), value in zip(pairwise([0, *times]), seen, strict=True):
            chances = self.master(last, first, chances) * stats.norm.pdf(value, self.users)
        return np.log(chances.sum())

    def kalman_log_likelihood(self, times, seen):
        mean = np.array(self.start, float)
        covariance = np.zeros((len(mean), len(mean)))
        total = 0.0
        for (first, last), value in zip(pairwise([0, *times]), seen, strict=True):
            mean, covariance = self.linear_noise(mean, covariance, first, last)
            variance = self.using @ covariance @ self.using + 1
            total += stats.norm.logpdf(value, mean @ self.using, np.sqrt(variance))
            gain = covariance @ self.using / variance
            mean = mean + gain * (value - mean @ self.using)
            covariance = covariance - variance * np.outer(gain, gain)
        return total


def _plain_moves(_, state, starting, stopping):
    return [((-1, 1), starting * state[0]), ((1, -1), stopping * state[1])]


def _moves_in_groups(_, state, starting, stopping):
    return [
        ((-1, 0, 1, 0), starting * state[0]),
        ((0, -1, 0, 1), starting * state[1] / 2),
        ((1, 0, -1, 0), stopping * state[2]),
        ((0, 1, 0, -1), stopping * state[3]),
    ]


def _moves_between_towns(_, state, starting, stopping):
    """Users move at half the rate of the others."""
    moving = [((-1, 1, 0, 0), 0.6), ((1, -1, 0, 0), 1.2), ((0, 0, -1, 1), 0.3), ((0, 0, 1, -1), 0.6)]
    own = [(change, rate * people) for (change, rate), people in zip(moving, state, strict=True)]
    return _moves_in_groups(_, state, starting, stopping) + own


def _moves_in_stages(_, state, starting, stopping):
    return [
        ((-1, 1, 0), starting * state[0]),
        ((0, -1, 1), 2 * stopping * state[1]),
        ((1, 0, -1), 2 * stopping * state[2]),
    ]


def _moves_with_turnover(reference, state, starting, stopping):
    return [
        ((-1, 1), starting * state[0]),
        ((0, -1), stopping * state[1]),
        ((1, 0), 3 * (reference.people - state.sum())),
    ]


def case(name, people):
    """Return a model and its reference. One person uses at the start."""
    starting = "S -> U: beta * S * contacts(U) / n"
    plain = Reference(people, (people - 1, 1), _plain_moves)
    half = people // 2
    keys, changes = {
        "plain": ({}, {}),
        "groups": (
            {
                "groups": {"names": ["a", "b"]},
                "compartments": {"S": [half - 1, half], "U": [1, 0]},
                "parameters": {"prone": [1, 0.5]},
                "transitions": {"start": f"{starting} * prone"},
            },
            {"start": (half - 1, half, 1, 0), "moves": _moves_in_groups, "using": (0, 0, 1, 1)},
        ),
        "age by town": (
            {
                "groups": {
                    "age": {"names": ["all"]},
                    "town": {"names": ["a", "b"], "movement": {"rates": [[0, 0.6], [1.2, 0]], "factor": {"U": 0.5}}},
                },
                "compartments": {"S": [[half - 1, half]], "U": {"a": 1, "b": 0}},
                "parameters": {"prone": {"a": 1, "b": 0.5}},
                "transitions": {"start": f"{starting} * prone"},
            },
            {"start": (half - 1, half, 1, 0), "moves": _moves_between_towns, "using": (0, 0, 1, 1)},
        ),
        "stages": (
            {"stages": {"U": 2}},
            {"start": (people - 1, 1, 0), "moves": _moves_in_stages, "using": (0, 1, 1)},
        ),
        "turnover": (
            {"transitions": {"stop": "U -> : quit * U", "birth": "-> S: 3 * (n - S - U)"}},
            {"moves": _moves_with_turnover},
        ),
        "time": (
            {"transitions": {"start": f"{starting} * (1 + sin(3 * t))"}},
            {"lure": lambda time, _: 1 + np.sin(3 * time)},
        ),
        "schedule": (
            {"parameters": {"quit": {"times": [0, EVENT_TIME], "values": [1, 3]}}},
            {"quit_after_event": 3},
        ),
        "timed event": ({"events": {"clinic": {"at": EVENT_TIME, "set": {"quit": 3}}}}, {"quit_after_event": 3}),
        "moving event": (
            {"events": {"party": {"at": EVENT_TIME, "move": {"from": "S", "to": "U", "share": 1}}}},
            {"move": np.array([[0, 0], [1, 1]])},
        ),
        "state event": (
            {"events": {"alarm": {"when": f"U > {THRESHOLD}", "set": {"quit": 3}}}},
            {"quit_after_threshold": 3},
        ),
        "threshold": (
            {"transitions": {"stop": f"U -> S: quit * U * where(U > {THRESHOLD}, 0.75, 1)"}},
            {"strain": lambda users: 0.75 if users > THRESHOLD else 1},
        ),
        "assignment": (
            {"parameters": {"stay": 0.8}, "initial_assignments": {"quit": "1 / stay", "S": "n - U"}},
            {"quit": 1.25},
        ),
        "nonlinear": (
            {"transitions": {"start": f"{starting} / (1 + contacts(U) / n)"}},
            {"lure": lambda _, users: 1 / (1 + users / people)},
        ),
        "two at once": ({"transitions": {"pact": "2 U -> 2 S: 0.5 * U^2 / n"}}, {"together": 0.5}),
        "tie rules": ({"ties": {"meet": {"person": "S", "add": "S + U", "rate": 2}}}, {}),
    }[name]
    usual = {
        "compartments": {"S": people - 1, "U": 1},
        "parameters": {"beta": BETA, "quit": 1, "n": people},
        "transitions": {"start": starting, "stop": "U -> S: quit * U"},
    }
    merged = {section: usual.get(section, {}) | keys.get(section, {}) for section in usual | keys}
    return pf.Model(using=["U"], **merged), replace(plain, **changes)


CASES = (
    "plain",
    "groups",
    "age by town",
    "stages",
    "turnover",
    "time",
    "schedule",
    "timed event",
    "moving event",
    "state event",
    "threshold",
    "assignment",
    "nonlinear",
    "two at once",
    "tie rules",
)
