"""Prints the oldest versions that pyproject.toml allows, as requirements for pip."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [project["optional-dependencies"][name] for name in ("mpi", "plot", "hdf5")]
for requirements in project["dependencies"], *extras:
    for requirement in requirements:
        name, oldest = requirement.split(">=")
        print(f"{name}=={oldest}")
