"""Where each sample's next solve may start."""

import math
from typing import Any

import torch
from torch import Tensor

MOST_NUMBERS = 2**23  # Beyond this, the samples seen longest ago start cold.


class WarmStarts:
    """The last free state of each sample. A sample is known by its inputs."""

    def __init__(self, saved: dict[str, Any] | None = None) -> None:
        self._states: dict[tuple[float, ...], Tensor] = {}
        if saved:  # Version 0.1 kept a column and a matrix for each sample.
            rows = [
                state if isinstance(state, Tensor) else state[0][:, 0] for state in saved["states"]
            ]
            self._states.update(zip(map(tuple, saved["inputs"].tolist()), rows))

    def __len__(self) -> int:
        return len(self._states)

    def recall(self, inputs: Tensor, size: int) -> tuple[Tensor, list[bool]]:
        """A row of `size` numbers for each sample, and whether it is known. The others are zero."""
        found = [self._states.get(key) for key in map(tuple, inputs.tolist())]
        known = [state is not None and len(state) == size for state in found]
        cold = inputs.new_zeros(size)
        rows = [
            state.to(cold) if ok and state is not None else cold for state, ok in zip(found, known)
        ]
        return torch.stack(rows), known

    def remember(self, inputs: Tensor, states: Tensor) -> None:
        for key, state in zip(map(tuple, inputs.tolist()), states):
            self._states.pop(key, None)
            self._states[key] = state.clone()
        most = max(len(inputs), math.ceil(MOST_NUMBERS / (states.shape[1] + 100)))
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
