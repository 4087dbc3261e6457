"""The rules of docs/architecture.md."""

import ast
import subprocess
import sys
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import peerflow

FLOORS = [
    ["model"],
    ["progress"],
    ["jit", "formats", "catalog"],
    ["runtime", "networks", "numerics"],
    ["results"],
    ["ode", "gillespie", "abm", "master_equation"],
    ["simulation"],
    ["inference"],
    ["bridges", "analysis"],
    ["report"],
    ["cli"],
]
FLOOR_OF = {folder: floor for floor, folders in enumerate(FLOORS) for folder in folders}
PACKAGE = Path(peerflow.__file__).parent
TESTS = Path(__file__).parent


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


TREES = {name_of(path): ast.parse(path.read_bytes()) for path in PACKAGE.rglob("*.py")}


def imports_in(tree):
    """Return the modules that are imported anywhere, inside a function or for the type checker too."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                found.add(inner if inner in TREES else node.module)
    return found


IMPORTS = {name: imports_in(tree) for name, tree in TREES.items()}


def circle_in(imports):
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        return error.args[1]
    return None


@pytest.mark.parametrize("folder", sorted({path.parent.name for path in PACKAGE.glob("*/*.py")}))
def test_a_folder_imports_only_from_floors_below_its_own(folder):
    own = [imported for name, imported in IMPORTS.items() if name.split(".")[1:2] == [folder]]
    others = {name.split(".")[1] for name in set().union(*own) if name.startswith("peerflow.")} - {folder}
    assert {other for other in others if FLOOR_OF[other] >= FLOOR_OF[folder]} == set()


def test_no_modules_import_each_other_in_a_circle():
    assert circle_in(IMPORTS) is None
    late_import = ast.parse("def late():\n    from peerflow.simulation import simulate")
    assert circle_in(IMPORTS | {"peerflow.model.errors": imports_in(late_import)})


def test_only_jit_uses_the_insides_of_numba_and_llvm():
    users = [name for name, imported in IMPORTS.items() if any(map(is_compiler, imported))]
    assert users
    assert [name for name in users if not name.startswith("peerflow.jit.")] == []


def is_compiler(module):
    return module.startswith(("numba.", "llvmlite"))


def _functions_marked(*decorators):
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            marks = [ast.unparse(mark).partition("(")[0] for mark in getattr(node, "decorator_list", ())]
            if set(marks).intersection(decorators):
                yield module, node


@pytest.mark.slow
def test_no_compiled_function_calls_a_kernel():
    """A kernel that was loaded from the disk cache cannot be linked into another."""
    kernels = {(module, node.name) for module, node in _functions_marked("kernel", "large_kernel")}
    calls = []
    for module, function in _functions_marked("kernel", "large_kernel", "inlined", "subroutine", "on_demand"):
        imports = [node for node in TREES[module].body if isinstance(node, ast.ImportFrom)]
        origins = {alias.name: node.module for node in imports for alias in node.names}
        called = {ast.unparse(node.func) for node in ast.walk(function) if isinstance(node, ast.Call)}
        calls += [(function.name, name) for name in called if (origins.get(name, module), name) in kernels]
    assert kernels
    assert calls == []


def test_no_two_modules_or_classes_share_a_name():
    modules = Counter(path.stem for path in PACKAGE.rglob("[!_]*.py"))
    classes = Counter(node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    classes["Model"] -= 1  # The public one is the inner one, with the keys that refer to files.
    assert [name for name, count in (*modules.items(), *classes.items()) if count > 1] == []


def test_nothing_outside_model_reads_a_models_private_table():
    readers = {
        name
        for name, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr == "_table" and ast.unparse(node.value) != "self"
    }
    assert readers
    assert {name for name in readers if not name.startswith("peerflow.model.")} == set()


def test_nothing_passes_on_its_locals():
    calls = [(name, node) for name, tree in TREES.items() for node in ast.walk(tree) if isinstance(node, ast.Call)]
    assert [name for name, call in calls if ast.unparse(call) in ("locals()", "vars()")] == []


def test_the_tests_mirror_the_package():
    tested = {path.parent.relative_to(TESTS) for path in TESTS.rglob("test_*.py")}
    folders = {path.parent.relative_to(PACKAGE) for path in PACKAGE.rglob("__init__.py")}
    assert [folder for folder in tested if not (PACKAGE / folder).is_dir()] == []
    assert {folder.parts[0] for folder in folders - {Path()}} <= {folder.parts[0] for folder in tested - {Path()}}


@pytest.mark.parametrize(
    ("program", "heavy"),
    [
        ("from peerflow.cli.commands import app_for; app_for([])", {"numpy", "numba", "matplotlib", "xarray"}),
        ("from peerflow.cli.commands import app_for; app_for(['show', 'models'])", {"numba", "matplotlib", "xarray"}),
        ("from peerflow.report.kind import KINDS, kind_named; [*map(kind_named, KINDS)]", {"matplotlib", "mesa"}),
    ],
)
def test_slow_libraries_wait_until_they_are_needed(program, heavy):
    listing = f"{program}; import sys; print(*sys.modules)"
    imported = subprocess.run([sys.executable, "-c", listing], capture_output=True, text=True, check=True).stdout
    assert heavy.intersection(imported.split()) == set()
