import numba
import numpy as np

from peerflow.runtime.stopping_rule import NO_STRATUM, new_stopping_rule, new_strata, should_stop, time_outside


@numba.njit
def _follow(rule, times, states):
    for index in range(len(times)):
        should_stop(rule, 0, times[index], states[index])


def test_strata_are_timed_at_their_changes():
    grid = np.arange(130.0)
    strata = new_strata(np.array([NO_STRATUM, 1, 0, 1]), grid, 1)
    rule = new_stopping_rule(np.array([0, 1, 1, 1]), 1, stops=False)._replace(strata=strata)
    times = np.array([0, 2.25, 2.5, 62.5, 64, 128.5])
    states = np.array([[9, 0, 1, 0], [9, 0, 0, 1], [9, 1, 1, 0], [9, 1, 0, 1], [9, 0, 0, 0], [9, 0, 3, 0]], float)
    _follow(rule, times, states)
    assert strata.passages["first"].tolist() == [[2.25, 0]]
    assert strata.passages["returns"].tolist() == [[2, 1]]
    assert time_outside(strata.passages, 129).tolist() == [[66.25, 67.25]]
    assert (strata.is_empty()[0] == [(grid > 62.5) & (grid < 128.5), (grid < 2.25) | (grid >= 64)]).all()
    assert rule.passages["first"] == 64
