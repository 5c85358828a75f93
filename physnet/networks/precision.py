"""Full precision for float32 products and convolutions, while any thread solves.

TF32 and bfloat16 products keep three digits, so sweeps would settle on the wrong voltages.

Torch's settings belong to the process, and form a tree: an operation follows its backend, and that
follows the generic setting, unless it has a value of its own. Reading one does not tell which is
so, and writing back an inherited value would cut it off from its parent. So they are overridden
from the root down. One that still reads low has a value of its own, which can be put back.
"""

import os
import threading

import torch

Setting = tuple[str, str]  # A backend, and an operation.

_FULL = ("none", "ieee")
# The public attributes can be frozen, and the one for all of oneDNN writes the generic setting.
_read = vars(torch._C)["_get_fp32_precision_getter"]  # noqa: SLF001
_write = vars(torch._C)["_set_fp32_precision_setter"]  # noqa: SLF001


class FullPrecision:
    """Overrides the settings from the first `acquire` to the last `release`.

    Any object may stand for a solve, as long as both calls get the same one.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._solves: set[object] = set()
        self._overridden: dict[Setting, str] = {}

    def acquire(self, solve: object, device: torch.device) -> None:
        backend = "cuda" if device.type == "cuda" else "mkldnn"
        products = (backend, "matmul")
        convolutions = (backend, "conv")
        with self._lock:
            self._solves.add(solve)
            if _read(*products) in _FULL and _read(*convolutions) in _FULL:
                return
            for setting in (("generic", "all"), (backend, "all"), products, convolutions):
                value = _read(*setting)
                if value != "ieee":
                    self._overridden[setting] = value
                    _write(*setting, "ieee")

    def release(self, solve: object) -> None:
        with self._lock:
            self._solves.discard(solve)
            if self._solves:
                return
            for setting, value in self._overridden.items():
                if _read(*setting) == "ieee":  # Else another thread has chosen anew.
                    _write(*setting, value)
            self._overridden.clear()

    def after_fork(self) -> None:
        """The threads that were solving do not exist in the child."""
        self._lock = threading.Lock()
        self._solves.clear()
        self.release(None)


FULL_PRECISION = FullPrecision()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=FULL_PRECISION.after_fork)
