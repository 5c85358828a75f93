"""Prints a Markdown table of ratios, each with its range over rounds."""

import argparse

from benchmarks import (
    accuracy,
    alternating,
    circuits,
    derived,
    flow,
    footprint,
    layered,
    loop,
    machines,
    materials,
    rates,
    readers,
    scale,
    springs,
)

SUITES = {
    "flow": flow,
    "loop": loop,
    "derived": derived,
    "springs": springs,
    "circuits": circuits,
    "alternating": alternating,
    "machines": machines,
    "materials": materials,
    "layered": layered,
    "rates": rates,
    "readers": readers,
    "scale": scale,
    "footprint": footprint,
    "accuracy": accuracy,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)} (default all)"
    )
    names = parser.parse_args().suites or list(SUITES)
    if unknown := set(names) - set(SUITES):
        parser.error(f"there is no suite {unknown.pop()!r}")
    print("| Measure | Result | Detail |\n|---|---|---|")
    for name in names:
        SUITES[name].main()
