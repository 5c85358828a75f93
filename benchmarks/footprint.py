"""Start-up time, and memory over a long run. Each is measured in a new process."""

import compileall
import re
import statistics
import tempfile
from pathlib import Path

from benchmarks.timing import duration, in_new_process, row, summary

README = Path(__file__).parents[1] / "README.md"
# It prints the CPU time of `import torch`, and then that of the example.
TIMED = """
import contextlib, io, os, time
os.environ["NUMBA_CACHE_DIR"] = {cache!r}
start = time.process_time()
import torch
imported = time.process_time()
with contextlib.redirect_stdout(io.StringIO()):
    exec({example!r})
print(imported - start, time.process_time() - imported)
"""
SET_UP = """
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
RESIDENT = "import psutil; print(psutil.Process().memory_info().rss / 1e6)\n"


def start_up(rounds: int = 5) -> None:
    """The README's first example, with an empty cache and then with the one that it has filled."""
    example = re.findall(r"```python\n(.*?)```", README.read_text(), re.DOTALL)[0]
    compileall.compile_dir(README.parent / "physnet", quiet=1)  # As pip does, and did for torch.
    times: dict[str, list[list[float]]] = {"cold": [], "warm": []}
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as cache:
            for found in times.values():
                found.append(in_new_process(TIMED.format(cache=cache, example=example)))
    for state, found in times.items():
        ratios = [ours / torchs for torchs, ours in found]
        torchs, ours = (duration(statistics.median(column)) for column in zip(*found))
        row(
            f"The README's example, {state} / `import torch`",
            summary(ratios, 2),
            f"{ours} / {torchs}",
        )


def main() -> None:
    start_up()
    for name, steps in {"`train`": TRAIN, "the optimizer loop": LOOP}.items():
        before, after = in_new_process(
            SET_UP + steps.format(1000) + RESIDENT + steps.format(100_000) + RESIDENT
        )
        row(f"Memory gained over 100,000 steps of {name}", f"{after - before:.1f} MB")
