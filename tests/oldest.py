"""Prints the oldest version of each dependency that pyproject.toml allows, as pip constraints."""

import re
import tomllib
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
EXTRAS = [each for name, each in PROJECT["optional-dependencies"].items() if name != "dev"]
REQUIREMENTS = [each for group in (PROJECT["dependencies"], *EXTRAS) for each in group]


def pins():
    floors = (re.match(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", each) for each in REQUIREMENTS)
    return [f"{floor[1]}=={floor[2]}" for floor in floors]


if __name__ == "__main__":
    print(*pins(), sep="\n")
