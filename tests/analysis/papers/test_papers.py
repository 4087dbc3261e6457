"""Each reproduction, against figures that were worked out apart from peerflow."""

import pytest
import xarray

import peerflow as pf
from peerflow.report.kind import kind_of


def claims_of(paper, figures, tmp_path):
    pf.save(pf.reproduce(paper), tmp_path / "paper.nc")
    result = xarray.load_dataset(tmp_path / "paper.nc")
    claims = result[["published", "ours", "verdict", "reason"]].to_dataframe()
    assert claims.index.is_unique
    assert (claims[claims["verdict"] == "differs"]["reason"] != "").all()
    assert len(kind_of(result).sections(result)) == figures
    return claims


def like(claims, words):
    return claims[claims.index.str.contains(words)]


@pytest.mark.slow
def test_chadwick(tmp_path):
    claims = claims_of("chadwick", 4, tmp_path)
    assert int(like(claims, "Sets extinct")["ours"].item().replace(",", "")) == pytest.approx(11_866, abs=2)
    assert like(claims, "Stationary")["ours"].item() == "S = 0.5000, U = 0.3333, A = 0.1212, R = 0.0455"
    assert like(claims, "R at equilibrium")["ours"].tolist() == ["10.00", "1.00"]
    assert like(claims, "Users at a larger")["verdict"].tolist() == ["agrees"] * 5


def test_tang(tmp_path):
    claims = claims_of("tang", 4, tmp_path)
    assert like(claims, "Figure 3|against")["verdict"].tolist() == ["agrees"] * 8
    assert like(claims, "top five")["published"].tolist() == ["k3 > a2 > g2 > a3 > k2", "a2 > k2 > a3 > g2 > r1"]
    assert like(claims, "top five")["ours"].str.startswith("a3").all()
    assert like(claims, "Figure 4")["verdict"].tolist() == ["differs"] * 32


@pytest.mark.slow
def test_yap(tmp_path):
    claims = claims_of("yap", 3, tmp_path)
    assert claims["verdict"].tolist() == ["agrees"] * 3 + ["differs"] * 12 + ["agrees"]
    assert like(claims, "assumptions")["ours"].item() == "g7 > g8"


@pytest.mark.slow
def test_mushayabasa(tmp_path):
    claims = claims_of("mushayabasa", 5, tmp_path)
    assert like(claims, "^R0")["ours"].tolist() == ["1.65874", "2.134"]
    agreeing = like(claims, "Table 3").query("verdict == 'agrees'").index
    assert [each.split()[-1] for each in agreeing] == ["beta", "kappa", "rho", "d", "phi"]
    errors = [round(float(each.split()[0]), 1) for each in like(claims, "Figure 1")["ours"]]
    assert all(ours <= by_scipy for ours, by_scipy in zip(errors, [4.6, 2.5, 1.7, 3.7], strict=True))
    assert like(claims, "efficacy")["ours"].tolist() == ["78.1%", "98.9%"]


@pytest.mark.slow
def test_lenhart(tmp_path):
    claims = claims_of("lenhart", 3, tmp_path)
    assert like(claims, "draft's|formula")["verdict"].tolist() == ["agrees"] * 6
    assert like(claims, "authors' values")["ours"].tolist() == ["0.62097", "0.32889"]
    assert (like(claims, "afresh")["ours"].astype(float) <= [0.621, 0.329]).all()


def test_an_unknown_paper_lists_the_five():
    with pytest.raises(pf.ModelError, match=r'Did you mean "tang".*"lenhart"'):
        pf.reproduce("tang-l")
