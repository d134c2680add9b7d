"""Prints the requirements of one of the project's extras, one per line."""

import sys
import tomllib
from pathlib import Path

extras = tomllib.loads(Path("pyproject.toml").read_text())["project"]["optional-dependencies"]


def requirements(extra: str) -> list[str]:
    found = []
    for requirement in extras[extra]:
        included = requirement.removeprefix("stream-dedup[")
        found += [requirement] if included == requirement else requirements(included.rstrip("]"))
    return found


if sys.argv[1] not in extras:
    sys.exit(f"There is no extra named {sys.argv[1]}, only {', '.join(extras)}")
print(*requirements(sys.argv[1]), sep="\n")
