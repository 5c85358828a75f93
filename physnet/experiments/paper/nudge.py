"""The size of the nudge, in pipes and in springs."""

import numpy as np

from physnet.experiments.paper.study import (
    FLOW_RATE,
    SPRING_RATES,
    UNJOINED_RATE,
    Member,
    Result,
    Study,
    spread,
)
from physnet.kernels.lanes import Floats
from physnet.networks.base import working_copy

ETAS = [1e-3, 1e-2, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0]
WORST = 1e100  # Stands for a failed run's infinite error, so that ratios stay finite.
STRAIN = 0.2  # Large enough for springs to be clearly nonlinear.


def _finals(
    study: Study, result: Result, title: str, members: list[Member], steps: int, lr: float
) -> Floats:
    """Train a copy of each member at each nudge.

    Returns the last error ratios, `(members, nudges)`.
    """
    copies = [Member(working_copy(net), x, y) for net, x, y in members for _ in ETAS]
    ratios = study.ratios(copies, steps, lr, eta=ETAS * len(members))
    ratios = ratios.reshape(len(members), len(ETAS), steps)
    result.curves(title, {f"nudge {ETAS[i]:g}": ratios[:, i] for i in (0, 2, 5, 7)})
    final = ratios[:, :, -1]
    result.panel(
        f"After {steps:,} steps", ETAS, {"error": final}, "nudge", "error / first error", "log-log"
    )
    return final


def run(study: Study) -> Result:
    result = Result(2, 3)
    seeds = study.repeats()
    pipes = [study.flow(seed, 3) for seed in seeds]
    stiffening = [study.springs(seed, "stiffness", joined=False) for seed in study.repeats(10)]
    lengthening = [study.springs(seed, "rest_length", strain=STRAIN) for seed in seeds]
    finals = {
        "Flow": _finals(study, result, "Flow", pipes, study.sized(2000, 100), FLOW_RATE),
        "Springs": _finals(
            study, result, "Springs, by stiffness", stiffening, study.sized(3000, 4), UNJOINED_RATE
        ),
    }
    for physics, final in finals.items():
        gains = final[:, -1].clip(max=WORST) / final[:, 0].clip(max=WORST)
        result.claim(
            f"{physics}: a small nudge learns better than a nudge of 1 (by a factor of 2 or more).",
            f"{spread(final[:, 0])} at 1e-3, and {spread(final[:, -1])} at 1; "
            f"their ratio is {spread(gains, '.2g')}.",
            np.median(gains) >= 2,
        )
    decades = np.log10(finals["Springs"].clip(max=WORST))
    jumps = (np.diff(decades, axis=1).max(1) > 1).sum()
    result.claim(
        "Some spring networks worsen abruptly (tenfold between neighbouring nudges).",
        f"{jumps} of {len(stiffening)} do, by stiffness.",
        jumps > 0,
    )
    by_length = _finals(
        study,
        result,
        "Springs, by rest length",
        lengthening,
        study.sized(60, 4),
        SPRING_RATES["rest_length"],
    )
    result.claim(
        "Springs still learn (below 1e-2) with a nudge of 1.",
        f"{spread(by_length[:, -1])} by rest length, at strains up to {STRAIN:.0%}; "
        f"{spread(finals['Springs'][:, -1])} by stiffness.",
        np.median(by_length[:, -1]) < 1e-2,
    )
    return result
