"""Print pip constraints that hold each requirement of pyproject.toml at its lower bound, for `make lowest`."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
groups = [project["dependencies"], *project["optional-dependencies"].values()]
bounds = (re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)[^;]*(;.*)?", line) for group in groups for line in group)
print(*sorted({f"{bound[1]}=={bound[2]}{bound[3] or ''}" for bound in bounds if bound}), sep="\n")
