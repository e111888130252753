"""Prints what pyproject.toml requires: for the build, or at run time with the extras named."""

import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

SETTINGS = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
PROJECT = SETTINGS["project"]


def required_by(extras: list[str]) -> Iterator[str]:
    for extra in extras:
        for requirement in PROJECT["optional-dependencies"][extra]:
            name, _, own_extras = requirement.partition("[")
            if name == PROJECT["name"]:
                yield from required_by(own_extras.rstrip("]").replace(" ", "").split(","))
            else:
                yield requirement


if __name__ == "__main__":
    if sys.argv[1:]:
        print(*PROJECT["dependencies"], *required_by(sys.argv[1:]), sep="\n")
    else:
        print(*SETTINGS["build-system"]["requires"], sep="\n")
