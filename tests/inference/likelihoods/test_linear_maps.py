"""A filter gives the same likelihood with sparse maps of its state as with dense ones."""

import pytest

import peerflow as pf
from tests.towns import two_towns

MODEL = two_towns(stages={"U": 2}, compartments={"S": 1, "U": [1, 0]})
DATA = {"series": ["now", "new"], "time": [1, 0.5], "t_end": [None, 1.5], "value": [1, 2]}
OBSERVE = {"now": "poisson(U[north] + 0.5)", "new": "poisson(inflow(U[north]) + 0.1 * U[south] + 0.5)"}
OPTIONS = {"ode": {}, "exact": {}, "linear-noise": {}, "ssa": {"particles": 50, "runs": 2, "seed": 1}}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", OPTIONS)
def test_sparse_maps_change_no_number(method, monkeypatch):
    def likelihood():
        return pf.likelihood(MODEL, DATA, observe=OBSERVE, method=method, **OPTIONS[method])

    expected = likelihood()
    monkeypatch.setattr("peerflow.inference.likelihoods.linear_maps._MOST_DENSE_SLOTS", 0)
    found = likelihood()
    assert -100 < found["log_likelihood"].item() == pytest.approx(expected["log_likelihood"].item(), rel=1e-12)
    assert found["filtered"].values == pytest.approx(expected["filtered"].values, rel=1e-12)
