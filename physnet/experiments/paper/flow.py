"""Flow training: decay, network size and starting conductances."""

import numpy as np

from physnet.experiments.paper.study import FLOW_RATE, Result, Study, quartiles, relative, spread

BRISK_RATE = 2.0


def run(study: Study) -> Result:
    result, seeds = Result(3, 2), study.repeats()
    steps = study.pick(50_000, 500)
    histories = study.train([study.flow(seed) for seed in seeds], steps, BRISK_RATE)
    error, update = (
        np.stack([relative(getattr(h, name), steps) for h in histories])
        for name in ("loss", "update")
    )
    result.curves(
        "Decay, narrow targets",
        {"error": error, "size of the update": update},
        "value / first value",
    )
    result.claim(
        "The error and the update decay by many orders of magnitude, to machine precision.",
        f"After {steps:,} steps at a rate of {BRISK_RATE:g}, the error ratio is {spread(error[:, -1])} "
        f"and the update's {spread(update[:, -1])}; "
        f"{(error[:, -1] < 1e-20).sum()} of {len(seeds)} tasks pass 1e-20.",
        np.median(error[:, -1]) < 1e-20 and np.median(update[:, -1]) < 1e-8,
    )

    sizes, steps = study.pick([64, 128, 256, 512, 1024, 2048], [64, 128]), study.pick(10_000, 200)
    moment, at_moment = study.pick(1000, 100), {}
    for distribution in ("narrow", "paper"):
        brisk, gentle = (
            {
                n: [study.flow(seed, nodes=n, distribution=distribution) for seed in seeds]
                for n in sizes
            }
            for _ in range(2)
        )
        by_size = {f"{n} nodes": study.ratios(brisk[n], steps, BRISK_RATE) for n in sizes}
        result.curves(f"Sizes, {distribution} targets", by_size)
        finals = np.median([ratios[:, -1] for ratios in by_size.values()], axis=1)
        result.claim(
            f"Networks of every size cut their error a hundredfold or more ({distribution} targets).",
            f"Median ratios after {steps:,} steps at a rate of {BRISK_RATE:g} run from {finals.min():.1e} "
            f"to {finals.max():.1e} over the sizes.",
            finals.max() < 1e-2,
        )
        at_moment[distribution] = np.stack(
            [study.ratios(gentle[n], moment + 1, FLOW_RATE)[:, -1] for n in sizes], 1
        )
    result.panel(
        f"Error at step {moment:,}", sizes, at_moment, "nodes", "error / first error", "log-log"
    )
    rng = np.random.default_rng(study.seed)
    for distribution, ratios in at_moment.items():
        resampled = [np.median(rng.choice(ratios, len(ratios)), axis=0) for _ in range(500)]
        exponent, *others = np.polyfit(
            np.log(sizes), np.log([np.median(ratios, axis=0), *resampled]).T, 1
        )[0]
        low, _, high = quartiles(others)
        result.claim(
            f"The error at step 1,000 grows with size as a power between 1 and 2 ({distribution} targets).",
            f"The medians fit an exponent of {exponent:.2f} [{low:.2f}, {high:.2f} by bootstrap].",
            1 <= exponent <= 2,
        )

    starts = {}
    for width in (0.0, 0.25, 0.5):
        draws = [rng.normal(1, width, study.graph(seed).num_edges).clip(min=1e-6) for seed in seeds]
        starts[f"sigma = {width}"] = study.ratios(
            [study.flow(s, conductance=k) for s, k in zip(seeds, draws)], steps, FLOW_RATE
        )
    result.curves("Starting conductances N(1, sigma²)", starts)
    uniform, _, random = (ratios[:, -1] for ratios in starts.values())
    result.claim(
        "Random starting conductances train like uniform ones (within a factor of 10).",
        f"Uniform: {spread(uniform)}; sigma = 0.5: {spread(random)}.",
        abs(np.median(np.log10(random / uniform))) < 1,
    )

    rates = {
        "rate 0.0005": study.ratios([study.flow(seed) for seed in seeds], steps, 5e-4),
        f"rate {FLOW_RATE:g}": starts["sigma = 0.0"],
        f"rate {BRISK_RATE:g}": error[:, :steps],
    }
    result.curves("Learning rate", rates)
    printed = rates["rate 0.0005"][:, -1]
    result.claim(
        "The printed learning rate, 5e-4, cuts the error by orders of magnitude.",
        f"After {steps:,} steps the ratio is {spread(printed, '.2f')}.",
        np.median(printed) < 1e-2,
    )
    return result
