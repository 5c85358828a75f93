"""Prints a pin to the lowest allowed version of each library that physnet runs on."""

import re
import tomllib
from pathlib import Path

# "matlab" is left out, since mat-io needs a newer SciPy. The others are tools for development.
EXTRAS = ("dask", "show")
REQUIREMENT = re.compile(r"(?P<name>[^>]+)>=(?P<lowest>[\d.]+)[^;]*(?P<marker>;.*)?")


def pin(requirement: str) -> str:
    match = REQUIREMENT.fullmatch(requirement)
    if match is None:
        raise SystemExit(f"{requirement!r} has no lower bound. Give it one in pyproject.toml.")
    return f"{match['name']}=={match['lowest']}{match['marker'] or ''}"


def main() -> None:
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text()
    project = tomllib.loads(text)["project"]
    requirements = list(project["dependencies"])
    for extra in EXTRAS:
        requirements += project["optional-dependencies"][extra]
    for requirement in requirements:
        print(pin(requirement))


if __name__ == "__main__":
    main()
