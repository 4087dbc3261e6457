"""Use an installed peerflow, without extras, from an empty folder. `make test-wheel` runs this."""

import subprocess
import sys
from pathlib import Path

import peerflow as pf

SOURCE = Path(__file__).resolve().parents[1] / "peerflow"
INSTALLED = Path(pf.__file__).resolve().parent


def command(line, status=0):
    done = subprocess.run([Path(sys.executable).with_name("peerflow"), *line.split()], capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    return done.stdout + done.stderr


def files_in(folder):
    found = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {path for path in found if "__pycache__" not in path.parts}


assert INSTALLED != SOURCE
assert Path("py.typed") in files_in(INSTALLED)
assert files_in(INSTALLED) == files_in(SOURCE), files_in(INSTALLED) ^ files_in(SOURCE)
assert "suar-shares" in command("models")
command("new town")
command("compare town.toml --network karate --runs 50 --out town.html --out town.nc")
assert "Survival" in Path("town.html").read_text("utf-8")
assert "The numbers are the same" in command("rerun town.nc")
for extra, line in {
    "sbml": "show town.toml --out town.xml",
    "sensitivity": "sensitivity town.toml --method sobol",
    "cluster": "run town.toml --scheduler tcp://127.0.0.1:0",
    "explore": "explore town.toml --no-open --port 0",
}.items():
    assert f"needs the extra peerflow[{extra}]. Install it with: pip install" in command(line, status=2)
print(f"peerflow {pf.__version__} works as installed, on Python {sys.version.split()[0]}.")
