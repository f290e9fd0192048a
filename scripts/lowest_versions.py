"""Print the lower bounds of pyproject.toml as pip constraints, one on a line. `.ci/lowest` installs and tests them."""

import argparse
import re
import tomllib
from pathlib import Path


def pins(requirements):
    """Turn each "name>=version" into "name==version". Requirements without a lower bound are left to pip."""
    bounds = (re.match(r"([\w.-]+)\s*>=\s*([\w.]+)", requirement) for requirement in requirements)
    return sorted({f"{bound[1]}=={bound[2]}" for bound in bounds if bound})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", action="store_true", help="print the lowest version of Python instead")
    settings = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
    project = settings["project"]
    if parser.parse_args().python:
        print(project["requires-python"].removeprefix(">="))
        return
    extras = [requirement for extra in project["optional-dependencies"].values() for requirement in extra]
    print(*pins(settings["build-system"]["requires"] + project["dependencies"] + extras), sep="\n")


if __name__ == "__main__":
    main()
