"""Print each requirement in pyproject.toml at its lower bound, as constraints for pip. `make lowest` uses them."""

import re
import sys
import tomllib
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
TOOLS = ("dev", "benchmark", "docs")  # extras that are not for users, and have no bounds


def lowest():
    extras = [each for name, extra in PROJECT["optional-dependencies"].items() if name not in TOOLS for each in extra]
    pins = {}
    for requirement in [*PROJECT["dependencies"], *extras]:
        if not (bound := re.match(r"([\w.-]+)\s*>=\s*([\d.]+)", requirement)):
            raise ValueError(f"{requirement!r} in pyproject.toml needs a lower bound.")
        pins[bound[1]] = f"{bound[1]}=={bound[2]}"
    return pins


if __name__ == "__main__":
    # Each argument, such as torch==2.13.0, replaces a pin.
    print(*(lowest() | {pin.partition("==")[0]: pin for pin in sys.argv[1:]}).values(), sep="\n")
