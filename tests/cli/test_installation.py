"""`physnet compile` and `physnet check`."""

import copy
import subprocess
import sys

import pytest
import torch

from physnet.cli import main
from physnet.experiments.installation import devices, precompile
from physnet.experiments.installation.problems import PROBLEMS
from physnet.solvers.linear.choose import is_sparse
from tests.helpers import ROOT

FILL = """
from physnet.cli import main
from physnet.experiments.installation import precompile
precompile.PROBLEMS = {"pipes": precompile.PROBLEMS["pipes"]}
precompile.RULES = ["centered"]
precompile.BASES = precompile.BASES[1:2]
precompile.simulate = lambda *_, **__: None
assert main(["compile", "--jobs", "1"]) == 0
"""
USE = """
import sys, torch, physnet
net = physnet.FlowNetwork(physnet.graphs.jammed(100), [0, 1, 2], [40, 90])
x, y = torch.randn(20, 3), torch.randn(20, 2)
optimizer = physnet.CoupledLearningOptimizer(net, 0.1, rule="centered")
torch.nn.functional.mse_loss(net(x), y).backward()
optimizer.step()
assert physnet.train(net, x, y, steps=5, lr=0.01, rule="centered", base=torch.optim.Adam).compiled
assert "torch._dynamo" not in sys.modules
"""


def test_after_compile_a_users_program_compiles_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))

    def run(code):
        command = [sys.executable, "-c", code]
        return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)

    assert str(tmp_path) in run(FILL).stdout
    kernels = sorted(tmp_path.rglob("*.nbc"))
    assert run(USE).stderr == ""
    assert sorted(tmp_path.rglob("*.nbc")) == kernels


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_problem_can_be_solved(name):
    problem = PROBLEMS[name](precompile.NODES)
    x, y = problem.batch(1)
    assert problem.net.solve(x).outputs.shape == y.shape


def test_compile_needs_a_folder(monkeypatch, capsys):
    monkeypatch.setattr(precompile, "writable_folder", lambda: None)
    assert main(["compile"]) == 1
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err


def test_check_passes_the_cpu_and_fails_a_device_that_differs(monkeypatch, capsys):
    command = ["check", "--device", "cpu", "--nodes", "48", "--batch-size", "1"]
    assert main(command) == 0
    assert len(capsys.readouterr().out.splitlines()) == len(devices.KINDS) + 2

    class FaultyCopy:
        @staticmethod
        def deepcopy(net):
            net = copy.deepcopy(net)
            next(net.parameters()).data[::2] *= 1.001
            return net

    monkeypatch.setattr(devices, "copy", FaultyCopy)
    assert main(command) == 1
    assert ", ".join(devices.KINDS) in capsys.readouterr().err


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_check_says_when_there_is_no_gpu(capsys):
    assert main(["check"]) == 1
    assert "no such CUDA GPU" in capsys.readouterr().err


def test_a_gpu_leaves_large_networks_to_the_sparse_kernels():
    gpu = torch.device("cuda")
    assert [is_sparse("auto", size, gpu) for size in (100, 40_000)] == [False, True]
    assert is_sparse("sparse", 100, gpu)
    assert not is_sparse("dense", 40_000, gpu)
