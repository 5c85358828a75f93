"""Directed aging against coupled learning, on one source and one target that should move as much."""

import numpy as np
import torch

from physnet.datasets import spring_task
from physnet.experiments.paper.study import Member, Result, Study, spread
from physnet.networks.flow import FlowNetwork
from physnet.networks.spring import SpringNetwork

STRAIN = 0.02
WORKS = 0.1  # The error ratio below which a rule counts as working.
AGING_RATE, COUPLED_RATE = 2 / STRAIN**2, 4 / STRAIN**2


def _member(study: Study, seed: int, coordination: float | None) -> Member:
    """Springs of some coordination, or else pipes."""
    graph = study.graph(seed, study.pick(256, 64), coordination=coordination)
    sources, targets, _, _ = spring_task(graph, 1, 1, seed=seed)
    value = torch.full((1,), STRAIN, dtype=torch.float64, device=study.device)
    physics = FlowNetwork if coordination is None else SpringNetwork
    return Member(physics(graph, sources, targets, device=study.device), value, value)


def run(study: Study) -> Result:
    result, seeds, steps = Result(3), study.repeats(10), study.pick(1000, 10)
    systems = {"Barely rigid springs": 4.08, "Springs of coordination 6": 6.0, "Flow": None}
    for name, coordination in systems.items():
        curves = {
            rule: study.ratios([_member(study, seed, coordination) for seed in seeds], steps, lr, rule=rule)
            for rule, lr in {"aging": AGING_RATE, "coupled": COUPLED_RATE}.items()
        }
        result.curves(name, curves)
        aged, coupled = (values[:, -1] for values in curves.values())
        measured = f"Aging: {spread(aged)}; coupled learning: {spread(coupled)}."
        if coordination is not None and coordination < 4.5:
            result.claim(f"{name}: directed aging works (below {WORKS}).", measured, np.median(aged) < WORKS)
        else:
            result.claim(
                f"{name}: directed aging fails, and coupled learning succeeds.",
                measured,
                np.median(coupled) < WORKS < np.median(aged),
            )
    return result
