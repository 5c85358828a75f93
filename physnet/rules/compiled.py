"""The contrastive rules on a CPU flow network, fused into one kernel.

A flow network is linear, so every nudged state is the free one plus a multiple of one response, and a
rule comes down to three numbers (`coefficients`). Lanes hold eight samples, or eight networks.
"""

import math
from typing import NamedTuple, TypeGuard

import numpy as np
import torch
from torch import Tensor

from physnet._jit import kernel
from physnet.networks.base import Network
from physnet.networks.circuit import Circuit
from physnet.networks.flow import MAX_REFINEMENTS, REFINE_BELOW, REFINED, SINGULAR_BELOW, FlowNetwork
from physnet.rules.base import Rule
from physnet.rules.local import Centered, Coupled, EquilibriumPropagation, Gradient
from physnet.solvers.base import Floats, Ints
from physnet.solvers.cholesky import backward, factorize, forward
from physnet.solvers.lanes import WIDTH, aligned_zeros, larger, load, store, zero_like
from physnet.solvers.sparse import SparseSolver
from physnet.solvers.symbolic import Index, Plan

MIDPOINT, PENALTY = 0, 1  # Rows of the kernel's `settings`.
# Eight samples in lanes cost about three alone, and take eight times the memory.
SMALLEST_BATCH_IN_LANES = 3


class Pipes(NamedTuple):
    """A circuit's matrices, with unknowns in the factor's order."""

    start: Index  # Edge e's drop is the sum of sign * z[column] from start[e] to start[e + 1].
    column: Index
    sign: Floats
    driven: Index  # The edges that touch a source.
    place: Ints  # The matrix is the sum of share * k[edge] at each place.
    edge: Index
    share: Floats
    targets: int


class Buffers(NamedTuple):
    lower: Floats
    pivots: Floats
    update: Floats  # The result: the batch's sum of minus the rule's rate.
    free: Floats
    response: Floats
    scratch: Floats
    signal: Floats
    error: Floats


def coefficients(rule: Rule, eta: float) -> tuple[float, float, bool] | None:
    """The nudge midway between the rule's two states, the weight of power, and whether the nudge is a force."""
    if type(rule) is Gradient:  # In a linear network, the response to a force is the adjoint.
        return 0.0, 0.0, True
    if type(rule) is Coupled or type(rule) is Centered or type(rule) is EquilibriumPropagation:
        first, second, force = rule._nudges()
        return 0.5 * (first + second) * eta, rule.power_penalty / eta, force
    return None


def may_compile(net: Network) -> TypeGuard[FlowNetwork]:
    """Whether `net` is a plain flow network that may use the sparse solver. It analyses nothing."""
    return type(net) is FlowNetwork and net.conductance.is_cpu and net.solver in ("auto", "sparse")


class CompiledFlow:
    """What the kernels need to know about one circuit."""

    def __init__(self, circuit: Circuit, solver: SparseSolver) -> None:
        self.circuit, self.plan = circuit, solver.plan
        drops, assembly = circuit.drops, circuit.assembly.tocoo()
        rank = np.r_[np.argsort(self.plan.order), circuit.size : drops.shape[1]]
        ranked = np.argsort(solver.places[assembly.row], kind="stable")
        self.pipes = Pipes(
            drops.indptr.astype(np.uint32),
            rank[drops.indices].astype(np.uint32),
            drops.data,
            circuit.driven.numpy().astype(np.uint32),
            solver.places[assembly.row[ranked]],
            assembly.col[ranked].astype(np.uint32),
            assembly.data[ranked],
            circuit.tail,
        )
        self._kept: dict[bool, Buffers] = {}

    @classmethod
    def of(cls, net: Network) -> "CompiledFlow | None":
        """`None` unless `net` is a plain flow network on the sparse solver."""
        if not may_compile(net):
            return None
        circuit = net._circuit()
        compiled = net._cache.get("compiled")
        if compiled is None or compiled.circuit is not circuit:
            if not isinstance(circuit.solver, SparseSolver):
                return None
            compiled = net._cache["compiled"] = cls(circuit, circuit.solver)
        return compiled

    def buffers(self, batch: int, *, ensemble: bool = False) -> Buffers:
        edges, coordinates = self.circuit.drops.shape
        members = (WIDTH,) if ensemble else ()
        lanes = (WIDTH,) if ensemble or batch >= SMALLEST_BATCH_IN_LANES else ()
        lower, pivots, update = (aligned_zeros(n, *members) for n in (self.plan.length, self.circuit.size + 1, edges))
        free, response, scratch = (aligned_zeros(coordinates + 2, *lanes) for _ in range(3))
        signal = update if lanes == members else aligned_zeros(edges, *lanes)
        return Buffers(
            lower, pivots, update, free, response, scratch, signal, aligned_zeros(self.circuit.tail + 1, *lanes)
        )

    def update(self, k: Tensor, rule: tuple[float, float, bool], x: Floats, y: Floats) -> tuple[float, Tensor] | None:
        """The loss and `.grad` for one batch. `None` leaves anything unusual to the plain path, which can name it."""
        wide = x.shape[1] >= SMALLEST_BATCH_IN_LANES
        if wide not in self._kept:
            self._kept[wide] = self.buffers(x.shape[1])
        if k.shape != (len(self.pipes.start) - 1,):
            return None
        values = np.ascontiguousarray(k.detach().numpy(), np.float64)
        loss, grad = _one_batch(self.plan, self.pipes, self._kept[wide], values, *rule, x, y)
        return (loss, torch.from_numpy(grad)) if math.isfinite(loss) else None


