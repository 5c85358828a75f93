"""Springs that learn by stiffness and by rest length."""

from typing import NamedTuple

import numpy as np
import torch

from physnet.experiments.frame import Keywords
from physnet.experiments.paper.study import (
    SMALLEST,
    SPRING_RATES,
    UNJOINED_RATE,
    Member,
    Result,
    Source,
    Study,
    relative,
    spread,
)
from physnet.kernels.lanes import Floats
from physnet.networks.terminals import ends


class Method(NamedTuple):
    """A way to train springs, and the error ratio that it should get below."""

    title: str
    learn: str
    steps: int
    lr: float
    goal: float
    source: Source
    joined: bool = True  # Whether a spring joins each terminal's two nodes.
    adam: bool = False


BY_STIFFNESS = Method(
    "By stiffness",
    "stiffness",
    steps=3000,
    lr=UNJOINED_RATE,
    goal=1e-3,
    source="paper",
    joined=False,
)
WITH_ADAM = Method(
    "By stiffness with Adam", "stiffness", steps=1000, lr=0.02, goal=1e-3, source="ours", adam=True
)
BY_LENGTH = Method(
    "By rest length",
    "rest_length",
    steps=200,
    lr=SPRING_RATES["rest_length"],
    goal=1e-8,
    source="paper",
)
FROZEN = BY_LENGTH._replace(
    title="By rest length with the terminals' springs frozen (not in the paper)",
    goal=1e-2,
    source="ours",
)


def run(study: Study) -> Result:
    result = Result(2, 2)
    sizes = study.sized([512, 1024], [64])
    seeds = study.repeats(10)
    curves: dict[Method, dict[str, Floats]] = {}
    for method in (BY_STIFFNESS, WITH_ADAM, BY_LENGTH):
        curves[method] = {}
        for n in sizes:
            members = [
                study.springs(seed, method.learn, nodes=n, joined=method.joined) for seed in seeds
            ]
            title = f"{method.title}, {n:,} nodes"
            curves[method][f"{n} nodes"] = _train(study, result, title, members, method)
        result.curves(method.title, curves[method])

    members = [study.springs(seed, FROZEN.learn) for seed in seeds]
    for net, _, _ in members:
        pairs = [ends(terminal) for terminal in (*net.sources, *net.targets)]
        net.freeze(net.graph.find_edges(pairs))
    frozen = _train(study, result, FROZEN.title, members, FROZEN)
    unfrozen = curves[BY_LENGTH][f"{sizes[0]} nodes"]
    result.curves("Frozen terminals", {"all springs learn": unfrozen, "terminals frozen": frozen})
    return result


def _train(
    study: Study, result: Result, title: str, members: list[Member], method: Method
) -> Floats:
    """Train, and judge the final error as a fresh evaluation sees it.

    Returns the training curves.
    """
    steps = study.sized(method.steps, 20)
    options: Keywords = {"base": torch.optim.Adam, "eps": 1e-12} if method.adam else {}
    first = np.array([member.error() for member in members])
    histories = study.train(members, steps, method.lr, **options)
    last = np.array([member.error() for member in members])
    final = (last / first).clip(min=SMALLEST)
    result.record("Evaluated from a cold start", title, [steps], final[:, None])
    result.judge(
        f"{title}: the error falls by orders of magnitude (below {method.goal:.0e}).",
        f"{spread(final)} after {steps:,} steps at {method.lr:g}; "
        f"{(final < method.goal).sum()} of {len(final)} tasks pass.",
        np.median(final) < method.goal,
        method.source,
    )
    return np.stack([relative(history.loss, steps) for history in histories])
