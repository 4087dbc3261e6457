"""Exact answers that share no code with peerflow."""

from fractions import Fraction

import numpy as np
from numpy.polynomial import Polynomial
from scipy import linalg

from tests.support import model_of


def half_use():
    return model_of(
        {"S": 0.5, "U": 0.5}, "S -> U: beta * S * contacts(U)", "U -> S: U", parameters={"beta": 2}, using=["U"]
    )


def sis_mean_time(people, users, beta=2):
    """The closed form of a birth-and-death chain, in exact fractions."""
    down = [Fraction(0)]  # The mean time to step down from each count, from the top.
    for count in range(people, 0, -1):
        down.append((1 + Fraction(beta) * count * (people - count) / people * down[-1]) / count)
    return sum(down[-users:])


class Dense:
    """A small master equation. `moves` takes a state and yields each (state after, rate); `users` counts them."""

    def __init__(self, start, moves, users):
        states = [start]
        rates = {}
        for state in states:
            for after, rate in moves(*state):
                if rate > 0:
                    states += [after] * (after not in states)
                    rates[state, after] = rates.get((state, after), 0) + rate
        self.states = np.array(states)
        self.generator = np.zeros((len(states),) * 2)
        for (state, after), rate in rates.items():
            self.generator[states.index(state), states.index(after)] = rate
        self.generator -= np.diag(self.generator.sum(axis=1))
        self.users = np.array([users(*state) for state in states])
        self.inner = self.generator[np.ix_(self.users > 0, self.users > 0)]

    def mean_time(self):
        return np.linalg.solve(-self.inner, np.ones(len(self.inner)))[0]

    def extinct(self, time):
        return 1 - linalg.expm(self.inner * time)[0].sum()

    def quasi_stationary(self):
        """Return the mean state and the decay rate."""
        rates, vectors = linalg.eig(self.inner.T)
        shares = abs(vectors[:, np.argmax(rates.real)])
        return shares @ self.states[self.users > 0] / shares.sum(), -rates.real.max()

    def drug_free_share(self, end):
        bordered = np.zeros((len(self.users) + 1,) * 2)
        bordered[:-1, :-1] = self.generator
        bordered[:-1, -1] = self.users == 0
        return linalg.expm(bordered * end)[0, -1] / end


def with_imports():
    """Return a model in which use can start again, and its master equation for 10 people."""
    model = model_of(
        {"S": 0.5, "U": 0.5}, "S -> U: S * (1.5 * contacts(U) + a)", "U -> S: U", parameters={"a": 0.02}, using=["U"]
    )
    moves = lambda u: [((u + 1,), (10 - u) * (0.15 * u + 0.02)), ((u - 1,), u)]  # noqa: E731
    return model, Dense((5,), moves, lambda u: u)


def suar_levels(pi1, pi2, pi3, pi4, pi5):
    """Return U + A at each equilibrium of suar-shares with users. Its equations reduce to a quadratic in that."""
    v = Polynomial([0, 1])
    e = pi4 * (1 - v) + pi5 * v + 1
    quadratic = e * (pi2 * (1 - v) + pi3 + 1) - pi1 * (1 - v) * (e + pi3 * (pi5 * v + 1) - pi3 * pi4 * v)
    c, b, a = np.pad(quadratic.coef, (0, 3 - len(quadratic.coef)))
    if b * b < 4 * a * c or a == b == 0:
        return []
    roots = {(-b + sign * np.sqrt(b * b - 4 * a * c)) / (2 * a) for sign in (1, -1)} if a else {-c / b}
    return sorted(root for root in roots if 1e-12 < root < 1)