@kernel
def _one_batch(
    plan: Plan,
    pipes: Pipes,
    buffers: Buffers,
    k: Floats,
    midpoint: float,
    penalty: float,
    force: bool,
    x: Floats,
    y: Floats,
) -> tuple[float, Floats]:
    batch, loss = x.shape[1], np.zeros(1)
    for value in k:
        if not 0 < value < np.inf:
            return np.nan, loss
    picks = np.arange(batch).reshape(1, batch)
    contrast(plan, pipes, buffers, k, np.array([midpoint, penalty]), force, x, y, picks, loss)
    grad = buffers.update / batch
    return loss[0] + 0.0 * (grad.sum() + x.sum()), grad  # A NaN anywhere reaches the loss.


@kernel
def contrast(
    plan: Plan,
    pipes: Pipes,
    buffers: Buffers,
    k: Floats,
    settings: Floats,
    force: bool,
    x: Floats,
    y: Floats,
    picks: Ints,
    loss: Floats,
) -> None:
    """Fill `buffers.update`, and `loss` with each member's batch mean. A failed solve leaves NaN in one of them.

    `x` and `y` are `(members, samples, terminals)`, and `picks`, `(members, batch)`, chooses the samples.
    """
    lower, pivots, update, free, response, scratch, signal, error = buffers
    start, column, sign, driven, place, edge, share, targets = pipes
    size, (members, batch), lanes = len(plan.order), picks.shape, free.size // len(free)
    lead = size - targets
    _clear(lower)
    for t in range(len(place)):
        store(lower, place[t], load(lower, place[t]) + share[t] * load(k, edge[t]))
    factorize(plan, lower, pivots)
    weakest = pivots.reshape(pivots.size)[size * members :]
    refine = weakest.min() < REFINE_BELOW

    midpoint, penalty = load(settings, MIDPOINT), 0.5 * load(settings, PENALTY)
    held, wanted, total = free.reshape(free.size), error.reshape(error.size), zero_like(free)
    _clear(signal)
    for first in range(0, batch, lanes // members):
        _clear(free)
        _clear(error)
        for lane in range(lanes):
            member, b = lane % members, first + lane // members
            if b < batch:
                for s in range(x.shape[2]):
                    held[(size + s) * lanes + lane] = x[member, picks[member, b], s]
                for t in range(targets):
                    wanted[t * lanes + lane] = y[member, picks[member, b], t]
        for e in driven:
            drop = zero_like(free)
            for p in range(start[e], start[e + 1]):
                if column[p] >= size:
                    drop += sign[p] * load(free, column[p])
            for p in range(start[e], start[e + 1]):
                if column[p] < size:
                    store(free, column[p], load(free, column[p]) - sign[p] * load(k, e) * drop)
        forward(plan, lower, free, size)
        backward(plan, lower, free, size)
        if refine:
            _refine(plan, pipes, k, lower, free, scratch, error, size, 0)

        _clear(response)
        for t in range(targets):
            miss = load(error, t) - load(free, lead + t)
            store(error, t, miss)
            store(response, lead + t, miss)
            total += miss * miss
        moving = size if force else lead
        if force:
            forward(plan, lower, response, size)
        backward(plan, lower, response, moving)
        if refine:
            _refine(plan, pipes, k, lower, response, scratch, error, moving, targets if force else 0)

        for e in range(np.uint32(len(k))):
            drop = change = zero_like(free)
            for p in range(start[e], start[e + 1]):
                drop += sign[p] * load(free, column[p])
                change += sign[p] * load(response, column[p])
            store(signal, e, load(signal, e) + change * (drop + midpoint * change) + penalty * drop * drop)

    store(error, 0, total * (0.5 / batch))
    loss[:] = 0.0
    for lane in range(lanes):
        loss[lane % members] += wanted[lane] if weakest[lane % members] >= SINGULAR_BELOW else np.nan
    if lanes > members:
        apart = signal.reshape(signal.size)
        for e in range(len(k)):
            summed = 0.0
            for lane in range(WIDTH):
                summed += apart[e * WIDTH + lane]
            store(update, e, summed)


@kernel
def _clear(values: Floats) -> None:
    for i in range(len(values)):
        store(values, i, 0.0)


@kernel
def _refine(
    plan: Plan, pipes: Pipes, k: Floats, lower: Floats, z: Floats, work: Floats, force: Floats, moving: int, pushed: int
) -> None:
    """`FlowState._refined`, for the first `moving` unknowns. A lane that does not converge becomes NaN."""
    start, column, sign = pipes.start, pipes.column, pipes.sign
    lanes, flat, spare = z.size // len(z), work.reshape(work.size), len(work) - 1
    for _ in range(MAX_REFINEMENTS):
        _clear(work)
        for t in range(pushed):
            store(work, moving - pushed + t, load(force, t))
        for e in range(len(k)):
            drop = zero_like(z)
            for p in range(start[e], start[e + 1]):
                drop += sign[p] * load(z, column[p])
            for p in range(start[e], start[e + 1]):
                store(work, column[p], load(work, column[p]) - sign[p] * load(k, e) * drop)
        forward(plan, lower, work, moving)
        for j in range(moving, len(work)):
            store(work, j, 0.0)
        backward(plan, lower, work, moving)
        moved = scale = zero_like(z)
        for j in range(len(z)):
            value, correction = load(z, j) + load(work, j), load(work, j)
            store(z, j, value)
            moved, scale = larger(moved, correction * correction), larger(scale, value * value)
        store(work, spare, moved - REFINED**2 * scale)
        if not (flat[spare * lanes :] > 0).any():
            return
    for lane in range(lanes):
        if flat[spare * lanes + lane] > 0:
            z.reshape(z.size)[lane::lanes] = np.nan
