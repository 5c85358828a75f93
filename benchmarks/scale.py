"""Cost against size, on Delaunay networks of up to a million nodes."""

import statistics
from pathlib import Path

from matplotlib.figure import Figure

import physnet
from benchmarks.flow import RATE, baseline, problem
from benchmarks.timing import in_new_process, in_turns, optimizer_step, repeated, report, row

PICTURE = Path("runs", "scaling.png")
MILLION = """
import physnet
from benchmarks import flow, timing
step = timing.optimizer_step(*flow.problem(physnet.graphs.delaunay(1_000_000)), flow.RATE)
step(), step(), step()
print(peak())
"""


def main() -> None:
    works = {}
    for nodes in (100, 1000, 10_000, 100_000, 1_000_000):
        net, x, y = problem(physnet.graphs.delaunay(nodes))
        if nodes <= 100_000:
            works[f"SciPy baseline:{nodes}"] = baseline(net, x, y, max(1, 5000 // nodes))
        works[f"physnet:{nodes}"] = repeated(
            optimizer_step(net, x, y, RATE), max(2, min(200, 1_000_000 // nodes))
        )
    times = in_turns(works, rounds=5)
    report(
        "Baseline / step, 100,000 nodes", times["SciPy baseline:100000"], times["physnet:100000"]
    )
    report(
        "Step at 1,000,000 nodes / at 100,000", times["physnet:1000000"], times["physnet:100000"]
    )
    del works, net
    row("Peak memory at 1,000,000 nodes, whole process", f"{in_new_process(MILLION)[0]:.1f} GB")

    graph = physnet.graphs.delaunay(100_000, dim=3)
    problems = {solver: problem(graph, solver) for solver in ("sparse", "multigrid", "auto")}
    chosen = problems.pop("auto")[0]._circuit().solver.name
    deep = in_turns(
        {name: repeated(optimizer_step(*given, RATE), 1) for name, given in problems.items()},
        rounds=3,
    )
    report(
        f"Sparse / multigrid, 100,000 nodes in 3D (`auto` takes {chosen})",
        deep["sparse"],
        deep["multigrid"],
    )

    ax = Figure((5.5, 3.8), dpi=100, layout="constrained").subplots()
    for name in ("SciPy baseline", "physnet"):
        points = {
            int(key.split(":")[1]): statistics.median(values)
            for key, values in times.items()
            if key.startswith(name)
        }
        ax.loglog(list(points), list(points.values()), "o-", label=name)
    ax.set(
        xlabel="nodes", ylabel="seconds a step", title="The optimizer loop on 2D Delaunay networks"
    )
    ax.grid(alpha=0.25)
    ax.legend(frameon=False)
    PICTURE.parent.mkdir(exist_ok=True)
    ax.figure.savefig(PICTURE)
