"""A network as its solver sees it."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence

from physnet.loop.protocol import Readout
from physnet.solvers.batch.driver import BatchSolver
from physnet.solvers.batch.terms import Terms


class TermsModel(ABC):
    """It depends on the network's wiring and device, and not on its parameters' values.

    Attributes:
        terms: The energies, or the currents.
        size: The number of unknowns in a free state.
        physical: The parameters that cannot be negative.
    """

    terms: Sequence[Terms]
    solver: BatchSolver
    readout: Readout
    size: int
    physical: frozenset[str]

    @property
    @abstractmethod
    def key(self) -> Hashable:
        """All but the terms' functions and their parameters' values."""

    def locate(self, name: str) -> tuple[int, int]:
        """The term that has the parameter `name`, and its place among that term's parameters."""
        index = next(i for i, term in enumerate(self.terms) if name in term.parameters)
        return index, self.terms[index].parameters.index(name)
