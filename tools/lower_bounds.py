"""Print each lower bound in pyproject.toml as a pin; with ``build``, those of the build system."""

import re
import sys
import tomllib
from pathlib import Path


def main():
    settings = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
    groups = [settings["project"]["dependencies"]]
    groups += settings["project"]["optional-dependencies"].values()
    if sys.argv[1:] == ["build"]:
        groups = [settings["build-system"]["requires"]]
    bounds = (
        re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", line) for group in groups for line in group
    )
    print(*sorted({f"{bound[1]}=={bound[2]}" for bound in bounds if bound}), sep="\n")


if __name__ == "__main__":
    main()
