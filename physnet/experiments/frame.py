"""What every command that trains one network does: monitor it, save it, and sum it up."""

import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from physnet.experiments.output import write_json
from physnet.io.saving import save
from physnet.monitor import Monitor
from physnet.networks.base import Network

Summary = dict[str, Any]  # The contents of summary.json.
Keywords = dict[str, Any]  # Keyword arguments that are passed on to another function.


class Experiment(ABC):
    """The training of one network, into a folder.

    A subclass builds and checks everything in its constructor, which writes no file, so that a
    wrong flag leaves nothing behind. `run` then calls the methods below, in their order here.
    """

    net: Network
    earlier_seconds = 0.0  # The time that a resumed run had taken before it stopped.
    resume_at: int | None = None  # The first step that a resumed run logs.

    def run(self, folder: Path) -> Summary:
        """Train, and write TensorBoard's events, network.pt, the figures and summary.json."""
        self._started = time.perf_counter()
        self.begin(folder)
        with Monitor(self.net, folder, resume_at=self.resume_at) as monitor:
            self.train(monitor, folder)
            save(self.net, folder / "network.pt")
            results = self.evaluate(monitor)
            monitor.hyperparameters(self.settings(), results)
        self.write_files(folder)
        summary = {
            **results,
            **self.details(),
            "seconds": self.seconds(),
            "settings": self.settings(),
        }
        # This is written last, because it marks the run as finished.
        write_json(folder / "summary.json", summary)
        return summary

    def seconds(self) -> float:
        """The time that the run has taken so far."""
        return self.earlier_seconds + time.perf_counter() - self._started

    def begin(self, folder: Path) -> None:  # noqa: B027
        """Write whatever must be on disk before anything else is, such as a first checkpoint."""

    @abstractmethod
    def train(self, monitor: Monitor, folder: Path) -> None:
        """Train `net`, and log its progress."""

    @abstractmethod
    def evaluate(self, monitor: Monitor) -> Mapping[str, float]:
        """The final figures, for the summary and for TensorBoard."""

    @abstractmethod
    def settings(self) -> Mapping[str, object]:
        """The options of the run, with the defaults filled in."""

    def write_files(self, folder: Path) -> None:  # noqa: B027
        """Write the figures, and any other file that is this experiment's own."""

    def details(self) -> Mapping[str, object]:
        """Further entries of the summary, which TensorBoard does not get."""
        return {}

    @abstractmethod
    def report(self, summary: Summary) -> list[str]:
        """The lines that the command prints at the end."""
