"""The size of the nudge, in pipes and in springs."""

import numpy as np

from physnet.experiments.paper.study import FLOW_RATE, SPRING_RATES, Result, Study, spread

ETAS = [1e-3, 1e-2, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0]
STRAIN = 0.2  # Large enough for springs to be clearly nonlinear.


def run(study: Study) -> Result:
    result, seeds, finals = Result(2, 2), study.repeats(), {}
    for physics, steps, lr, make in [
        ("Flow", study.pick(2000, 100), FLOW_RATE, lambda seed: study.flow(seed, 3)),
        (
            "Springs",
            study.pick(60, 4),
            SPRING_RATES["rest_length"],
            lambda seed: study.springs(seed, "rest_length", strain=STRAIN),
        ),
    ]:
        members = [make(seed) for seed in seeds for _ in ETAS]
        ratios = study.ratios(members, steps, lr, eta=ETAS * len(seeds)).reshape(len(seeds), len(ETAS), steps)
        result.curves(f"{physics}: training", {f"nudge {ETAS[i]:g}": ratios[:, i] for i in (0, 2, 5, 7)})
        final = finals[physics] = ratios[:, :, -1]
        result.panel(
            f"{physics}: after {steps:,} steps", ETAS, {"error": final}, "nudge", "error / first error", "log-log"
        )
        result.claim(
            f"{physics}: a small nudge learns better than a nudge of 1 (by a factor of 2 or more).",
            f"{spread(final[:, 0])} at 1e-3, and {spread(final[:, -1])} at 1; "
            f"their ratio is {spread(final[:, -1] / final[:, 0], '.2g')}.",
            np.median(final[:, -1] / final[:, 0]) >= 2,
        )
    springs = np.log10(finals["Springs"].clip(max=1e300))
    jumps = (np.diff(springs, axis=1).max(1) > 1).sum()
    result.claim(
        "Some spring networks worsen abruptly (tenfold between neighbouring nudges).",
        f"{jumps} of {len(seeds)} do, at strains up to {STRAIN:.0%}.",
        jumps > 0,
    )
    result.claim(
        "Springs still learn (below 1e-2) with a nudge of 1.",
        f"{spread(finals['Springs'][:, -1])}.",
        np.median(springs[:, -1]) < -2,
    )
    return result
