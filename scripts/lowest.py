"""Print a constraints file that holds each of latentda's own dependencies to the lowest version it allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["dart"], *extras["dask"]]:
    name, floor = re.split(r"(?:\[.*\])?>=", requirement.partition(",")[0])
    print(f"{name}=={floor}")
