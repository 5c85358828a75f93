"""Springs that learn by stiffness and by rest length."""

import numpy as np

from physnet.experiments.paper.study import SMALLEST, SPRING_RATES, Member, Result, Study, spread


def run(study: Study) -> Result:
    result, sizes = Result(3), study.pick([512, 1024], [64])
    for learn, steps, goal in [
        ("stiffness", study.pick(4000, 30), 1e-3),
        ("rest_length", study.pick(200, 30), 1e-8),
    ]:
        name, curves = learn.replace("_", " "), {}
        for n in sizes:
            members = [study.springs(seed, learn, nodes=n) for seed in study.repeats(10)]
            curves[f"{n} nodes"], final = _train(study, members, steps, SPRING_RATES[learn])
            result.record(f"By {name}, evaluated from a cold start", f"{n} nodes", [steps], final[:, None])
            result.claim(
                f"Learning by {name} cuts the error by orders of magnitude (below {goal:.0e}) at {n:,} nodes.",
                f"{spread(final)} after {steps:,} steps at a rate of {SPRING_RATES[learn]:g}.",
                np.median(final) < goal,
            )
        result.curves(f"By {name}", curves)

    members = [study.springs(seed, "rest_length") for seed in study.repeats(10)]
    for net, _, _ in members:
        net.freeze(net.graph.find_edges([*net.sources, *net.targets]))
    frozen, final = _train(study, members, steps, SPRING_RATES["rest_length"])
    result.curves("By rest length", {"all springs learn": curves[f"{sizes[0]} nodes"], "terminals frozen": frozen})
    result.claim(
        "Not in the paper: rest lengths still learn (below 1e-2) if the source and target springs are frozen.",
        f"{spread(final)} after {steps} steps.",
        np.median(final) < 1e-2,
    )
    return result


def _train(study: Study, members: list[Member], steps: int, lr: float) -> tuple[np.ndarray, np.ndarray]:
    """The training curves, and the final ratio as a fresh evaluation sees it."""
    first = np.array([member.error() for member in members])
    curves = study.ratios(members, steps, lr)
    return curves, (np.array([member.error() for member in members]) / first).clip(min=SMALLEST)
