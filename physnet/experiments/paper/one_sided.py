"""The one-sided rule against the full one."""

import numpy as np

from physnet.analysis import alignment
from physnet.experiments.paper.study import FLOW_RATE, Result, Study, spread

RATES = {"coupled": FLOW_RATE, "sign_of_flow": 0.05, "one_sided": 0.05}


def run(study: Study) -> Result:
    result = Result(2)
    seeds = study.repeats()
    etas = [1e-4, 1e-3, 1e-2, 0.1, 0.3, 1.0]
    members = [study.flow(seed, 3) for seed in seeds]
    cosines = {
        rule: np.array([[alignment(*m, rule=rule, eta=eta) for eta in etas] for m in members])
        for rule in RATES
    }
    result.panel("Alignment with the gradient", etas, cosines, "nudge", "cosine", "log-lin")
    full = cosines["coupled"][:, etas.index(1e-3)]
    half = cosines["one_sided"][:, etas.index(1e-3)]
    result.claim(
        "The one-sided rule is less aligned with the gradient than the full one, "
        "but clearly aligned (above 0.3).",
        f"One-sided {spread(half, '.2f')}; full {spread(full, '.3f')}.",
        0.3 < np.median(half) < np.median(full),
    )

    steps = study.sized(3000, 50)
    curves = {
        rule: study.ratios([study.flow(seed, 3) for seed in seeds], steps, lr, rule=rule)
        for rule, lr in RATES.items()
    }
    result.curves("Training", curves)
    full = curves["coupled"][:, -1]
    half = curves["one_sided"][:, -1]
    result.claim(
        "The one-sided rule cuts the error at least tenfold.",
        f"{spread(half)} after {steps:,} steps.",
        np.median(half) < 0.1,
    )
    result.claim(
        "It often (on a third of tasks or more) ends higher than the full rule.",
        f"On {(half > full).sum()} of {len(seeds)} tasks; the full rule reaches {spread(full)}.",
        (half > full).mean() >= 1 / 3,
    )
    return result
