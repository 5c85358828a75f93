"""What every physics shares, and the protocol through which the rest of the package sees one."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from physnet._checks import Values, as_tensor, require_choice, require_finite
from physnet.errors import InputError, InputTypeError, UnsupportedError
from physnet.graphs.graph import Graph
from physnet.kernels.lanes import Floats
from physnet.loop.pool import WorkspacePool
from physnet.loop.protocol import CompiledSpec
from physnet.networks.autograd import AttachedRule, eager, equilibrate, refuse_transforms, solving
from physnet.networks.bounded import BoundedModule
from physnet.networks.linear.state import LinearState
from physnet.networks.linearised import Linearised
from physnet.networks.state import Equilibrium, FreeState
from physnet.networks.terminal_functions import Motion
from physnet.networks.terminals import recorded
from physnet.networks.warm import WarmStarts

Report = TypeVar("Report", bound=Equilibrium)
Kind = TypeVar("Kind", bound="Network")
Arguments = dict[str, Any]  # A constructor's, in the types that a file can hold.
UserFunction = Callable[..., Tensor]  # An energy or a current.
SAVED_KINDS: dict[str, type["Network"]] = {}


class Network(BoundedModule, ABC, Generic[Report]):
    """A physics with sources and targets, whose forward pass finds the steady state.

    A subclass calls `add_weight` for each parameter, and writes `settle`. The optional methods add
    compiled training, export and analysis. To be saved, a subclass gives itself a name, as in
    `class Mine(Network, kind="mine")`.

    Attributes:
        rule: What `backward` does. `None` gives the exact gradient.
            `CoupledLearningOptimizer` sets it.
        bounds: `(floor, ceiling)` for each kind of parameter. Assign to an entry to change it.
        num_sources, num_targets: The last dimension of inputs and of outputs.
        graph: The graph, if the network has one. It then has `sources` and `targets` too.
        is_linear: Whether the outputs are a matrix times the inputs.
        DROP_KINDS: The kinds of parameter whose edges feel one drop or extension.
        SAVED: The attributes that are also the constructor's arguments.
        TAKES_BATCHES: Whether `settle` can give each sample parameters of its own.
    """

    DROP_KINDS: tuple[str, ...] = ()
    SAVED: ClassVar[tuple[str, ...]] = ()
    TAKES_BATCHES = False
    graph: Graph
    is_linear = False

    def __init_subclass__(cls, kind: str | None = None, **options: object) -> None:
        super().__init_subclass__(**options)
        if kind is not None:
            SAVED_KINDS[kind] = cls

    def __init__(
        self, num_sources: int, num_targets: int, dtype: torch.dtype = torch.float64
    ) -> None:
        super().__init__()
        require_choice(dtype, "dtype", (torch.float64, torch.float32))
        self.num_sources = num_sources
        self.num_targets = num_targets
        self.rule: AttachedRule | None = None

    # For users.

    @eager
    def forward(self, x: Values) -> Tensor:
        """The targets' values, `(..., targets)`, with the sources held at `x`, `(..., sources)`."""
        refuse_transforms()
        x = self.checked_inputs(x)
        return self.from_outputs(equilibrate(self, x, may_compile=not self._cache.assumed))

    @eager
    def solve(self, x: Values) -> Report:
        """Find the whole equilibrium with the sources held at `x`, `(..., sources)`.

        Returns:
            The `nodes`, `outputs`, `energy` and `residual`, and whatever this physics adds, such as
            each edge's current. They are detached, and in the network's dtype.

        Raises:
            InputError: If `x` has the wrong shape, or is not finite.
            SolveError: If there is no equilibrium, or the solver does not reach it.

        Example:
            >>> chain = physnet.Graph([(0, 1), (1, 2)])
            >>> net = physnet.FlowNetwork(chain, [0], [1], ground=[2], conductance=[3.0, 1.0])
            >>> state = net.solve([1.0])
            >>> state.nodes
            tensor([1.0000, 0.7500, 0.0000], dtype=torch.float64)
            >>> state.current
            tensor([0.7500, 0.7500], dtype=torch.float64)
        """
        refuse_transforms()
        x = self.checked_inputs(x)
        with solving(x.device):
            state = self.unmeasured(x.detach().reshape(-1, self.num_sources)).equilibrium()
            return self.shaped_report(state, x.shape[:-1])

    # What a physics must write.

    @abstractmethod
    def settle(self, inputs: Tensor, warm: WarmStarts | None = None) -> FreeState[Any]:
        """The free state for checked `inputs`, `(batch, sources)`. It may start from `warm`."""

    # What a physics may write.

    def rig_recipe(self) -> CompiledSpec | None:
        """How to train the network, as it is now, in the compiled loop. `None` if it cannot be."""
        return None

    def unmeasured(self, inputs: Tensor) -> FreeState[Any]:
        """`settle`, but without whatever noise the network's own meters add."""
        return self.settle(inputs)

    @property
    def has_one_way_parts(self) -> bool:
        """Whether a part senses a node without loading it, so that no nudge need pass back."""
        return False

    @property
    def is_noisy(self) -> bool:
        """Whether its own noise or levels make the loss jump about from step to step."""
        return False

    @property
    def is_pulsed(self) -> bool:
        """Whether each step of an optimizer must go through `after_pulses`."""
        return False

    def after_pulses(self, name: str, before: Tensor, change: Tensor) -> Tensor:
        """What becomes of a parameter when a step asks for `change`."""
        return before + change

    def saved_arguments(self) -> Arguments:
        """What `from_saved` needs: numbers, text, tensors, lists of those, and a `graph`."""
        arguments = {name: getattr(self, name) for name in self.SAVED}
        for role in ("sources", "targets"):
            container = type(arguments.get(role))
            if container in (list, tuple):
                arguments[role] = container(map(recorded, arguments[role]))
        return arguments

    @classmethod
    def from_saved(cls, arguments: Arguments, functions: Sequence[UserFunction]) -> Self:
        """Build the network that a file describes. Its parameters are loaded afterwards.

        `functions` stand for those that `saved_functions` named.
        """
        return cls(**arguments)

    def saved_functions(self) -> list[str]:
        """The names of the user's functions, which a file cannot hold."""
        return []

    def user_functions(self) -> list[UserFunction]:
        """The energies or currents that the user wrote."""
        return []

    def edge_table(self) -> tuple[Tensor, dict[str, Tensor]]:
        """Pairs of nodes, and each parameter's value on each pair. It is NaN where it has none."""
        graph = getattr(self, "graph", None)
        columns = self.weight_values()
        if graph is None or any(values.shape != (graph.num_edges,) for values in columns.values()):
            raise UnsupportedError(
                f"A {type(self).__name__} has no list of edges to export. Use physnet.save."
            )
        return graph.edges, columns

    def element_kinds(self) -> list[str]:
        """For a circuit: what each row of `edge_table` is, such as `"diode"`."""
        return []

    def weight_image(self) -> tuple[Tensor, str] | None:
        """For a network with no graph to draw: tiles, `(count, height, width)`, and a title."""
        return None

    def spice_cards(self, x: Tensor) -> tuple[list[str], list[str]]:
        """The lines of a netlist for one sample, and an expression for each target."""
        raise UnsupportedError(
            f"A netlist needs a circuit, such as a FlowNetwork, not a {type(self).__name__}. "
            "Use physnet.save."
        )

    def linearised(self, inputs: Tensor, names: Sequence[str]) -> Linearised:
        """The free states to first order, with the forces of the parameters `names`.

        Hessians, modes and `calibrate` need it.
        """
        raise UnsupportedError(
            f"A {type(self).__name__} does not give its Hessian; write its method linearised."
        )

    def motion(self) -> Motion:
        """The equations of motion, which `simulate` integrates."""
        raise UnsupportedError(
            f"A {type(self).__name__} has no equations of motion. Use physnet.train."
        )

    def linear_state(self, inputs: Tensor) -> LinearState:
        """The free state as `prune` needs it. The first parameter must be the stiffness."""
        raise UnsupportedError(
            "This needs a linear network: a FlowNetwork, or a SpringNetwork with linear=True."
        )

    def out_of_range(self, x: Tensor, y: Tensor) -> Tensor:
        """A mask of the desired values that no parameters could give."""
        raise UnsupportedError(
            "The range of the sources bounds the targets of a FlowNetwork or a passive circuit, "
            f"but not those of this {type(self).__name__}."
        )

    # For a physics to call, and for the rest of the package.

    @property
    def workspaces(self) -> WorkspacePool:
        return self._cache.workspaces

    @property
    def num_outputs(self) -> int:
        """The real numbers in one sample's `FreeState.outputs`."""
        return self.num_targets

    def as_outputs(self, y: Values, batch: torch.Size) -> Values:
        """Desired values for a `batch` of that shape, laid out as `FreeState.outputs` are."""
        return y

    def from_outputs(self, outputs: Tensor) -> Tensor:
        """The reverse of `as_outputs`."""
        return outputs

    def shaped_report(self, state: Equilibrium, batch: torch.Size) -> Report:
        """What `solve` gives for a `batch` of that shape."""
        return cast(Report, state.reshaped(batch, self.first_weight.dtype))

    def free_state(self, inputs: Tensor, warm: WarmStarts | None = None) -> FreeState[Any]:
        """`settle`, for a state that a rule will nudge."""
        state = self.settle(inputs, warm)
        state.inputs = inputs
        return state

    def checked_inputs(self, x: Values) -> Tensor:
        """`x` as a finite, floating tensor of shape `(..., sources)` on the network's device."""
        return self._checked(x, "x", self.num_sources, "source")

    def checked_sample(self, x: Values, what: str) -> Tensor:
        """`x` as a single sample. `what` names the result that needs just one, for the error."""
        x = self.checked_inputs(x)
        if x.numel() != self.num_sources:
            raise InputError(
                f"x has shape {tuple(x.shape)}, but {what} belongs to one sample; pass x[0]."
            )
        return x.detach().flatten()

    def checked_examples(self, x: Values, y: Values) -> tuple[Tensor, Tensor]:
        """Inputs and desired outputs, checked against the network and each other."""
        x = self.checked_inputs(x)
        y = self._checked(self.as_outputs(y, x.shape[:-1]), "y", self.num_outputs, "target")
        if x.shape[:-1] != y.shape[:-1]:
            raise InputError(
                f"x has shape {tuple(x.shape)} and y {tuple(y.shape)}; "
                "give one row of y for each of x."
            )
        if not x.numel():
            raise InputError("x is empty; give at least one sample.")
        return x, y

    def checked_rows(self, x: Values, y: Values) -> tuple[Tensor, Tensor]:
        """`checked_examples`, but detached, in float64, and with a row for each sample."""
        x, y = self.checked_examples(x, y)
        return _as_rows(x), _as_rows(y)

    def admits(self, x: Floats, y: Floats) -> bool:
        """A quick test that `checked_examples` would pass arrays of the right shape."""
        return math.isfinite(np.vdot(x, x))  # The loss shows what is wrong with `y`.

    def is_unaltered(self) -> bool:
        """Whether nothing would notice if the module's call and autograd were skipped."""
        hooked = (
            self._forward_hooks
            or self._forward_pre_hooks
            or self._backward_hooks
            or self._backward_pre_hooks
            or nn.modules.module._has_any_global_hook()  # noqa: SLF001
        )
        if hooked or type(self).forward is not Network.forward or "forward" in self.__dict__:
            return False
        for weight in self.named_weights().values():
            values = weight.plain
            if values is None or not values.is_leaf:
                return False
            if values._backward_hooks or values._post_accumulate_grad_hooks:  # noqa: SLF001
                return False
        return True

    def _checked(self, values: Values, name: str, width: int, terminal: str) -> Tensor:
        """`values` as a tensor of shape `(..., width)`. `terminal` is "source" or "target"."""
        first = self.first_weight
        if not isinstance(values, Tensor):
            values = as_tensor(values, name).to(first.device)
        elif as_tensor(values, name).device != first.device:
            raise InputError(
                f"{name} is on {values.device}, but the network is on {first.device}; use .to()."
            )
        if values.dim() == 0 or values.shape[-1] != width:
            raise InputError(
                f"{name} has shape {tuple(values.shape)}, but it must be (..., {width}): "
                f"one value a {terminal}."
            )
        if not values.is_floating_point():
            values = values.to(first.dtype)
        require_finite(values, name)
        return values

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "rule" and value is not None and not isinstance(value, AttachedRule):
            raise InputTypeError(
                "net.rule takes None, or what an optimizer put there. To choose a rule, write "
                f"CoupledLearningOptimizer(net, lr, rule={value!r}) or set optimizer.rule."
            )
        super().__setattr__(name, value)


def _as_rows(values: Tensor) -> Tensor:
    return values.detach().reshape(-1, values.shape[-1]).double()


def require_network(net: object, who: str, remedy: str = "Pass the one inside it.") -> None:
    if not isinstance(net, Network):
        raise InputTypeError(
            f"{who} takes one physical network, not a {type(net).__name__}. {remedy}"
        )


def working_copy(net: Kind) -> Kind:
    """A copy to train or to change. It shares the graph, and belongs to no optimizer."""
    graph = getattr(net, "graph", None)
    return copy.deepcopy(net, {id(graph): graph, id(net.rule): None})


def squared_error(outputs: Tensor, y: Tensor) -> Tensor:
    """The batch mean of `0.5 * sum((output - y)**2)`."""
    misses = outputs - y
    return 0.5 * (misses.abs() if misses.is_complex() else misses).square().sum(-1).mean()
