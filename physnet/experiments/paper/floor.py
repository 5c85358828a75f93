"""The floor on conductances: hard tasks, vanishing edges and the slow-down."""

import itertools

import numpy as np

from physnet.analysis import out_of_range, share_at_floor
from physnet.experiments.paper.gradient import GRADIENT_GAIN
from physnet.experiments.paper.study import FLOW_RATE, Member, Result, Study, spread

RATES = {"coupled": FLOW_RATE, "gradient": GRADIENT_GAIN["flow"] * FLOW_RATE}


def run(study: Study) -> Result:
    result = Result(2, 2)
    steps = study.sized(10_000, 300)
    _hard_task(study, result, steps)
    _vanishing_edges(study, result, steps)
    _slow_down(study, result, steps, "coupled", study.nodes)
    _slow_down(study, result, steps, "gradient", 64)
    return result


def _hard_task(study: Study, result: Result, steps: int) -> None:
    # This is the first task whose desired pressures leave the sources' range. It is chosen before
    # any training.
    for seed in itertools.count(1000 * study.seed):
        if out_of_range(*study.flow(seed, distribution="paper")).any():
            break
    members = {rule: study.flow(seed, distribution="paper") for rule in RATES}
    curves = {}
    for rule, member in members.items():
        curves[rule] = study.ratios([member], steps, RATES[rule], rule=rule)
    result.curves("A hard task", curves)
    local = curves["coupled"][0, -1]
    exact = curves["gradient"][0, -1]
    share = share_at_floor(members["coupled"].net)
    result.record("Share at the floor", "hard task", [steps], [[share]])
    result.claim(
        "On a hard task both coupled learning and gradient descent stall (above 1e-3), "
        "with a few percent of edges at the floor.",
        f"One task: ratios of {local:.1e} and {exact:.1e}, with {share:.1%} of edges at the floor.",
        min(local, exact) > 1e-3 and 0.01 <= share <= 0.1,
    )


def _vanishing_edges(study: Study, result: Result, steps: int) -> None:
    counts = study.sized([1, 2, 5, 10, 20], [1, 10])
    seeds = study.repeats(10)
    grid = [study.flow(seed, count, distribution="paper") for seed in seeds for count in counts]
    study.train(grid, steps, FLOW_RATE)
    shares = 100 * np.reshape([share_at_floor(member.net) for member in grid], (len(seeds), -1))
    result.panel(
        "Vanishing edges",
        counts,
        {"share": shares},
        "targets",
        "% of edges at the floor",
        "lin-lin",
    )
    result.claim(
        "More targets drive more edges to the floor.",
        f"{spread(shares[:, 0], '.1f')}% for 1 target, "
        f"and {spread(shares[:, -1], '.1f')}% for {counts[-1]}.",
        (np.diff(shares.mean(0)) > 0).all(),
    )


def _slow_down(study: Study, result: Result, steps: int, rule: str, nodes: int) -> None:
    first = study.repeats()[0]
    seeds = range(first, first + study.sized(60, 6))
    members = [study.flow(seed, 5, nodes=nodes, distribution="paper") for seed in seeds]
    ratios = study.ratios(members, steps, RATES[rule], rule=rule)
    vanished = np.array([_edges_at_floor(member) for member in members])
    thirds = np.array_split(vanished.argsort(kind="stable"), 3)
    curves = {}
    for third in thirds:
        label = f"{vanished[third].min()} to {vanished[third].max()} edges at the floor"
        curves[label] = ratios[third]
    result.curves(f"Slow-down: {rule}, {nodes} nodes", curves)
    result.record("Final error by edges at the floor", rule, vanished, [ratios[:, -1]])
    fewest = ratios[thirds[0], -1]
    most = ratios[thirds[-1], -1]
    result.claim(
        f"Tasks with more edges at the floor learn more slowly ({rule}, {nodes} nodes).",
        f"The third with fewest reaches {spread(fewest)}; the third with most, {spread(most)}.",
        np.median(most) > 10 * np.median(fewest),
    )


def _edges_at_floor(member: Member) -> int:
    return round(share_at_floor(member.net) * member.net.graph.num_edges)
