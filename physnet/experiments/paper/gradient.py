"""Coupled learning against gradient descent."""

import numpy as np
import torch

from physnet.analysis import alignment, susceptibility
from physnet.experiments.paper.study import FLOW_RATE, SPRING_RATES, Member, Result, Study, spread
from physnet.kernels.lanes import Floats
from physnet.networks.base import working_copy
from physnet.optim import CoupledLearningOptimizer

ETAS = [1e-4, 1e-3, 1e-2, 0.1, 0.3, 1.0]
# The rule weighs the error by the targets' stiffness, so gradient descent needs a rate this much
# larger to match.
GRADIENT_GAIN = {"flow": 3.0, "springs": 2.0}
DIFFERENCE = 1e-3  # The step of the forward differences in the first author's later code.


def _along_training(study: Study, members: list[Member], stride: int, lr: float) -> Floats:
    """Alignment at the start, and after each of eight stages of `stride` steps."""
    cosines = [[alignment(*member) for member in members]]
    for _ in range(8):
        study.train(members, stride, lr)
        cosines.append([alignment(*member) for member in members])
    return np.transpose(cosines)


def _by_differences(member: Member) -> float:
    """The alignment with a gradient by forward differences, whose error is half a step times the
    cost's curvature.
    """
    net, x, y = member
    ((name, slopes),) = susceptibility(net, x).items()
    estimate = (net.solve(x).outputs - y) @ slopes + 0.5 * DIFFERENCE * slopes.square().sum(0)
    copy = working_copy(net)
    CoupledLearningOptimizer(copy, 1.0).backward(x, y)
    return torch.cosine_similarity(getattr(copy, name).grad, estimate, 0, 1e-300).item()


def run(study: Study) -> Result:
    result = Result(4, 2)
    _flow_in_training(study, result)
    _flow_at_the_start(study, result)
    _springs_in_training(study, result)
    _springs_at_the_start(study, result)
    return result


def _flow_in_training(study: Study, result: Result) -> None:
    seeds = study.repeats()
    steps = study.sized(4000, 160)
    rates = {"coupled": FLOW_RATE, "gradient": GRADIENT_GAIN["flow"] * FLOW_RATE}
    curves = {
        rule: study.ratios([study.flow(seed) for seed in seeds], steps, lr, rule=rule)
        for rule, lr in rates.items()
    }
    result.curves("Flow: training", curves)
    local, exact = (values[:, -1] for values in curves.values())
    result.claim(
        "In flow networks, coupled learning is as successful as gradient descent (within a "
        "factor of 3).",
        f"{spread(local)} against {spread(exact)}, "
        f"at rates of {rates['coupled']} and {rates['gradient']}.",
        np.median(local / exact) < 3,
    )
    cosines = _along_training(study, [study.flow(seed) for seed in seeds], steps // 8, FLOW_RATE)
    result.panel(
        "Flow: alignment in training",
        np.arange(9) * (steps // 8),
        {"10 targets": cosines},
        "step",
        "cosine",
        "lin-lin",
    )
    result.claim(
        "Their alignment stays high (above 0.8) in training.",
        f"{spread(cosines, '.3f')} over all times.",
        np.median(cosines, axis=0).min() > 0.8,
    )


def _flow_at_the_start(study: Study, result: Result) -> None:
    seeds = study.repeats()
    by_nudge = {}
    for targets in (1, 3, 10):
        members = [study.flow(seed, targets) for seed in seeds]
        rows = [[alignment(*member, eta=eta) for eta in ETAS] for member in members]
        by_nudge[f"{targets} targets"] = np.array(rows)
    result.panel("Flow: alignment by nudge", ETAS, by_nudge, "nudge", "cosine", "log-lin")
    ten = by_nudge["10 targets"]
    result.claim(
        "Alignment is near 1 (above 0.9) for small nudges, and falls as the nudge nears 1.",
        f"With 10 targets: {spread(ten[:, 1], '.3f')} at 1e-3, "
        f"and {spread(ten[:, -1], '.3f')} at 1.",
        np.median(ten[:, 1]) > max(0.9, np.median(ten[:, -1])),
    )

    counts = [1, 2, 3, 5, 10, 20]
    sizes = study.sized([512, 1024], [64])
    by_count = {}
    for n in sizes:
        rows = [[alignment(*study.flow(seed, t, nodes=n)) for t in counts] for seed in seeds]
        by_count[f"{n} nodes"] = np.array(rows)
    result.panel("Flow: alignment by targets", counts, by_count, "targets", "cosine", "lin-lin")
    one, many = by_count[f"{sizes[0]} nodes"][:, [0, -1]].T
    result.claim(
        "More targets lower the alignment slightly.",
        f"{spread(one, '.4f')} for one target, and {spread(many, '.3f')} for 20.",
        0.8 < np.median(many) < np.median(one),
    )


def _springs_in_training(study: Study, result: Result) -> None:
    seeds = study.repeats(10)
    sizes = study.sized([512, 1024], [64])
    steps = study.sized(80, 8)
    rate = SPRING_RATES["rest_length"]
    rates = {"coupled": rate, "gradient": GRADIENT_GAIN["springs"] * rate}
    curves = {
        rule: study.ratios([study.springs(s, "rest_length") for s in seeds], steps, lr, rule=rule)
        for rule, lr in rates.items()
    }
    result.curves("Springs: training by rest length", curves)

    in_time = {}
    for learn, lr in SPRING_RATES.items():
        name = learn.replace("_", " ")
        groups = {n: [study.springs(seed, learn, nodes=n) for seed in seeds] for n in sizes}
        before = [_by_differences(member) for member in groups[sizes[0]]]
        for n, members in groups.items():
            in_time[f"{name}, {n} nodes"] = _along_training(study, members, steps // 8, lr)
        after = [_by_differences(member) for member in groups[sizes[0]]]
        start, end = in_time[f"{name}, {sizes[0]} nodes"][:, [0, -1]].T
        measured = (
            f"{spread(start, '.3f')} at the start, and {spread(end, '.3f')} after {steps} steps."
        )
        result.claim(
            f"In springs that learn by {name}, the two are largely aligned (above 0.7).",
            measured,
            min(np.median(start), np.median(end)) > 0.7,
        )
        result.claim(
            f"That alignment falls in training (by 0.01 or more), by {name}.",
            f"{measured} Against forward differences: {spread(before, '.3f')}, "
            f"then {spread(after, '.3f')}.",
            np.median(start - end) >= 0.01,
        )
    result.panel(
        "Springs: alignment in training",
        np.arange(9) * (steps // 8),
        in_time,
        "step",
        "cosine",
        "lin-lin",
    )


def _springs_at_the_start(study: Study, result: Result) -> None:
    seeds = study.repeats(10)
    counts = [1, 2, 3, 5, 10]
    by_nudge = {}
    by_count = {}
    for learn in SPRING_RATES:
        members = [study.springs(seed, learn) for seed in seeds]
        name = learn.replace("_", " ")
        by_nudge[name] = [[alignment(*member, eta=eta) for eta in ETAS] for member in members]
        by_count[name] = [
            [alignment(*study.springs(seed, learn, count)) for count in counts] for seed in seeds
        ]
    result.panel("Springs: alignment by nudge", ETAS, by_nudge, "nudge", "cosine", "log-lin")
    result.panel("Springs: alignment by targets", counts, by_count, "targets", "cosine", "lin-lin")
