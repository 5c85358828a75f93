"""Steps of networks in layers, at batch 128 in float32: against their matrix products, and against
backpropagation.
"""

import torch
from torch import nn

import physnet
from benchmarks.timing import Work, in_turns, repeated, report
from physnet.experiments.classification.settings import resolve


def fully_joined() -> None:
    """784-1024-10."""
    net = physnet.LayeredNetwork([784, 1024, 10], gain=480, dtype=torch.float32)
    optimizer = physnet.CoupledLearningOptimizer(
        net, 1e-4, 0.5, rule="centered", base=torch.optim.Adam, fused=True
    )
    x, y = (
        torch.rand(128, 784) * (torch.rand(128, 784) < 0.2),
        torch.eye(10)[torch.randint(10, (128,))],
    )

    def step() -> None:
        optimizer.zero_grad()
        optimizer.backward(x, y)
        optimizer.step()

    first, second, hidden = torch.randn(784, 1024), torch.randn(1024, 10), torch.randn(128, 1024)

    def products() -> None:
        """The input current and the input layer's contrast; then four free sweeps, two clamps and
        the last contrast.
        """
        torch.mm(x, first), torch.mm(x.T, hidden)
        for _ in range(4):
            torch.mm(hidden, second), torch.mm(y, second.T)
        torch.mm(y, second.T), torch.mm(hidden.T, y), torch.mm(hidden.T, y)

    copies = [values.detach().clone() for values in net.parameters()]
    for values in copies:
        values.grad = torch.randn_like(values)
    adam = torch.optim.Adam(copies, 1e-4, fused=True)

    def products_and_adam() -> None:
        products()
        adam.step()

    works = {"step": step, "products": products, "with Adam": products_and_adam}
    times = in_turns({name: repeated(work, 50) for name, work in works.items()})
    report("Layered step / its matrix products", times["step"], times["products"])
    report("Those and torch's fused Adam / those alone", times["with Adam"], times["products"])


def chip() -> None:
    """The default of `physnet mnist --model chip`."""
    settings = resolve(model="chip")
    batch = settings.batch_size
    (width,) = settings.hidden
    net = physnet.ChipNetwork([784, width, 10], dtype=torch.float32)
    optimizer = physnet.CoupledLearningOptimizer(
        net, 1e-7, 1.0, rule="centered", base=torch.optim.Adam, fused=True
    )
    x = torch.rand(batch, 784) * (torch.rand(batch, 784) < 0.2)
    y = 0.3 * torch.eye(10)[torch.randint(10, (batch,))]

    def step() -> None:
        optimizer.zero_grad()
        optimizer.backward(x, y)
        optimizer.step()

    rows = torch.randn(batch, 2 * 784)
    first = torch.randn(784, width)
    second = torch.randn(width, 10)
    hidden = torch.randn(batch, width)

    def products() -> None:
        """As for the layers, but each of an input's two rows has readings of its own."""
        torch.mm(x, first), torch.mm(rows.T, hidden)
        for _ in range(4):
            torch.mm(hidden, second), torch.mm(y, second.T)
        torch.mm(y, second.T), torch.mm(hidden.T, y), torch.mm(hidden.T, y)

    times = in_turns({"step": repeated(step, 20), "products": repeated(products, 20)})
    report("Chip's step / its matrix products", times["step"], times["products"])


def convolutional(rule: str) -> None:
    """The default of `physnet mnist --model convolutional`, and an ordinary network with as many
    nodes to a rail.
    """
    settings, x, labels = (
        resolve(model="convolutional"),
        torch.rand(128, 1, 28, 28),
        torch.randint(10, (128,)),
    )
    net = physnet.ConvolutionalNetwork(
        (1, 28, 28), settings.convolutions, [*settings.hidden, 10], dtype=torch.float32
    )
    layers, channels = list[nn.Module](), 1
    for width, *window in net.convolutions:
        layers, channels = [*layers, nn.Conv2d(channels, width, *window), nn.ReLU()], width
    layers.append(nn.Flatten())
    for joint in net.joints()[len(net.convolutions) :]:
        layers += [nn.Linear(joint.below, joint.above), nn.ReLU()]
    ordinary = nn.Sequential(*layers[:-1]).to(memory_format=torch.channels_last)

    def steps(model: nn.Module, optimizer: torch.optim.Optimizer) -> Work:
        def step() -> None:
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(x), labels).backward()
            optimizer.step()

        return repeated(step, 10)

    local = physnet.CoupledLearningOptimizer(
        net, 1e-4, 0.5, rule=rule, base=torch.optim.Adam, fused=True
    )
    backpropagation = torch.optim.Adam(ordinary.parameters(), 1e-4, fused=True)
    times = in_turns({"local": steps(net, local), "ordinary": steps(ordinary, backpropagation)})
    report(
        f"Convolutional step, `{rule}` / backpropagation of an ordinary network",
        times["local"],
        times["ordinary"],
    )


def main() -> None:
    torch.manual_seed(0)
    fully_joined()
    chip()
    convolutional("coupled")
    convolutional("centered")
