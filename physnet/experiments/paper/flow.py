"""Flow training: decay, network size and starting conductances."""

import numpy as np

from physnet.experiments.paper.study import (
    FLOW_RATE,
    Result,
    Source,
    Study,
    quartiles,
    relative,
    spread,
)
from physnet.kernels.lanes import Floats

BRISK_RATE = 2.0
PRINTED_RATE = 5e-4
# The claims about size are judged with the paper's distribution of targets, and again with ours.
DISTRIBUTIONS: dict[str, Source] = {"narrow": "ours", "paper": "paper"}


def run(study: Study) -> Result:
    result = Result(3, 2)
    rng = np.random.default_rng(study.seed)
    steps = study.sized(10_000, 200)
    brisk = _decay(study, result)
    _sizes(study, result, steps, rng)
    gentle = _starting_conductances(study, result, steps, rng)
    _learning_rates(study, result, gentle, brisk[:, :steps])
    return result


def _decay(study: Study, result: Result) -> Floats:
    """Returns each task's error at each step, over its first."""
    seeds = study.repeats()
    steps = study.sized(50_000, 500)
    histories = study.train([study.flow(seed) for seed in seeds], steps, BRISK_RATE)
    error = np.stack([relative(history.loss, steps) for history in histories])
    update = np.stack([relative(history.update, steps) for history in histories])
    result.curves(
        "Decay, narrow targets",
        {"error": error, "size of the update": update},
        "value / first value",
    )
    result.claim(
        "The error and the update decay by many orders of magnitude, to machine precision.",
        f"After {steps:,} steps at a rate of {BRISK_RATE:g}, "
        f"the error ratio is {spread(error[:, -1])} "
        f"and the update's {spread(update[:, -1])}; "
        f"{(error[:, -1] < 1e-20).sum()} of {len(seeds)} tasks pass 1e-20.",
        np.median(error[:, -1]) < 1e-20 and np.median(update[:, -1]) < 1e-8,
    )
    return error


def _sizes(study: Study, result: Result, steps: int, rng: np.random.Generator) -> None:
    sizes = study.sized([64, 128, 256, 512, 1024, 2048], [64, 128])
    moment = study.sized(1000, 100)

    def train(nodes: int, distribution: str, steps: int, lr: float) -> Floats:
        seeds = study.repeats()
        members = [study.flow(seed, nodes=nodes, distribution=distribution) for seed in seeds]
        return study.ratios(members, steps, lr)

    at_moment = {}
    for distribution, source in DISTRIBUTIONS.items():
        by_size = {f"{n} nodes": train(n, distribution, steps, BRISK_RATE) for n in sizes}
        result.curves(f"Sizes, {distribution} targets", by_size)
        finals = np.median([ratios[:, -1] for ratios in by_size.values()], axis=1)
        result.judge(
            f"Networks of every size cut their error a hundredfold or more ({distribution} "
            f"targets).",
            f"Median ratios after {steps:,} steps at a rate of {BRISK_RATE:g} "
            f"run from {finals.min():.1e} to {finals.max():.1e} over the sizes.",
            finals.max() < 1e-2,
            source,
        )
        errors = [train(n, distribution, moment + 1, FLOW_RATE)[:, -1] for n in sizes]
        at_moment[distribution] = np.stack(errors, 1)

    title = f"Error at step {moment:,}"
    result.panel(title, sizes, at_moment, "nodes", "error / first error", "log-log")
    for distribution, ratios in at_moment.items():
        resampled = [np.median(rng.choice(ratios, len(ratios)), axis=0) for _ in range(500)]
        medians = [np.median(ratios, axis=0), *resampled]
        exponent, *bootstrap = np.polyfit(np.log(sizes), np.log(medians).T, 1)[0]
        low, _, high = quartiles(bootstrap)
        result.judge(
            f"The error at step 1,000 grows with size as a power between 1 and 2 ({distribution} "
            f"targets).",
            f"The medians fit an exponent of {exponent:.2f} [{low:.2f}, {high:.2f} by bootstrap].",
            1 <= exponent <= 2,
            DISTRIBUTIONS[distribution],
        )


def _starting_conductances(
    study: Study, result: Result, steps: int, rng: np.random.Generator
) -> Floats:
    """Returns the curves of the uniform start."""
    curves = {}
    for width in (0.0, 0.25, 0.5):
        members = []
        for seed in study.repeats():
            start = rng.normal(1, width, study.graph(seed).num_edges).clip(min=1e-6)
            members.append(study.flow(seed, conductance=start))
        curves[f"sigma = {width}"] = study.ratios(members, steps, FLOW_RATE)
    result.curves("Starting conductances N(1, sigma²)", curves)
    uniform = curves["sigma = 0.0"][:, -1]
    random = curves["sigma = 0.5"][:, -1]
    result.claim(
        "Random starting conductances train like uniform ones (within a factor of 10).",
        f"Uniform: {spread(uniform)}; sigma = 0.5: {spread(random)}.",
        abs(np.median(np.log10(random / uniform))) < 1,
    )
    return curves["sigma = 0.0"]


def _learning_rates(study: Study, result: Result, gentle: Floats, brisk: Floats) -> None:
    """Set the paper's printed rate beside the curves of the two rates that are used here."""
    steps = gentle.shape[1]
    printed = study.ratios([study.flow(seed) for seed in study.repeats()], steps, PRINTED_RATE)
    curves = {PRINTED_RATE: printed, FLOW_RATE: gentle, BRISK_RATE: brisk}
    result.curves("Learning rate", {f"rate {lr:g}": ratios for lr, ratios in curves.items()})
    result.claim(
        "The printed learning rate, 5e-4, cuts the error by orders of magnitude.",
        f"After {steps:,} steps the ratio is {spread(printed[:, -1], '.2f')}.",
        np.median(printed[:, -1]) < 1e-2,
    )
