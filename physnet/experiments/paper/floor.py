"""The floor on conductances: hard tasks, vanishing edges and the slow-down."""

import itertools

import numpy as np

from physnet.analysis import out_of_range, share_at_floor
from physnet.experiments.paper.gradient import GRADIENT_GAIN
from physnet.experiments.paper.study import FLOW_RATE, Result, Study, spread

RATES = {"coupled": FLOW_RATE, "gradient": GRADIENT_GAIN["flow"] * FLOW_RATE}


def run(study: Study) -> Result:
    result, steps = Result(2, 2), study.pick(10_000, 300)
    # A hard task is the first whose desired pressures leave the sources' range; no training picks it.
    hard = next(
        s
        for s in itertools.count(1000 * study.seed)
        if out_of_range(*study.flow(s, distribution="paper")).any()
    )
    members = {rule: study.flow(hard, distribution="paper") for rule in RATES}
    curves = {
        rule: study.ratios([member], steps, RATES[rule], rule=rule)
        for rule, member in members.items()
    }
    result.curves("A hard task", curves)
    local, exact = (values[0, -1] for values in curves.values())
    share = share_at_floor(members["coupled"].net)
    result.record("Share at the floor", "hard task", [steps], [[share]])
    result.claim(
        "On a hard task both coupled learning and gradient descent stall (above 1e-3), "
        "with a few percent of edges at the floor.",
        f"One task: ratios of {local:.1e} and {exact:.1e}, with {share:.1%} of edges at the floor.",
        min(local, exact) > 1e-3 and 0.01 <= share <= 0.1,
    )

    counts, seeds = study.pick([1, 2, 5, 10, 20], [1, 10]), study.repeats(10)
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
        f"{spread(shares[:, 0], '.1f')}% for 1 target, and {spread(shares[:, -1], '.1f')}% for {counts[-1]}.",
        (np.diff(shares.mean(0)) > 0).all(),
    )

    for rule, nodes in {"coupled": study.nodes, "gradient": 64}.items():
        grid = [
            study.flow(seed, 5, nodes=nodes, distribution="paper")
            for seed in range(seeds[0], seeds[0] + study.pick(60, 6))
        ]
        ratios = study.ratios(grid, steps, RATES[rule], rule=rule)
        vanished = np.array([round(share_at_floor(m.net) * m.net.graph.num_edges) for m in grid])
        thirds = np.array_split(vanished.argsort(kind="stable"), 3)
        result.curves(
            f"Slow-down: {rule}, {nodes} nodes",
            {
                f"{vanished[t].min()} to {vanished[t].max()} edges at the floor": ratios[t]
                for t in thirds
            },
        )
        result.record("Final error by edges at the floor", rule, vanished, [ratios[:, -1]])
        result.claim(
            f"Tasks with more edges at the floor learn more slowly ({rule}, {nodes} nodes).",
            f"The third with fewest reaches {spread(ratios[thirds[0], -1])}; "
            f"the third with most, {spread(ratios[thirds[-1], -1])}.",
            np.median(ratios[thirds[-1], -1]) > 10 * np.median(ratios[thirds[0], -1]),
        )
    return result
