"""No file of the user's is lost or exposed, and no input gives a traceback."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray

import peerflow as pf
from tests.support import link_or_skip, model_of

on_posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such limits, signals or permissions")
DATA = "time,U\n1,0.25\n2,0.27\n3,0.27\n"


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def result():
    return pf.simulate("suar-shares", end=1)


def process(line, limit=None, **options):
    import resource

    def restrict():
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        if limit:
            resource.setrlimit(getattr(resource, limit[0]), (limit[1], limit[1]))

    streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE} | options
    return subprocess.Popen(
        [sys.executable, "-m", "peerflow", *line.split()], text=True, preexec_fn=restrict, **streams
    )


def ending(running):
    message = running.communicate(timeout=200)[1]
    assert "Traceback" not in message, message
    return running.returncode, message


@pytest.mark.parametrize(
    "line",
    [
        "fit suar-shares data.csv --free pi1 --out data.csv",
        "fit suar-shares link.csv --free pi1 --out ./data.csv",
        "run suar-shares --set pi1=data.csv --out link.csv",
        "run suar-shares --method abm --network data.csv --out data.csv",
        "show model.toml --out model.toml",
        "run model.toml --out data.csv",
        "rerun kept.nc --out kept.nc",
    ],
)
def test_out_never_replaces_what_was_read(command, line, result):
    Path("data.csv").write_text(DATA)
    if "link.csv" in line:
        link_or_skip(Path("link.csv"), "data.csv")
    Path("model.toml").write_text('extends = "suar-shares"\nparameters.pi1 = { file = "data.csv", column = "U" }')
    pf.save(result, "kept.nc")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert "which this reads" in command(line, status=2).err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@on_posix
@pytest.mark.parametrize("name", ["runs.csv", "runs.nc"])
def test_saving_keeps_permissions_and_links(name, result):
    Path(name).write_text("old")
    os.chmod(name, 0o640)
    os.symlink(name, f"soft-{name}")
    pf.save(result, f"soft-{name}")
    assert os.path.islink(f"soft-{name}")
    assert os.stat(name).st_mode & 0o777 == 0o640
    os.link(name, f"hard-{name}")
    for points in (500, 3):
        pf.save(shorter := pf.simulate("suar-shares", end=1, points=points), name)
        pf.save(shorter, f"new-{name}")
        assert os.path.samefile(name, f"hard-{name}")
        assert os.path.getsize(name) == os.path.getsize(f"new-{name}")
    assert len(os.listdir()) == 4


@on_posix
@pytest.mark.parametrize("name", ["runs.csv", "runs.nc"])
@pytest.mark.slow
def test_a_full_disk_keeps_the_old_file(name, result):
    Path(name).write_text("old")
    status, message = ending(process(f"run suar-shares --points 20000 --out {name}", ("RLIMIT_FSIZE", 200_000)))
    assert (status, os.listdir(), Path(name).read_text()) == (2, [name], "old")
    assert f"cannot write {name}: File too large" in message


@on_posix
@pytest.mark.parametrize("name", ["runs.csv", "runs.nc"])
@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, -signal.SIGTERM)])
@pytest.mark.slow
def test_a_signal_during_a_write_keeps_the_old_file(name, number, status):
    Path(name).write_text("old")
    running = process(f"run suar-shares --points {3_000_000 if name.endswith('nc') else 300_000} --out {name}")
    while len(os.listdir()) == 1 and running.poll() is None:
        time.sleep(0.002)
    running.send_signal(number)
    assert (ending(running)[0], os.listdir(), Path(name).read_text()) == (status, [name], "old")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no /dev/full")
@pytest.mark.parametrize("line", ["run suar-shares", "models", "r0 suar-shares --out kept.nc", "--help"])
@pytest.mark.slow
def test_a_full_standard_output(line):
    with open("/dev/full", "w") as full:
        status, message = ending(process(line, stdout=full))
    assert status == 2
    assert "cannot write to standard output: No space left" in message
    assert os.path.exists("kept.nc") == ("--out" in line)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux heeds the cap")
@pytest.mark.parametrize(("gigabytes", "points"), [(0.3, 101), (0.41, 101), (2.5, 10_000_000)])
@pytest.mark.slow
def test_a_capped_address_space(gigabytes, points):
    status, message = ending(process(f"run suar-age --points {points} --out a.nc", ("RLIMIT_AS", int(gigabytes * 1e9))))
    assert status == 2
    assert "memory" in message


def test_a_name_that_begins_with_a_tilde_or_holds_a_nul(command, result):
    command("run suar-shares --out ~x.csv")
    assert os.listdir() == ["~x.csv"]
    for call in (pf.load, pf.network, pf.rerun, pf.experiment, lambda name: pf.save(result, name)):
        with pytest.raises(pf.ModelError, match="NUL"):
            call("a\0b.nc")
    model = model_of({"U": 1}, "U -> : U", groups={"names": ["a\0b"]}, labels={"U": "c\0"})
    with pytest.warns(UserWarning, match="cannot hold a NUL"):
        pf.save(pf.simulate(model), "kept.nc")
    assert xarray.load_dataset("kept.nc")["group"].item() == "a\u2400b"


def test_a_saved_result_opens_in_plain_xarray():
    pf.save(pf.simulate("heroin", end=1), "kept.nc")
    assert xarray.load_dataset("kept.nc")["time"].values[-1] == 1


@pytest.mark.parametrize(
    "call",
    [
        lambda: pf.simulate("suar", times=range(10**12)),
        lambda: pf.sweep("suar", {"pi1": range(10**12)}),
        lambda: pf.sweep("suar", {"pi1": np.arange(3_000), "pi2": np.arange(3_000)}, points=10**6),
    ],
)
def test_limits_are_checked_before_the_work(call):
    with pytest.raises(pf.ModelError, match=r"at most|do not fit"):
        call()
