"""TensorBoard for any training loop."""

import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import torch

from physnet import analysis
from physnet._checks import Values
from physnet.networks.base import Network, require_network

LARGEST_DRAWN = 50_000  # Edges. More would take seconds to draw, and show nothing.


def _plain(value: object) -> int | float | str:
    return value if isinstance(value, int | float | str) else str(value)


class Monitor:
    """Logs a network to TensorBoard. Use it in a `with` block, or `close` it.

    Attributes:
        writer: The `SummaryWriter`, for anything else.

    Example:
        >>> net = physnet.FlowNetwork(physnet.graphs.lattice(3), sources=[0, 8], targets=[4])
        >>> with physnet.Monitor(net, "logs") as monitor:
        ...     monitor.log(0, x=[1.0, 0.0], error=0.5)
        >>> import os
        >>> os.listdir("logs")
        ['events.out.tfevents...']
    """

    def __init__(
        self, net: Network, log_dir: str | os.PathLike[str], *, resume_at: int | None = None
    ) -> None:
        """`resume_at` hides what an interrupted run in `log_dir` logged from that step on."""
        from tensorboard.compat.proto.event_pb2 import Event, SessionLog
        from torch.utils.tensorboard import SummaryWriter

        require_network(net, "Monitor")
        # Files are read in the order of their names, which tell the time only to the second.
        this_second = f"events.out.tfevents.{int(time.time())}.*"
        if resume_at is not None and any(Path(log_dir).glob(this_second)):
            time.sleep(1)
        self.net = net
        self.writer = SummaryWriter(os.fspath(log_dir), purge_step=resume_at)
        if resume_at is not None:
            # TensorBoard takes the first such mark for the run's start, and only a later one for a
            # restart.
            self._events.add_event(
                Event(session_log=SessionLog(status=SessionLog.START)), resume_at
            )
        self._last_step = resume_at or 0
        self._last_values = self._values()

    @property
    def _events(self) -> Any:
        return self.writer._get_file_writer()  # noqa: SLF001

    def _values(self) -> torch.Tensor:
        return torch.cat([values.detach().flatten() for values in self.net.parameters()])

    def log(self, step: int, *, x: Values | None = None, **scalars: float | torch.Tensor) -> None:
        """Record `scalars`, such as `error=loss`, with the size of the update and the share of
        edges at the floor.

        The update is the parameters' move since the last call, divided by the steps between. With
        `x`, the mean power is recorded too.
        """
        values = self._values()
        scalars["network/share_at_floor"] = analysis.share_at_floor(self.net)
        if step > self._last_step:
            moved = (values - self._last_values.to(values)).norm()
            scalars["network/update"] = moved / (step - self._last_step)
        if x is not None:
            scalars["network/power"] = analysis.power(self.net, x).mean()
        for name, value in scalars.items():
            number = torch.as_tensor(value, dtype=torch.float64, device="cpu").item()
            self.writer.add_scalar(name, number, step)
        self._last_step = step
        self._last_values = values

    def snapshot(self, step: int) -> None:
        """Record a histogram of each parameter, and a picture of the network.

        This is slower than `log`.
        """
        from physnet import plot

        for name, values in self.net.named_parameters():
            self.writer.add_histogram(name, values.detach(), step)
        if not hasattr(self.net, "graph") or self.net.graph.num_edges <= LARGEST_DRAWN:
            self.writer.add_figure("network", plot.network(self.net), step)

    def confusion(
        self, step: int, labels: Values, predictions: Values, names: Sequence[object]
    ) -> None:
        """Record a confusion matrix of classes numbered from 0."""
        from physnet import plot

        self.writer.add_figure("confusion", plot.confusion(labels, predictions, names), step)

    def hyperparameters(self, settings: Mapping[str, object], results: Mapping[str, float]) -> None:
        """Record a run's settings and its final figures, for the HParams tab."""
        from torch.utils.tensorboard.summary import hparams

        plain: dict[str, object] = {}
        for name, setting in settings.items():
            if isinstance(setting, Mapping):  # Such as rates by name. Each entry gets a column.
                plain |= {f"{name}/{key}": _plain(entry) for key, entry in setting.items()}
            else:
                plain[name] = _plain(setting)
        # `add_hparams` would start a newer file, and a live viewer would then stop reading this
        # one.
        figures = {f"result/{name}": value for name, value in results.items()}
        for summary in hparams(plain, figures):
            self._events.add_summary(summary)
        for name, value in figures.items():
            self.writer.add_scalar(name, value)

    def close(self) -> None:
        self.writer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
