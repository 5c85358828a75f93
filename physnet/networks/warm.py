"""Where each sample's next solve may start."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

MOST_NUMBERS = 2**23  # Beyond this, the samples seen longest ago start cold.
_OVERHEAD = 100  # What a tensor and its key take up, in numbers.


class WarmStarts:
    """The last free state of each sample. A sample is known by its inputs.

    Args:
        saved: What `saved` returned.
    """

    def __init__(self, saved: Mapping[str, Any] | None = None) -> None:
        self._states: dict[tuple[float, ...], Tensor] = {}
        if not saved:
            return
        for key, state in zip(saved["inputs"].tolist(), saved["states"]):
            # Version 0.1 kept a column and a matrix for each sample.
            self._states[tuple(key)] = state if isinstance(state, Tensor) else state[0][:, 0]

    def __len__(self) -> int:
        return len(self._states)

    def copy(self) -> "WarmStarts":
        copied = WarmStarts()
        copied._states = dict(self._states)  # No state is ever changed in place.
        return copied

    def recall(self, inputs: Tensor, size: int) -> tuple[Tensor, list[bool]]:
        """A row of `size` numbers for each sample, and whether it is known. Others are zero."""
        cold = inputs.new_zeros(size)
        rows = []
        known = []
        for key in map(tuple, inputs.tolist()):
            state = self._states.get(key)
            if state is not None and len(state) == size:
                rows.append(state.to(cold))
                known.append(True)
            else:
                rows.append(cold)
                known.append(False)
        return torch.stack(rows), known

    def remember(self, inputs: Tensor, states: Tensor) -> None:
        for key, state in zip(map(tuple, inputs.tolist()), states):
            self._states.pop(key, None)  # So the dict stays in order of last use.
            self._states[key] = state.clone()
        most = max(len(inputs), math.ceil(MOST_NUMBERS / (states.shape[1] + _OVERHEAD)))
        while len(self._states) > most:
            del self._states[next(iter(self._states))]

    def saved(self) -> dict[str, Tensor] | None:
        if not self._states:
            return None
        inputs = torch.tensor(list(self._states), dtype=torch.float64, device="cpu")
        return {
            "inputs": inputs,
            "states": torch.stack([state.cpu() for state in self._states.values()]),
        }
