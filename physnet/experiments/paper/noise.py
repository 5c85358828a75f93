"""Measurement noise against the nudge, and drift against the learning rate."""

from typing import Any

import numpy as np

from physnet.experiments.frame import Keywords
from physnet.experiments.paper.study import Result, Study, spread
from physnet.kernels.lanes import Floats


def run(study: Study) -> Result:
    result = Result(2)
    steps = study.sized(5000, 100)

    def plateau(name: str, values: list[float], **fixed: Any) -> Floats:
        """The mean of the last tenth of training, for each task and each value of `name`."""
        seeds = study.repeats(8)
        members = [study.flow(seed) for seed in seeds for _ in values]
        options: Keywords = fixed | {name: values * len(seeds)}
        ratios = study.ratios(members, steps, **options)
        return ratios[:, -steps // 10 :].mean(1).reshape(-1, len(values))

    etas = [1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 0.1, 0.3, 1.0]
    noisy = {
        f"noise {noise:g}": plateau("eta", etas, lr=0.2, noise=noise)
        for noise in (0.0, 1e-5, 1e-4, 1e-3)
    }
    result.panel("Measurement noise", etas, noisy, "nudge", "final error / first error", "log-log")
    small = noisy["noise 0.001"][:, etas.index(1e-3)]
    large = noisy["noise 0.001"][:, etas.index(0.1)]
    result.claim(
        "Noise spoils learning at small nudges, and a larger nudge restores it.",
        f"At a noise of 1e-3: {spread(small)} with a nudge of 1e-3, and {spread(large)} with 0.1.",
        np.median(large / small) < 0.5,
    )

    drifts = [1e-4, 3e-4, 1e-3, 2e-3, 3e-3, 1e-2, 2e-2, 3e-2]
    drifting = {f"rate {lr}": plateau("drift", drifts, lr=lr) for lr in (0.2, 0.4)}
    result.panel("Drift", drifts, drifting, "drift", "final error / first error", "log-log")
    slow, fast = drifting.values()
    result.claim(
        "Drift impedes learning.",
        f"At a rate of 0.2: {spread(slow[:, 0])} with a drift of 1e-4, "
        f"and {spread(slow[:, -1])} with 0.03.",
        np.median(slow[:, -1] / slow[:, 0]) > 2,
    )
    result.claim(
        "At any drift, a rate of 0.4 does better than 0.2.",
        f"The error at 0.4 is {spread(fast / slow, '.2f')} of that at 0.2.",
        (np.median(fast / slow, axis=0) < 1).all(),
    )
    return result
