"""The steps that the commands share.

To add a command, give it a row of `arguments.COMMANDS` and a function of the same name in
`commands`. If it trains one network, subclass `Experiment`, and call `run_experiment` there.
"""

import contextlib
import shlex
from collections.abc import Callable, Iterator
from pathlib import Path

import torch

from physnet._checks import as_device
from physnet.experiments.frame import Experiment
from physnet.experiments.output import make_folder, require_unused


def run_experiment(
    command: str, build: Callable[[torch.device], Experiment], device: str, out: Path | None
) -> None:
    """Check everything by building the experiment, and only then make its folder and run it."""
    where = as_device(device)
    require_unused(out)
    experiment = build(where)
    run_and_report(experiment, make_folder(out, command))


def run_and_report(experiment: Experiment, folder: Path) -> None:
    summary = experiment.run(folder)
    print(*experiment.report(summary), sep="\n")
    report_folder(folder)


def report_folder(folder: Path) -> None:
    print(
        f"Pictures and summary.json are in {folder}. "
        f"See more with: tensorboard --logdir {quoted(folder)}"
    )


def quoted(path: Path) -> str:
    """`path` as it must be typed in a shell."""
    return shlex.quote(str(path))


@contextlib.contextmanager
def resumable(command: str) -> Iterator[None]:
    """On Ctrl-C, tell the user that `command` goes on with the run."""
    try:
        yield
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"To go on, run {command}") from None
