"""What the compiled loop needs to know of a linear network: its matrices, as index arrays."""

import math
import weakref
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from physnet.kernels.lanes import Floats
from physnet.loop.protocol import Buffers, CompiledSpec, CompiledState
from physnet.networks.linear.compiled import CompiledLinearState, LinearMaps
from physnet.networks.linear.system import System
from physnet.networks.readout import readout_of
from physnet.networks.terminals import Terminal
from physnet.solvers.linear.sparse import SparseSolver

MOST_EDGES_IN_LANES = 50_000  # Beyond this, eight factors at once crowd the cache and the memory.

# Networks with equal keys share one analysis.
_ANALYSED: weakref.WeakValueDictionary[Hashable, LinearMaps] = weakref.WeakValueDictionary()


class LinearSpec(CompiledSpec):
    """The spec of pipes, or of springs in linear response.

    Args:
        system: A method of the network. It is not called until a state is built, so that an
            ensemble analyses one member alone.
        names: Those of the stiffness and, for springs, of the rest length.
        lengths: The springs' lengths in the graph's positions.
    """

    key: tuple[Hashable, ...]

    def __init__(
        self,
        key: tuple[Hashable, ...],
        targets: Sequence[Terminal],
        system: Callable[[], System],
        names: Sequence[str],
        edges: int,
        lengths: Floats | None = None,
    ) -> None:
        self.key = key
        self.readout = readout_of(targets)
        self.ensemble_in_lanes = 3 if edges < MOST_EDGES_IN_LANES else math.inf
        self._names = names
        self._lengths = np.zeros(0) if lengths is None else lengths
        self._system = weakref.WeakMethod(system)  # The network keeps its spec.
        self._maps: LinearMaps | None = None

    def build(self, buffers: Buffers, *, lasting: bool) -> CompiledState | None:
        self._maps = self._maps or _ANALYSED.get(self.key)
        if self._maps is None:
            make_system = self._system()
            assert make_system is not None
            system = make_system()
            if not isinstance(system.solver, SparseSolver):
                return None
            self._maps = _ANALYSED[self.key] = LinearMaps(system, system.solver, self._lengths)
        return CompiledLinearState(self._maps, buffers, self._names)
