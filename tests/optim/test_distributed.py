"""Run by pytest, this starts two copies of itself."""

import os
import subprocess
import sys

import pytest
import torch

import physnet
from tests.helpers import KINDS, ROOT, close, flat, make, squared


def trained(kind, form, rank=None):
    net, x, y = make(kind)
    model = net
    if rank is not None:
        model, x, y = torch.nn.parallel.DistributedDataParallel(net), x[rank::2], y[rank::2]
    optimizer = physnet.CoupledLearningOptimizer(model, 0.02)
    for _ in range(3):
        optimizer.zero_grad()
        optimizer.backward(x, y) if form == "optimizer" else squared(model(x), y).backward()
        optimizer.step()
    return flat(net)


def test_two_processes_equal_one_on_the_joined_batch(tmp_path):
    environment = {
        **os.environ,
        "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
        "PYTHONPATH": str(ROOT),
        "OMP_NUM_THREADS": "1",
    }
    workers = [
        subprocess.Popen([sys.executable, __file__, str(rank), str(tmp_path)], env=environment)
        for rank in range(2)
    ]
    try:
        assert [worker.wait(200) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    for rank in range(2):
        results = torch.load(tmp_path / f"{rank}.pt")
        assert len(results) == 2 * len(KINDS)
        for (kind, form), values in results.items():
            close(values, trained(kind, form), 1e-9)


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), sys.argv[2]
    torch.distributed.init_process_group(
        "gloo", f"file://{folder}/rendezvous", rank=rank, world_size=2
    )
    torch.save(
        {
            (kind, form): trained(kind, form, rank)
            for kind in KINDS
            for form in ("optimizer", "loss")
        },
        f"{folder}/{rank}.pt",
    )
    net, x, y = make("flow")
    with pytest.warns(UserWarning, match="not averaging"):
        physnet.CoupledLearningOptimizer(net, 0.1).backward(x, y)
    torch.distributed.destroy_process_group()
