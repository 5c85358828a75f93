"""Springs that learn by stiffness and by rest length."""

from typing import Any

import numpy as np
import torch

from physnet.experiments.paper.study import SMALLEST, SPRING_RATES, Member, Result, Study, relative, spread
from physnet.kernels.lanes import Floats

Schedule = list[tuple[int, float]]  # Spells of steps, each at its own rate.

# A spring that has softened is more sensitive, and at the first rate it would overshoot for ever.
FALLING: Schedule = [(3000, SPRING_RATES["stiffness"]), (2000, 250.0), (2000, 100.0)]
STEADY: Schedule = [(200, SPRING_RATES["rest_length"])]
ADAM: Schedule = [(1000, 0.02)]


def run(study: Study) -> Result:
    result, sizes, seeds = Result(2, 2), study.pick([512, 1024], [64]), study.repeats(10)

    def trial(title: str, members: list[Member], schedule: Schedule, goal: float, options: Any) -> Floats:
        """Train, and judge the final error as a fresh evaluation sees it. Returns the training curves."""
        schedule = [(study.pick(steps, 20), lr) for steps, lr in schedule]
        first, steps = np.array([member.error() for member in members]), sum(steps for steps, _ in schedule)
        spells = [study.train(members, *spell, **options) for spell in schedule]
        final = (np.array([member.error() for member in members]) / first).clip(min=SMALLEST)
        result.record("Evaluated from a cold start", title, [steps], final[:, None])
        result.claim(
            f"{title}: the error falls by orders of magnitude (below {goal:.0e}).",
            f"{spread(final)} after {', then '.join(f'{n:,} steps at {lr:g}' for n, lr in schedule)}.",
            np.median(final) < goal,
        )
        return np.stack([relative(torch.cat([h.loss for h in histories]), steps) for histories in zip(*spells)])

    for title, learn, schedule, goal, options in [
        ("By stiffness", "stiffness", FALLING, 1e-3, {}),
        ("By stiffness with Adam", "stiffness", ADAM, 1e-3, {"base": torch.optim.Adam, "eps": 1e-12}),
        ("By rest length", "rest_length", STEADY, 1e-8, {}),
    ]:
        curves = {}
        for n in sizes:
            members = [study.springs(seed, learn, nodes=n) for seed in seeds]
            curves[f"{n} nodes"] = trial(f"{title}, {n:,} nodes", members, schedule, goal, options)
        result.curves(title, curves)

    members = [study.springs(seed, "rest_length") for seed in seeds]
    for net, _, _ in members:
        net.freeze(net.graph.find_edges([*net.sources, *net.targets]))
    frozen = trial("By rest length with the terminals' springs frozen (not in the paper)", members, STEADY, 1e-2, {})
    result.curves("Frozen terminals", {"all springs learn": curves[f"{sizes[0]} nodes"], "terminals frozen": frozen})
    return result
