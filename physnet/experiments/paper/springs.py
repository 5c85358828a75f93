"""Springs that learn by stiffness and by rest length."""

from typing import Any

import numpy as np
import torch

from physnet.experiments.paper.study import (
    SMALLEST,
    SPRING_RATES,
    UNJOINED_RATE,
    Member,
    Result,
    Study,
    relative,
    spread,
)
from physnet.kernels.lanes import Floats

# Steps and rate.
PLAIN, ADAM, STEADY = (3000, UNJOINED_RATE), (1000, 0.02), (200, SPRING_RATES["rest_length"])


def run(study: Study) -> Result:
    result, sizes, seeds = Result(2, 2), study.pick([512, 1024], [64]), study.repeats(10)

    def trial(
        title: str, members: list[Member], schedule: tuple[int, float], goal: float, options: Any
    ) -> Floats:
        """Train, and judge the final error as a fresh evaluation sees it. Returns the training curves."""
        steps, lr = study.pick(schedule[0], 20), schedule[1]
        first = np.array([member.error() for member in members])
        histories = study.train(members, steps, lr, **options)
        final = (np.array([member.error() for member in members]) / first).clip(min=SMALLEST)
        result.record("Evaluated from a cold start", title, [steps], final[:, None])
        result.claim(
            f"{title}: the error falls by orders of magnitude (below {goal:.0e}).",
            f"{spread(final)} after {steps:,} steps at {lr:g}; {(final < goal).sum()} of {len(final)} tasks pass.",
            np.median(final) < goal,
        )
        return np.stack([relative(history.loss, steps) for history in histories])

    for title, learn, schedule, goal, options in [
        ("By stiffness", "stiffness", PLAIN, 1e-3, {}),
        (
            "By stiffness with Adam",
            "stiffness",
            ADAM,
            1e-3,
            {"base": torch.optim.Adam, "eps": 1e-12},
        ),
        ("By rest length", "rest_length", STEADY, 1e-8, {}),
    ]:
        curves = {}
        for n in sizes:
            members = [
                study.springs(seed, learn, nodes=n, joined=schedule is not PLAIN) for seed in seeds
            ]
            curves[f"{n} nodes"] = trial(f"{title}, {n:,} nodes", members, schedule, goal, options)
        result.curves(title, curves)

    members = [study.springs(seed, "rest_length") for seed in seeds]
    for net, _, _ in members:
        net.freeze(net.graph.find_edges([*net.sources, *net.targets]))
    frozen = trial(
        "By rest length with the terminals' springs frozen (not in the paper)",
        members,
        STEADY,
        1e-2,
        {},
    )
    result.curves(
        "Frozen terminals",
        {"all springs learn": curves[f"{sizes[0]} nodes"], "terminals frozen": frozen},
    )
    return result
