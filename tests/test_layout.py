import ast
from pathlib import Path

import pytest

import peerflow

FLOORS = [
    ["model"],
    ["jit", "formats", "catalog"],
    ["runtime", "networks"],
    ["ode", "gillespie", "abm", "master_equation"],
    ["runs"],
    ["bridges", "analysis"],
    ["report"],
    ["cli"],
]
FLOOR_OF = {folder: floor for floor, folders in enumerate(FLOORS) for folder in folders}
PACKAGE = Path(peerflow.__file__).parent


@pytest.mark.parametrize("folder", sorted({path.parent.name for path in PACKAGE.glob("*/*.py")}))
def test_a_folder_imports_only_from_floors_below_its_own(folder):
    nodes = [node for path in (PACKAGE / folder).rglob("*.py") for node in ast.walk(ast.parse(path.read_bytes()))]
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    others = {name.split(".")[1] for name in modules if name.startswith("peerflow.")} - {folder}
    assert {other for other in others if FLOOR_OF[other] >= FLOOR_OF[folder]} == set()
