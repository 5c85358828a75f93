"""The free state of a sum of terms, in torch."""

from abc import abstractmethod
from collections.abc import Hashable
from typing import Generic, TypeVar

import torch
from torch import Tensor

from physnet.errors import SolveError
from physnet.networks.iterative.model import TermsModel
from physnet.networks.state import FreeState, Response

Model = TypeVar("Model", bound=TermsModel)
_PRIME = 2**31 - 1


class TermsState(FreeState[Response], Generic[Model, Response]):
    """It holds no factor: each nudge makes its own."""

    def __init__(self, model: Model, weights: dict[str, Tensor]) -> None:
        self.model = model
        self.weights = weights
        # Each entry keeps its response alive, so that no other can take its `id`.
        self._slopes: dict[tuple[str, int], tuple[Response | None, Tensor]] = {}

    @abstractmethod
    def _sample_slopes(self, name: str, at: Response | None) -> Tensor:
        """`slope` for each sample, `(batch, edges)`."""

    @abstractmethod
    def _term_values(self, index: int) -> Tensor:
        """One term's function in the free state, `(batch, groups)`."""

    def formulas(self) -> Hashable:
        users = [index for index, term in enumerate(self.model.terms) if term.label]
        return tuple(_checksum(self._term_values(index)) for index in users)

    def slope(self, name: str, at: Response | None, samples: slice) -> Tensor:
        key = name, id(at)
        if key not in self._slopes:  # A rule may ask for one sample at a time.
            self._slopes[key] = at, self._sample_slopes(name, at)
        return self._slopes[key][1][samples].sum(0)

    def _parameters(self, index: int) -> list[Tensor]:
        """Those of one term."""
        return [self.weights[name] for name in self.model.terms[index].parameters]


def _checksum(values: Tensor) -> int:
    """Of their bits. It is summed on their own device."""
    bits = values.contiguous().view(torch.int64)
    return int(bits.remainder(_PRIME).sum())


def first_failure(failed: Tensor) -> list[int] | None:
    """The index of the first entry that is not zero. It begins with the sample's number."""
    found = failed.nonzero()
    return found[0].tolist() if len(found) else None


def solve_error(sample: int, state: str, cause: str) -> SolveError:
    return SolveError(f"Sample {sample}, {state} state: {cause}.")
