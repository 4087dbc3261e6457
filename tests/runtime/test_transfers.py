"""Events that move people within each of many towns."""

import numpy as np
import pytest

import peerflow as pf
from tests.support import model_of

AXES = {"age": {"names": ["teen", "adult"]}, "town": {"names": range(15_000)}}


def after(event, **start):
    model = model_of(start, "U -> : 0", groups=AXES, events={"event": {"at": 1} | event}, removed=["X"])
    return pf.simulate(model, "ssa", times=[2], seed=1).isel(run=0, time=0)


@pytest.mark.slow
def test_each_town_keeps_its_people_and_the_total_is_rounded_once():
    result = after({"move": {"from": "U[teen]", "to": "U[adult]", "share": 0.3}}, U=1, X=0)
    np.testing.assert_array_equal(result["U"].sum("age"), 2)
    assert result["U"].sel(age="teen").sum() == 10_500
