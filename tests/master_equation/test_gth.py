"""The elimination, against the closed form for a birth-and-death chain."""

import math
from fractions import Fraction

import pytest

from peerflow.master_equation.chain import Chain
from peerflow.model.setup import set_up
from tests.support import sis, slowed


def mean_time_from_one_user(people):
    """It is the sum over k of (b1 ... b(k-1)) / (d1 ... dk), for the rates b up and d down (Karlin and Taylor 1975)."""
    total = Fraction(0)
    term = Fraction(1)
    for users in range(1, people + 1):
        term /= users
        total += term
        term *= Fraction(2 * users * (people - users), people)
    return float(total)


@pytest.mark.parametrize("people", [5, 60, 1_000])
def test_a_mean_time_keeps_its_digits_however_long_it_is(people):
    def solved(model):
        setup = set_up(model, people, initial={"U": 1}).in_whole_people()
        return Chain(setup, math.inf).times.sum()

    exact = mean_time_from_one_user(people)
    assert solved(sis()) == pytest.approx(exact, rel=1e-11)
    assert solved(slowed(sis())) != pytest.approx(exact, rel=1e-2)
