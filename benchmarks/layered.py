"""A layered network's step, against its matrix products alone: 784-1024-10, batch 128, float32."""

import torch

import physnet
from benchmarks.timing import in_turns, repeated, report


def main() -> None:
    torch.manual_seed(0)
    net = physnet.LayeredNetwork([784, 1024, 10], gain=480, dtype=torch.float32)
    optimizer = physnet.CoupledLearningOptimizer(net, 1e-4, 0.5, rule="centered", base=torch.optim.Adam, fused=True)
    x, y = torch.rand(128, 784) * (torch.rand(128, 784) < 0.2), torch.eye(10)[torch.randint(10, (128,))]

    def step() -> None:
        optimizer.zero_grad()
        optimizer.backward(x, y)
        optimizer.step()

    first, second, hidden = torch.randn(784, 1024), torch.randn(1024, 10), torch.randn(128, 1024)

    def products() -> None:
        """The input current and the input layer's contrast; then four free sweeps, two clamps and the last contrast."""
        torch.mm(x, first), torch.mm(x.T, hidden)
        for _ in range(4):
            torch.mm(hidden, second), torch.mm(y, second.T)
        torch.mm(y, second.T), torch.mm(hidden.T, y), torch.mm(hidden.T, y)

    times = in_turns({"step": repeated(step, 50), "products": repeated(products, 50)})
    report("Layered step / its matrix products", times["step"], times["products"])
