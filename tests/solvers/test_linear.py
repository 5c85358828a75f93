import sys

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

import physnet
from physnet.solvers.linear import cg, choose
from physnet.solvers.linear.base import Pattern
from physnet.solvers.linear.cholesky import add_rank_one
from tests.helpers import close, make

CPU = torch.device("cpu")


def system(seed, size, density, tail):
    rng = np.random.default_rng(seed)
    weights = np.triu(rng.random((size, size)) * (rng.random((size, size)) < density), 1)
    matrix = np.diag((weights + weights.T).sum(1) + 0.1) - weights - weights.T
    pattern, _ = Pattern.collect(size, *np.nonzero(matrix), tail)
    return matrix, pattern, torch.from_numpy(matrix[pattern.rows, pattern.cols])


@pytest.mark.parametrize("name", ["sparse", "dense", "cg", "multigrid"])
@given(
    seed=st.integers(0, 999),
    size=st.integers(1, 260),
    density=st.sampled_from([0, 0.01, 0.03, 0.1, 1]),
    batch=st.sampled_from([1, 3, 9]),
)
def test_equals_a_dense_solve(name, seed, size, density, batch):
    tail = min(1 + seed % 5, size)
    matrix, pattern, values = system(seed, size, density, tail)
    factor, lead = choose.make_solver(name, pattern, CPU).factor(values), size - tail
    rhs = np.random.default_rng(seed).normal(size=(size, batch))
    close(factor.solve(torch.from_numpy(rhs)), np.linalg.solve(matrix, rhs), 1e-10)
    leading = np.linalg.solve(matrix[:lead, :lead], rhs[:lead] - matrix[:lead, lead:] @ rhs[lead:])
    close(
        factor.solve_held(torch.from_numpy(rhs[lead:]), torch.from_numpy(rhs)),
        np.r_[leading, rhs[lead:]],
        1e-10,
    )


@given(st.lists(st.integers(1, 70), min_size=2, max_size=5))
def test_separate_dense_blocks(sizes):
    matrix = scipy.linalg.block_diag(
        *(system(seed, size, 1, 0)[0] for seed, size in enumerate(sizes))
    )
    pattern, _ = Pattern.collect(len(matrix), *np.nonzero(matrix))
    factor = choose.make_solver("sparse", pattern, CPU).factor(
        torch.from_numpy(matrix[pattern.rows, pattern.cols])
    )
    close(factor.solve(torch.eye(len(matrix)).double()), np.linalg.inv(matrix), 1e-10)


@pytest.mark.parametrize("name", ["sparse", "dense"])
def test_direct_solvers_tell_when_a_matrix_is_not_positive_definite(name):
    matrix, pattern, values = system(0, 80, 0.05, 0)
    solver, lowest = choose.make_solver(name, pattern, CPU), np.linalg.eigvalsh(matrix)[0]
    identity = torch.from_numpy(pattern.rows == pattern.cols).double()
    assert solver.factor(values - (lowest - 1e-9) * identity) is not None
    assert solver.factor(values - (lowest + 1e-9) * identity) is None


def test_rank_one_update_equals_a_new_factorisation():
    matrix, pattern, values = system(1, 80, 0.05, 0)
    factor, slot = (
        choose.make_solver("sparse", pattern, CPU).factor(values),
        np.flatnonzero(pattern.rows != pattern.cols)[7],
    )
    x = np.zeros(80)
    x[[pattern.rows[slot], pattern.cols[slot]]] = 3, -2
    add_rank_one(factor.plan, factor.lower, x[factor.plan.order])
    close(factor.solve(torch.eye(80).double()), np.linalg.inv(matrix + np.outer(x, x)))


@pytest.mark.parametrize("dim", [2, 3])
def test_large_networks_agree_between_factor_and_multigrid(dim, monkeypatch):
    graph = physnet.graphs.delaunay(6000 // (dim - 1), dim=dim)
    direct = physnet.FlowNetwork(graph, [0, 900], [2000])
    plan = direct._circuit().solver.plan
    assert len(plan.rows) + len(plan.updates) < plan.length
    monkeypatch.setattr(choose, "WORK_PER_UNKNOWN", 10)
    iterative = physnet.FlowNetwork(graph, [0, 900], [2000])
    assert iterative._circuit().solver.name == "multigrid"
    close(iterative.solve([1, 0]).nodes, direct.solve([1, 0]).nodes, 1e-11)


def test_unconverged_iterations_raise(monkeypatch):
    monkeypatch.setattr(cg, "TOLERANCE", float("nan"))
    net, x, _ = make("flow", solver="cg")
    with pytest.raises(physnet.errors.SolveError, match="did not converge"):
        net(x)


def test_a_dense_solver_that_cannot_fit_is_refused_at_once():
    with pytest.raises(MemoryError, match=r"999,999 unknowns needs [\d,.]+ GB.*solver='auto'"):
        physnet.FlowNetwork(physnet.graphs.lattice(1000), [0], [1], solver="dense")


def test_without_metis_another_ordering_keeps_the_factor_sparse(monkeypatch):
    graph = physnet.graphs.delaunay(3000)
    usual, other = (physnet.FlowNetwork(graph, [0, 900], [2000]) for _ in range(2))
    expected = usual.solve([1, 0]).nodes
    monkeypatch.setitem(sys.modules, "pymetis", None)
    close(other.solve([1, 0]).nodes, expected)
    assert (
        usual._circuit().solver.length
        != other._circuit().solver.length
        < 1.5 * usual._circuit().solver.length
    )
