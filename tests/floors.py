"""Print the lowest version of each library that `pyproject.toml` allows, as constraints for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
extras = [each for name in ("cluster", "sbml", "sensitivity") for each in project["optional-dependencies"][name]]
for requirement in (*project["dependencies"], *extras):
    name, version = re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement).groups()
    print(f"{name}=={version}")
