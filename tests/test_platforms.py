"""What must hold on every platform, and what differs on Windows. `make test-windows` and `make test-arm` run these."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import xarray

import peerflow as pf

# The users at time 10, on x86-64 Linux. These are records, not oracles: tests/bridges shows that the methods are right.
ON_LINUX = [
    ("ssa", {"population": 300}, [90, 92, 107, 97, 107, 100, 103, 104, 103]),
    ("tau", {"population": 300_000}, [99740, 100384, 99500, 99126, 99305, 99991, 100248, 99623, 100243]),
    ("abm", {"population": 300, "network": "small-world"}, [64, 83, 82, 67, 72, 64, 84, 91, 89]),
]


@pytest.mark.parametrize(("method", "options", "users"), ON_LINUX, ids=[case[0] for case in ON_LINUX])
def test_a_seed_gives_the_same_runs_on_every_platform(method, options, users):
    result = pf.simulate("suar-shares", method, times=[10], runs=len(users), seed=1, **options)
    assert result["U"].values.ravel().tolist() == users


@pytest.mark.parametrize(("method", "users"), [("ode", 0.33334671547117883), ("dp5", 0.3333467154740836)])
def test_the_ode_differs_between_platforms_only_by_rounding(method, users):
    assert pf.simulate("suar-shares", method, times=[10])["U"].item() == pytest.approx(users, rel=1e-12)


@pytest.mark.skipif(sys.platform != "win32", reason="only Windows cannot replace a file that is open")
def test_saving_over_an_open_file_says_to_close_it(command, tmp_path):
    path = tmp_path / "runs.nc"
    result = pf.simulate("suar-shares", end=1)
    pf.save(result, path)
    before = path.read_bytes()
    with xarray.open_dataset(path) as held:
        held["U"].load()
        with pytest.raises(pf.ModelError, match=r"it is open .* Close it.*load_dataset"):
            pf.save(result, path)
        assert "Close it" in command("run suar-shares --out runs.nc", status=2).err
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)
    xarray.load_dataset(path)
    pf.save(pf.simulate("suar-shares", end=2), path)
    assert xarray.load_dataset(path)["time"][-1] == 2


@pytest.mark.skipif(not shutil.which("actionlint"), reason="actionlint is not installed")
def test_the_github_workflow_is_valid():
    workflow = Path(__file__).parents[1] / ".github" / "workflows" / "tests.yml"
    checked = subprocess.run(["actionlint", workflow], capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout
