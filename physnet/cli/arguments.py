"""Every flag of every command.

A flag that is not given is left out of the result, so its default stands only in the command.
"""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from physnet import __version__
from physnet.cli.chip import add_chip_flags
from physnet.experiments.own.units import METRES
from physnet.io.readers import FORMATS
from physnet.rules.local import RULES


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation would stop working when a later flag shares its start.
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **options)
        # So that -1e-3 is a value, not a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see --help)\n")


class _Flatten(argparse.Action):
    """Joins the lists that each word gave, so that `1,2` and `1 2` are the same."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        setattr(namespace, self.dest, tuple(item for word in values for item in word))


def digits(word: str) -> list[int]:
    if word == "all":
        return list(range(10))
    if not re.fullmatch(r"[0-9](,[0-9])*,?", word):
        raise argparse.ArgumentTypeError(
            f"{word!r} is not a digit; give some from 0 to 9, such as 3,5,8, or all"
        )
    return [int(digit) for digit in word.split(",") if digit]


def widths(word: str) -> list[int]:
    return [] if word == "0" else [int(part) for part in word.split(",")]


def convolution(word: str) -> list[tuple[int, ...]]:
    return [tuple(map(int, part.split(":"))) for part in word.split(",")]


def numbers(word: str) -> list[float]:
    return [float(part) for part in word.split(",")]


def metres(word: str) -> float:
    return METRES.get(word) or float(word)


def bound(word: str) -> list[tuple[str, float]]:
    kind, _, value = word.rpartition("=")
    return [(kind, float(value))]


def _list_of(kind: Callable[[str], object], metavar: str) -> dict[str, Any]:
    """The options of a flag that takes a list, in which `kind` reads each word."""
    return {"type": kind, "nargs": "+", "action": _Flatten, "metavar": metavar}


def _run_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--seed", type=int, help="of everything random (default 0)")
    add("--device", help="cpu (the default) or cuda")
    add("--out", type=Path, metavar="DIR", help="by default, a new folder under runs/")


def _learning(command: argparse.ArgumentParser) -> None:
    command.add_argument("--rule", choices=RULES)
    command.add_argument(
        "--optimizer", choices=("adam", "sgd"), help="takes the step that the rule asks for"
    )
    command.add_argument("--lr", type=float, help="the learning rate")
    command.add_argument("--eta", type=float, help="the nudge")
    defaults = {"floor": "a millionth of their typical value", "ceiling": "none"}
    for name, default in defaults.items():
        summary = f"of the parameters that learn, or of one kind (default {default})"
        command.add_argument(f"--{name}", **_list_of(bound, "[KIND=]VALUE"), help=summary)


def _data(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--data",
        type=Path,
        metavar="DIR",
        help="local IDX files; otherwise torchvision downloads them",
    )


def _allostery(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--physics", choices=("flow", "spring"), help="default flow")
    add("--nodes", type=int, help="of the jammed packing (default 512)")
    add("--num-sources", type=int, metavar="N", help="random sources (default 10)")
    add(
        "--num-targets",
        type=int,
        metavar="N",
        help="random targets (default 10 for flow, 3 for springs)",
    )
    add(
        "--sources",
        nargs="+",
        metavar="NODE",
        help="your own: a node a, or a pair a:b, as the graph's file writes them",
    )
    add("--targets", nargs="+", metavar="NODE", help="likewise")
    add(
        "--ground",
        "--pinned",
        nargs="+",
        metavar="NODE",
        help="nodes held at zero pressure, or in place",
    )
    add("--inputs", **_list_of(numbers, "X"), help="the sources' values (default random)")
    add("--outputs", **_list_of(numbers, "Y"), help="the targets' desired values (default random)")
    add(
        "--distribution",
        choices=("narrow", "paper"),
        help="of random desired pressures (default narrow)",
    )
    add("--strain", type=float, help="the largest random strain (default 0.05)")
    add(
        "--learn",
        nargs="+",
        choices=("stiffness", "rest_length"),
        help="for springs (default stiffness)",
    )
    add(
        "--freeze-terminals",
        action="store_true",
        help="keep the source and target edges from learning",
    )
    add("--steps", type=int)
    _learning(command)
    add("--noise", type=float, help="of each measurement")
    add("--drift", type=float, help="of each parameter at each step")
    add(
        "--graph",
        type=Path,
        metavar="FILE",
        help="your own: an edge list, GraphML, GML, a matrix or arrays",
    )
    _first_values(command)
    _reading(command)


def _train(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "file",
        type=Path,
        nargs="?",
        default=None,
        metavar="FILE",
        help="a graph, a netlist or a saved network",
    )
    add(
        "--examples",
        type=Path,
        metavar="TABLE",
        help="a column for each source and target, under its name",
    )
    add(
        "--sources",
        nargs="+",
        metavar="NODE",
        help="a node a, a pair a:b, current@a, force_x@a, displacement_x@a, or a netlist's source",
    )
    add(
        "--targets",
        nargs="+",
        metavar="NODE",
        help="a node a, a pair a:b, differential@a:b or displacement_x@a",
    )
    add(
        "--ground",
        "--pinned",
        nargs="+",
        metavar="NODE",
        help="nodes held at zero pressure, or in place",
    )
    add("--physics", choices=("flow", "spring"), help="by default, what the columns imply")
    add("--learn", nargs="+", metavar="KIND", help="the parameters that learn, such as rest_length")
    add(
        "--freeze",
        nargs="+",
        metavar="EDGE",
        help="edges a:b that do not learn, or a column that marks them",
    )
    add("--steps", type=int, help="the most to take (default 5000)")
    add("--batch-size", type=int, metavar="N", help="examples a step (default all)")
    add("--validation", type=float, metavar="SHARE", help="of the examples, held out (default 0)")
    _resume(command)
    _learning(command)
    _first_values(command)
    _reading(command)


def _first_values(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("first values: a column's title, or one number").add_argument
    for name in ("conductance", "resistance", "stiffness", "rest-length"):
        add(f"--{name}", metavar="COLUMN", help=f"each edge's {name.replace('-', ' ')}")
    add("--radius", metavar="COLUMN", help="gives the conductance by Poiseuille's law")
    add("--diameter", metavar="COLUMN", help="likewise")
    add("--length", metavar="COLUMN", help="for that law (default the column length, or distances)")
    add("--viscosity", type=float, metavar="PA_S", help="for that law (default 0.001, water's)")
    add(
        "--length-unit",
        type=metres,
        metavar="UNIT",
        help=f"{', '.join(METRES)}, or metres (default the title's, or m)",
    )
    add("--radius-unit", type=metres, metavar="UNIT", help="if it is another than the lengths'")


def _resume(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--resume",
        nargs="?",
        const=True,
        type=Path,
        metavar="DIR",
        help="go on with the run in DIR, or in --out",
    )


def _reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading a graph").add_argument
    add("--format", choices=FORMATS, help="by default, told from the contents")
    add(
        "--node-table",
        type=Path,
        metavar="FILE",
        help="the nodes' positions, in columns id, x, y and perhaps z",
    )
    add("--node-column", metavar="COLUMN", help="the column of that table that holds the nodes")
    add(
        "--columns",
        nargs="+",
        metavar="COLUMN",
        help="the two that hold the nodes, then any to keep (default all)",
    )
    add(
        "--merge",
        action=argparse.BooleanOptionalAction,
        help="whether an edge that is listed both ways is one",
    )
    add("--encoding", help="if the file is neither UTF-8 nor UTF-16")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark")
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the first row names the columns",
    )
    add(
        "--named",
        action=argparse.BooleanOptionalAction,
        help="whether nodes are labels, not numbers",
    )
    add("--first-node", type=int, choices=(0, 1), help="where the file's node numbers start")


def _mnist(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    _data(command)
    add("--dataset", choices=("mnist", "fashion"))
    add("--digits", **_list_of(digits, "D"), help="two or more, or all (default 0,1)")
    add(
        "--model",
        choices=("flow", "layered", "convolutional", "chip"),
        help="default layered for all digits, else flow",
    )
    add(
        "--preset",
        choices=("best", "quick"),
        help="on all digits: a larger network; or, if convolutional, a short run",
    )
    _resume(command)
    add("--epochs", type=int)
    add("--batch-size", type=int)
    add("--train-size", type=int, metavar="N", help="training images of each digit; 0 for all")
    add(
        "--validation",
        type=int,
        metavar="N",
        help="training images held out to watch (default 2000)",
    )
    add(
        "--augment",
        action=argparse.BooleanOptionalAction,
        help="warp each training image at random",
    )
    _learning(command)
    add(
        "--loss",
        choices=("squared", "hinge", "cross_entropy"),
        help="sets the direction of the nudge",
    )
    add("--gain", type=float, help="amplifies the inputs, or on a chip each hidden node")
    add("--hidden", **_list_of(widths, "WIDTH"), help="the fully joined hidden layers; 0 for none")
    add(
        "--convolutions",
        **_list_of(convolution, "C:K:S:P"),
        help="the channels, kernel, stride and padding of each",
    )
    add(
        "--unshared",
        action="store_true",
        help="give each place its own kernels, so that learning is strictly local",
    )
    add("--nodes", type=int, help="of the flow network")
    add("--components", type=int, help="principal components fed to the flow network")


def _predict(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("run", type=Path, metavar="RUN", help="a run's folder, or a saved network")
    add(
        "images",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="a table with a column for each source, or pictures for a classifier",
    )
    add("--device", help="cpu (the default) or cuda")
    add("--encoding", help="if the table is neither UTF-8 nor UTF-16")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the table's decimal mark")


def _export(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("run", type=Path, metavar="RUN", help="a run's folder, or a saved network")
    add("file", type=Path, metavar="FILE", help="its suffix, .csv, .graphml or .cir, is the format")


def _show(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "file", type=Path, metavar="FILE", help="a run's folder, a saved network, or a graph's file"
    )
    add(
        "--out",
        type=Path,
        metavar="PAGE",
        help="by default FILE.html here, or network.html in the run's folder",
    )
    add("--inputs", **_list_of(numbers, "X"), help="the sources' values (default the run's)")
    add("--slider", choices=("training", "input"), help="default training, if the run recorded it")
    _reading(command)


def _circuit(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "task",
        nargs="?",
        default="xor",
        choices=("xor", "regression", "digits"),
        help="default xor",
    )
    command.add_argument("--steps", type=int)
    _learning(command)


def _material(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--poisson", type=float, metavar="RATIO", help="the ratio to learn (default -0.5)")
    add("--nodes", type=int, help="of the jammed packing (default 512)")
    add("--steps", type=int, help="the most to take (default 5000)")
    _learning(command)


def _reproduce(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "name", metavar="NAME", help="an experiment, all (of the paper's), or list"
    )
    command.add_argument(
        "--quick",
        action="store_true",
        help="a small version, which tests the code and not the claims",
    )
    command.add_argument("--jobs", type=int, metavar="N", help="workers (default all cores)")
    command.add_argument(
        "--data", type=Path, metavar="DIR", help="MNIST's IDX files, or for twin the recordings"
    )


def _compile(command: argparse.ArgumentParser) -> None:
    command.add_argument("--jobs", type=int, metavar="N", help="processes (default all cores)")


def _check(command: argparse.ArgumentParser) -> None:
    command.add_argument("--device", help="the one to compare with the CPU (default cuda)")
    command.add_argument("--nodes", type=int, metavar="N", help="of each network (default 512)")
    command.add_argument("--batch-size", type=int, metavar="N", help="samples (default 32)")


class Command(NamedTuple):
    """A command. The function of the same name in `physnet.cli.commands` runs it."""

    name: str
    summary: str
    flags: list[Callable[[argparse.ArgumentParser], None]]  # Each adds a group of flags.


COMMANDS = [
    Command("demo", "train an allostery task and small digits, with no download", [_run_flags]),
    Command(
        "allostery", "train sources to set targets, in pipes or springs", [_run_flags, _allostery]
    ),
    Command(
        "mnist",
        "classify digits; by default, the paper's zeros and ones",
        [_run_flags, _mnist, add_chip_flags],
    ),
    Command("circuit", "train a network of transistors", [_run_flags, _circuit]),
    Command("material", "train a packing of springs to a Poisson's ratio", [_run_flags, _material]),
    Command(
        "reproduce", "redraw the paper's figures, and judge its claims", [_run_flags, _reproduce]
    ),
    Command("train", "train your own network on your own examples", [_run_flags, _train]),
    Command("predict", "apply a trained run to new inputs, or to your own pictures", [_predict]),
    Command("export", "write a trained network with your own names and columns", [_export]),
    Command("show", "write a page on which to explore a network or a graph", [_show]),
    Command("compile", "compile every built-in kernel now, for an image or a cluster", [_compile]),
    Command("check", "check and time a GPU against the CPU", [_check]),
]


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="physnet", description="Networks that learn by physics.")
    parser.add_argument("--version", action="version", version=f"physnet {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True)
    for name, summary, flags in COMMANDS:
        command = subparsers.add_parser(name, help=summary, description=summary)
        for add_flags in flags:
            add_flags(command)
    return parser
