import tomllib
from pathlib import Path

from peerflow.formats.extras import EXTRAS


def test_the_command_for_an_extra_installs_what_the_project_says():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))["project"]
    declared = {
        name: each
        for name, each in project["optional-dependencies"].items()
        if name not in ("quick-test", "test", "bench")
    }
    assert {name: requirements for name, (_, requirements) in EXTRAS.items()} == declared
