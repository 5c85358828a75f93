"""`net(x)` and its backward pass, in the compiled loop's kernels.

The forward pass finds the free states in one of the network's workspaces. The backward pass runs
the same `BatchUpdate` that `optimizer.backward` and `train` do, with the loss's slope as the
targets' error. If nothing has used the workspace in between, it goes on from the states that are
there. Otherwise it finds them again, and gets the same bits.

Anything unusual, and any failure, is left to the plain path, which can name the cause.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol, TypeGuard

import numpy as np
import torch
from torch import Tensor

from physnet.kernels.lanes import Floats
from physnet.loop.pool import WorkspacePool
from physnet.loop.protocol import CompiledSpec
from physnet.loop.spec import NO_RULE, DataShape, LoopSpec, TracedRule, exact_gradient
from physnet.loop.workspace import Workspace
from physnet.networks.state import INPUTS
from physnet.networks.weights import Weight

KERNEL_DTYPES = (torch.float64, torch.float32)
_NO_UNKNOWNS = np.empty((0, 0))


class Compilable(Protocol):
    """What a compiled pass needs of a `Network`."""

    num_sources: int

    @property
    def num_outputs(self) -> int: ...

    @property
    def workspaces(self) -> WorkspacePool: ...

    def named_weights(self) -> dict[str, Weight]: ...

    def rig_recipe(self) -> CompiledSpec | None: ...


class Disturbances(NamedTuple):
    """What a rule's update depends on, beside the rule and the network."""

    mismatch: Mapping[str, Tensor] = {}
    clamp_offset: Tensor | None = None
    step: int = 0
    rng: np.random.Generator | None = None


def suits_kernels(values: object) -> TypeGuard[Tensor]:
    return isinstance(values, Tensor) and values.is_cpu and values.dtype in KERNEL_DTYPES


def compiled_physics(net: Compilable) -> CompiledSpec | None:
    """`None` says that the network needs the plain path."""
    return net.rig_recipe() if _compiles_its_physics(type(net)) else None


@functools.cache
def _compiles_its_physics(kind: type) -> bool:
    """A subclass that settles in its own way must also say how to compile that."""

    def defining(name: str) -> type:
        return next(base for base in kind.__mro__ if name in vars(base))

    return issubclass(defining("rig_recipe"), defining("settle"))


def kernel_arrays(
    weights: Mapping[str, Weight], values: Sequence[Tensor]
) -> dict[str, Floats] | None:
    """Views of the parameters' `values`, by name. `None` says that kernels cannot take them."""
    arrays = {}
    for (name, weight), own in zip(weights.items(), values):
        if not suits_kernels(own) or own.shape != weight.frozen.shape:
            return None
        arrays[name] = own.numpy(force=True)
    return arrays


def run_update(workspace: Workspace, disturbances: Disturbances) -> bool:
    """Run a loaded workspace once.

    A failure leaves the random stream as it was, and gives False.
    """
    workspace.clock[:] = disturbances.step
    rng = disturbances.rng if workspace.draw_plan else None
    if rng is not None:
        stream = rng.bit_generator.state
        workspace.draw(rng, 1)
    workspace.run(0)
    workspace.report_effort()
    if rng is not None and not workspace.succeeded:
        rng.bit_generator.state = stream
    return workspace.succeeded


def unload_grads(workspace: Workspace, weights: Mapping[str, Weight]) -> dict[str, Tensor]:
    """The update of each parameter that learns. It is zero on frozen edges."""
    grads = {}
    for name, block in zip(workspace.counts, workspace.grad_blocks):
        grad = block[: weights[name].size].copy()
        grad[weights[name].frozen.numpy()] = 0.0
        grads[name] = torch.from_numpy(grad)
    return grads


class CompiledPass:
    """A batch's free states, as `settle_compiled` found them. It holds no workspace.

    Attributes:
        inputs, outputs: A row for each sample.
        parameters: The network's `named_weights`.
        weights: Their values as they were then, if a backward pass may follow.
        unknowns: Likewise, each sample's free state, if the physics can start from one.
    """

    def __init__(
        self,
        net: Compilable,
        parameters: Mapping[str, Weight],
        physics: CompiledSpec,
        inputs: Floats,
        outputs: Floats,
    ) -> None:
        self.net = net
        self.parameters = parameters
        self.physics = physics
        self.inputs = inputs
        self.outputs = outputs
        self.weights: dict[str, Floats] = {}
        self.unknowns = _NO_UNKNOWNS
        self.ticket = object()  # A workspace keeps this for as long as it holds these states.

    def exact_gradients(self, grad: Tensor, names: Sequence[str]) -> dict[str, Tensor] | None:
        sizes = tuple((name, len(self.weights[name])) for name in names if name != INPUTS)
        return self.gradients(grad, names, exact_gradient(sizes), Disturbances())

    def gradients(
        self, grad: Tensor, names: Sequence[str], rule: TracedRule, disturbances: Disturbances
    ) -> dict[str, Tensor] | None:
        """What goes into `.grad` for each of `names`, given the loss's slope at the targets."""
        net = self.net
        batch = len(self.inputs)
        weights = {name: self.weights[name] for name in (*names, *self.weights) if name != INPUTS}
        spec = LoopSpec(self.physics, rule, weights, *disturbances[:2])
        workspace = net.workspaces.borrow(spec, DataShape(batch, net.num_sources, net.num_outputs))
        if workspace is None:
            return None

        resumes = workspace.ticket is self.ticket
        if resumes:
            workspace.load_rule(spec)
        else:
            workspace.load(spec)
            workspace.x[0] = self.inputs
        slopes = grad.numpy(force=True).reshape(workspace.y.shape)
        np.multiply(slopes, -batch, out=workspace.y, dtype=np.float64)
        workspace.expect_errors(self.unknowns, resumes=resumes, reacts=INPUTS in names)
        found = None
        if run_update(workspace, disturbances):
            found = unload_grads(workspace, self.parameters)
            if INPUTS in names:
                found[INPUTS] = torch.from_numpy(workspace.reactions / batch)
        net.workspaces.give_back(workspace)
        return found


def settle_compiled(
    net: Compilable,
    parameters: Mapping[str, Weight],
    inputs: Tensor,
    values: Sequence[Tensor],
    *,
    for_backward: bool,
) -> CompiledPass | None:
    """The free states for checked `inputs`, with the parameters at `values`."""
    physics = compiled_physics(net) if all(map(suits_kernels, values)) else None
    weights = None if physics is None else kernel_arrays(parameters, values)
    if weights is None or physics is None:
        return None
    rows = inputs.numpy(force=True).reshape(-1, net.num_sources)
    batch = len(rows)
    workspace = net.workspaces.borrow_any(physics, batch)
    if workspace is None:
        shape = DataShape(batch, net.num_sources, net.num_outputs)
        workspace = net.workspaces.borrow(LoopSpec(physics, NO_RULE, weights, {}, None), shape)
    if workspace is None:
        return None

    workspace.x[0] = rows
    found = None
    if workspace.settle(physics, weights):
        workspace.report_effort()
        found = CompiledPass(
            net, parameters, physics, workspace.x[0].copy(), workspace.outputs.copy()
        )
        if for_backward:
            found.weights = {name: array.copy() for name, array in weights.items()}
            found.unknowns = workspace.warm.copy()
            workspace.ticket = found.ticket
    net.workspaces.give_back(workspace)
    return found
