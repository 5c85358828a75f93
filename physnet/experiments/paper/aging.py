"""Directed aging against coupled learning, on one source and one target that should move
as much.
"""

import numpy as np
import torch

from physnet.datasets import spring_task
from physnet.experiments.paper.study import Member, Result, Study, spread
from physnet.kernels.lanes import Floats
from physnet.networks.flow import FlowNetwork
from physnet.networks.spring import SpringNetwork

CYCLE = torch.linspace(-0.1, 0.1, 5, device="cpu").double()[:, None]
UNSEEN = torch.linspace(-0.075, 0.075, 4, device="cpu").double()[:, None]
BARELY_RIGID = 4.05  # A coordination.
WORKS = 0.1  # The error ratio below which a rule counts as working.
# What each rule changes in springs, and its rate, which is the same in pipes.
RULES = {"aging": ("rest_length", 1.0), "coupled": ("stiffness", 200.0)}


def _member(study: Study, seed: int, coordination: float | None, learn: str) -> Member:
    """Springs of some coordination, or else pipes, between terminals that no edge joins."""
    graph = study.graph(seed, study.sized(256, 64), coordination=coordination)
    cycle = CYCLE.to(study.device)
    task = spring_task(graph, 1, 1, seed=seed, joined=False)[:2]
    if coordination is None:
        return Member(FlowNetwork(graph, *task, device=study.device), cycle, cycle)
    return Member(SpringNetwork(graph, *task, learn=learn, device=study.device), cycle, cycle)


def _errors(members: list[Member]) -> Floats:
    """Each member's error at strains that it was not trained on."""
    return np.array([Member(net, UNSEEN.to(x), UNSEEN.to(x)).error() for net, x, _ in members])


def run(study: Study) -> Result:
    result = Result(3)
    seeds = study.repeats(10)
    steps = study.sized(1000, 10)
    systems = {"Barely rigid springs": BARELY_RIGID, "Springs of coordination 6": 6.0, "Flow": None}
    for name, coordination in systems.items():
        curves = {}
        finals = []
        for rule, (learn, rate) in RULES.items():
            members = [_member(study, seed, coordination, learn) for seed in seeds]
            first = _errors(members)
            curves[rule] = study.ratios(members, steps, rate, rule=rule)
            finals.append(_errors(members) / first)
            result.record("At other strains", f"{name}, {rule}", [steps], finals[-1][:, None])
        result.curves(name, curves)
        aged, coupled = finals
        measured = f"Aging: {spread(aged)}; coupled learning: {spread(coupled)}."
        if coordination == BARELY_RIGID:
            result.claim(
                f"{name}: directed aging works (below {WORKS}).", measured, np.median(aged) < WORKS
            )
        else:
            result.claim(
                f"{name}: directed aging fails, and coupled learning succeeds.",
                measured,
                np.median(coupled) < WORKS < np.median(aged),
            )
    return result
