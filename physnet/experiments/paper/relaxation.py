"""The slowest relaxation time against size."""

import numpy as np

from physnet.analysis import relaxation_time
from physnet.experiments.paper.study import Result, Study, spread


def run(study: Study) -> Result:
    result = Result(1)
    sizes = study.sized([64, 128, 256, 512, 1024, 2048], [64, 128])
    seeds = study.repeats(5)
    sides = np.sqrt(sizes)
    times = {
        "flow": [[relaxation_time(study.flow(seed, nodes=n).net) for n in sizes] for seed in seeds],
        "springs": [
            [relaxation_time(study.springs(seed, "stiffness", nodes=n).net) for n in sizes]
            for seed in seeds
        ],
    }
    result.panel(
        "Relaxation, with 10 sources held", sizes, times, "nodes", "slowest time", "log-log"
    )
    for physics, values in times.items():
        exponents = np.polyfit(np.log(sides), np.log(values).T, 1)[0]
        result.claim(
            f"The relaxation time grows faster than linearly with the network's side ({physics}).",
            f"The exponent is {spread(exponents, '.2f')}.",
            np.median(exponents) > 1,
        )
    return result
