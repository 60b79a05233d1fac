"""Prints pip's constraints for the oldest release series that pyproject.toml allows."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
for requirement in [*project["dependencies"], *project["optional-dependencies"]["hdf5"]]:
    name, version = requirement.split(">=")
    series = version if "." in version else f"{version}.0"
    print(f"{name.partition('[')[0]}=={series}.*")
