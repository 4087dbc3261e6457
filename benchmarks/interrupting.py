"""The time from Ctrl-C until a command has ended, by the clock."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from functools import partial

import peerflow as pf
from benchmarks.timing import line

_RUN = "run suar-shares --points 2 --end 1e7 --population 100000 --runs 64 --method"
COMMANDS = {
    **{method: f"{_RUN} {method}" for method in ("ssa", "tau", "abm")},
    "dp5": "run suar-shares --method dp5 --step 1e-8",
    "An ODE sweep": "sweep suar-shares --grid pi1=1:4:3000 --grid pi2=1:2:1000 --end 1000 --points 2",
    "A fit": "fit illicit-use sacendu --observe Durban=100*I --free beta,gamma --starts 100000",
}
_UNTIL_BUSY = 8
_PATIENCE = 30
"""In seconds."""


def main() -> bool:
    from distributed import LocalCluster

    print("\nCtrl-C: the time until the command has ended", flush=True)
    for method in ("ssa", "tau", "abm", "dp5"):  # Each is compiled first.
        pf.simulate("suar-shares", method, end=1, **({} if method == "dp5" else {"population": 100, "runs": 64}))
    pf.sweep("suar-shares", {"pi1": range(64)}, end=1)
    stopped = [_interrupt(label, command) for label, command in COMMANDS.items()]
    with ExitStack() as stack:
        empty = stack.enter_context(tempfile.TemporaryDirectory())
        stopped.append(_interrupt("While abm is compiled", COMMANDS["abm"], PEERFLOW_CACHE=empty))
        cluster = stack.enter_context(LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"))
        many = "run suar-shares --method ssa --population 200 --runs 5000000 --summary --scheduler"
        stopped.append(_interrupt("On a cluster", f"{many} {cluster.scheduler_address}"))
    return all(stopped)


def _interrupt(label: str, command: str, **settings: str) -> bool:
    arguments = [sys.executable, "-m", "peerflow", *command.split()]
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # A shell's background jobs ignore Ctrl-C.
    with subprocess.Popen(arguments, env=os.environ | settings, stdout=subprocess.DEVNULL, preexec_fn=heed) as process:
        time.sleep(_UNTIL_BUSY)
        process.send_signal(signal.SIGINT)
        start = time.perf_counter()
        try:
            process.wait(_PATIENCE)
        except subprocess.TimeoutExpired:
            process.kill()
    line(label, f"{time.perf_counter() - start:.1f} s, with the exit status {process.returncode}")
    return process.returncode == 128 + signal.SIGINT
