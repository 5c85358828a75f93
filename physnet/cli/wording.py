"""The library's messages name Python's arguments. A command's must name its flags."""

import re
from collections.abc import Callable

from physnet.experiments.classification.chip import CHIP_FLAGS
from physnet.experiments.classification.settings import flag
from physnet.networks.autograd import RATE_ADVICE

_SAME_NAMES = "lr|eta|seed|noise|drift|learn|encoding|sources|targets|ground|pinned"
_FLAGS: dict[str, str | Callable[[re.Match[str]], str]] = {
    re.escape(
        RATE_ADVICE
    ): "The learning rate may be too high: lower --lr. With none, physnet train finds one.",
    r"columns=\(first, second, wanted\.\.\.\)": "--columns FIRST SECOND WANTED...",
    r"columns=\(first, second\)": "--columns FIRST SECOND",
    r"^columns is .*": "--columns needs two different columns for the nodes.",
    rf"^({'|'.join(CHIP_FLAGS)}) (is|must|relies)": lambda found: f"{flag(found[1])} {found[2]}",
    r"\b(merge|header|named|pulsed)=True": r"--\1",
    r"\b(merge|header|named)=False": r"--no-\1",
    r"\b(ground|pinned)=\[node\]": r"--\1 NODE",
    r"\b(format|encoding|decimal|rule)='([^']*)'": r"--\1 \2",
    r"\bnodes=": "--node-table",
    r"\bnode_column=": "--node-column",
    r"\bfirst_node is": "--first-node is",
    r"\b(columns|encoding|learn)=": r"--\1",
    r"Pass eta=": "Pass --eta ",
    rf"^({_SAME_NAMES}) (is|names|holds|takes)": r"--\1 \2",
    r"in both (\w+) and (sources|targets|ground|pinned)": r"in both --\1 and --\2",
    r"twice in (sources|targets|ground|pinned)": r"twice in --\1",
    r"Read it with physnet\.load_spice": "Train it with physnet train",
    r"use terminals\.Force or terminals\.Displacement": "write force_x@NODE or displacement_x@NODE",
    r"Change net\.bounds\[[^]]*\] to keep them, .*": "Change --floor or --ceiling to keep them.",
    r"\b(Force|Displacement)\('?([^',]*)'?, (\d)\)": lambda found: (
        f"{found[1].lower()}_{'xyz'[min(2, int(found[3]))]}@{found[2]}"
    ),
    r"\bCurrent\('?([^',]*)'?\)": r"current@\1",
    r"^(\w+)\[\d+\] is (\S+), outside": r"One \1 is \2, outside",
    r"Use physnet\.save\.": "The run's network.pt holds it whole.",
}


def with_flags(message: object) -> str:
    text = str(message)
    for pattern, replacement in _FLAGS.items():
        text = re.sub(pattern, replacement, text)
    return text
