"""Start-up time with a warm cache, and memory over a long run.

Each is measured in a new process.
"""

import statistics

from benchmarks.timing import in_new_process, row

SET_UP = """
import time, torch
start = time.perf_counter()
import physnet
graph = physnet.graphs.jammed(512)
task = physnet.datasets.flow_task(graph)
net = physnet.FlowNetwork(graph, task.sources, task.targets)
"""
TRAIN = "physnet.train(net, task.x, task.y, steps={}, lr=0.01)\n"
LOOP = """
optimizer = physnet.CoupledLearningOptimizer(net, 0.01)
for _ in range({}):
    optimizer.zero_grad(), optimizer.backward(task.x, task.y), optimizer.step()
"""
TORCH_ALONE = """
import time, torch
start = time.perf_counter()
torch.optim.SGD([torch.zeros(1, requires_grad=True)], lr=0.1).step()
"""
CLOCK = "print(time.perf_counter() - start)"
RESIDENT = "import psutil; print(psutil.Process().memory_info().rss / 1e6)\n"


def main() -> None:
    for name, code in [
        ("First step of `train`", SET_UP + TRAIN.format(1)),
        ("First step of the optimizer loop", SET_UP + LOOP.format(1)),
        ("First step of a bare `torch.optim.SGD`", TORCH_ALONE),
    ]:
        seconds = [in_new_process(code + CLOCK)[0] for _ in range(4)][1:]
        row(
            f"{name}, after `import torch`",
            f"{statistics.median(seconds):.2f} s ({min(seconds):.2f} to {max(seconds):.2f})",
        )
    for name, steps in {"`train`": TRAIN, "the optimizer loop": LOOP}.items():
        before, after = in_new_process(
            SET_UP + steps.format(1000) + RESIDENT + steps.format(100_000) + RESIDENT
        )
        row(f"Memory gained over 100,000 steps of {name}", f"{after - before:.1f} MB")
