"""Print the lowest version of each library that pyproject.toml allows, as constraints for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
for requirement in (*project["dependencies"], *project["optional-dependencies"]["postgres"]):
    if found := re.match(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement):
        print(f"{found[1]}=={found[2]}")

# The test tools keep the versions that the other tests run with.
for line in Path("constraints.txt").read_text("utf-8").splitlines():
    if re.match(r"(httpx|hypothesis|playwright|psutil|pytest|pytest-xdist)==", line):
        print(line)
