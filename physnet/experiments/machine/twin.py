"""Beyond the paper: a twin of a real transistor machine, scored on recordings that its fit did not
see.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike

from physnet.experiments.frame import Keywords
from physnet.experiments.machine.recordings import (
    GAIN,
    INNER,
    SOURCES,
    Measured,
    fed,
    ideal,
    read_all,
    stacked,
)
from physnet.experiments.paper.study import Result, Study, spread
from physnet.kernels.lanes import Floats
from physnet.networks.circuit import CircuitNetwork
from physnet.rules.base import Rule
from physnet.rules.local import Overclamp
from physnet.twin.fitting import rms
from physnet.twin.flaws import calibrate_hardware
from physnet.twin.nodes import calibrate
from physnet.twin.replay import Machine, Recording, checked, outputs_along, replay

# With the first recording of series I, the nearest to these are fitted.
FITTED_PERIODS = (
    25,
    398,
    6310,
)
SPREADS = {"threshold": 0.1, "strength": 2e-4}
NOISE = 2e-3
# Chosen on the fitted runs.
FIT: Keywords = {
    "stride": 100,
    "output_weight": 70.0,
    "outlier": 0.2,
}
RAIL = 0.45  # Volts: the most that the machine's clamp can give.


def run(study: Study) -> Result:
    files = read_all(study.data)
    result = Result(3, 2)
    chosen = _names_to_fit(files)
    fitted = [each for each in files if each.name in chosen]
    unseen = [each for each in files if each.name not in chosen]
    print(f"Fitted: {', '.join(sorted(chosen))}. Scored: {len(unseen)} others.")

    net = ideal()
    gates, nodes = stacked(fitted)
    inner = np.where(np.isin(range(16), INNER), nodes, np.nan)
    calibrate(
        net,
        nodes[:, SOURCES],
        inner,
        fit=list(SPREADS),
        known={"gate": gates},
        spread=SPREADS,
        noise=NOISE,
    )
    _score_nodes(result, {"ideal": ideal(), "twin": net}, unseen)

    net = _with_real_sources(net, [each for each in fitted if each.training])
    nominal = Machine(None, 2 * GAIN * files[0].eta, files[0].eta)
    fit = calibrate_hardware(
        net,
        [_thinned(_first(study, recording)) for recording in _recordings(fitted)],
        fit=["bias.gate", "clamp_offset", "lr", "eta"],
        lr=nominal.lr,
        eta=nominal.eta,
        evaluations=study.sized(30, 1),
        **FIT,
    )
    print(f"{fit}\nThe rate is {fit.lr:.3g}, and the nudge {fit.eta:.3g}.")
    held_out = [_first(study, recording) for recording in _recordings(unseen)]
    held_out.sort(key=_period)
    _score_training(result, net, Machine(fit.hardware, fit.lr, fit.eta), nominal, held_out)
    return result


def _recordings(files: Sequence[Measured]) -> list[Recording]:
    return [each.training for each in files if each.training]


def _period(recording: Recording) -> int:
    """The number of steps for which each example was shown."""
    return recording.repeat or 0


def _names_to_fit(files: Sequence[Measured]) -> set[str]:
    """The first file of series I, and the runs whose periods are nearest to `FITTED_PERIODS`."""
    names = [each.name for each in files if each.training]
    periods = np.array([_period(recording) for recording in _recordings(files)])
    nearest = [names[np.abs(np.log(periods / wanted)).argmin()] for wanted in FITTED_PERIODS]
    series_i = [each.name for each in files if not each.training]
    return {*nearest, *series_i[:1]}


def _with_real_sources(grid: CircuitNetwork, files: Sequence[Measured]) -> CircuitNetwork:
    """Fit the sources' resistances, and take the gates' limits from where they come to rest."""
    gates, nodes = stacked(files)
    net = fed(grid)
    examples = _recordings(files)[0].x
    shown = np.linalg.norm(nodes[:, None, SOURCES] - examples, axis=2).argmin(1)
    readings = np.pad(nodes, [(0, 0), (0, len(SOURCES))], constant_values=np.nan)
    calibrate(net, examples[shown], readings, fit="conductance", known={"gate": gates})
    floor = float(np.median(gates[gates < 1.15]))
    ceiling = float(np.median(gates[gates > 4.7]))
    net.bounds["gate"] = (floor, ceiling)
    return net


def _snapshots(recording: Recording, kept: slice | np.ndarray) -> Recording:
    gates = {"gate": recording.parameters["gate"][kept]}
    return recording._replace(
        steps=recording.steps[kept], parameters=gates, outputs=recording.outputs[kept]
    )


def _first(study: Study, recording: Recording) -> Recording:
    """A quick study keeps only the start of each run."""
    return _snapshots(recording, slice(study.sized(None, 12)))


def _thinned(recording: Recording) -> Recording:
    """Every fifth pair of snapshots, since each costs time. A pair has one after each example."""
    return _snapshots(recording, np.arange(len(recording.steps)) // 2 % 5 == 0)


def node_voltages(net: CircuitNetwork, files: Sequence[Measured]) -> tuple[Floats, Floats]:
    """Measured, and predicted from the measured gates and sources, at the ten nodes that are no
    source.
    """
    gates, nodes = stacked(files)
    with net.assuming({"gate": torch.from_numpy(gates)}):
        found = net.settle(torch.from_numpy(nodes[:, SOURCES])).equilibrium().nodes
    return nodes[:, INNER], found[:, INNER].numpy()


def _score_nodes(
    result: Result, nets: dict[str, CircuitNetwork], files: Sequence[Measured]
) -> None:
    ax = result.axes.pop(0)
    misfits = {}
    for name, net in nets.items():
        measured, predicted = node_voltages(net, files)
        misfits[name] = 1e3 * rms(predicted - measured)
        ax.plot(
            measured[::3].ravel(),
            1e3 * (predicted - measured)[::3].ravel(),
            ".",
            markersize=1.5,
            label=name,
        )
        result.record("Nodes: rms miss in mV", name, [0], [[misfits[name]]])
    ax.set(xlabel="measured node (V)", ylabel="predicted less measured (mV)")
    ax.legend(frameon=False, fontsize=8, markerscale=6)
    measure = f"{misfits['twin']:.2f} mV on {len(files)} recordings; ideal: {misfits['ideal']:.2f}."
    result.check("The twin predicts node voltages to 2.3 mV rms.", measure, misfits["twin"] <= 2.3)


def _late_error(recording: Recording, outputs: ArrayLike) -> float:
    """The mean squared error over both examples, at the snapshots of the run's last quarter."""
    late = recording.steps >= 0.75 * recording.steps[-1]
    return float(np.nanmean(np.square(np.asarray(outputs)[late] - np.asarray(recording.y))))


def _predict(
    net: CircuitNetwork, recording: Recording, machine: Machine, rule: str | Rule
) -> tuple[Floats, float]:
    """The gates at each snapshot, with every step taken, and the late error."""
    recording = checked(net, recording)
    trajectories = replay(net, recording, [machine], rule)
    outputs = outputs_along(net, recording.x, trajectories)[0]
    return trajectories["gate"][0].numpy(), _late_error(recording, outputs)


def _score_training(
    result: Result, net: CircuitNetwork, machine: Machine, nominal: Machine, runs: list[Recording]
) -> None:
    # At an error of `scale`, overclamping takes about as long a step as the usual rule.
    overclamp = Overclamp(rail=RAIL, scale=RAIL / 10)
    ideal_net = ideal()
    found = {
        "twin": [_predict(net, run, machine, "coupled") for run in runs],
        "ideal": [_predict(ideal_net, run, nominal, "coupled") for run in runs],
        "twin, overclamped": [_predict(net, run, machine, overclamp) for run in runs],
    }
    periods = [_period(run) for run in runs]
    gates = [run.parameters["gate"] for run in runs]
    misfits = {
        name: [rms(got[0] - real) for got, real in zip(found[name], gates)]
        for name in ("twin", "ideal")
    }
    errors = {name: np.array([error for _, error in each]) for name, each in found.items()}
    errors["measured"] = np.array([_late_error(run, run.outputs) for run in runs])

    _draw_gates(result, runs, [predicted for predicted, _ in found["twin"]])
    result.panel(
        "Gates",
        periods,
        {n: [v] for n, v in misfits.items()},
        "period (steps)",
        "rms miss (V)",
        "log-lin",
    )
    late = {name: [values] for name, values in errors.items() if name != "ideal"}
    result.panel(
        "Late error", periods, late, "period (steps)", "mean squared error (V²)", "log-log"
    )

    result.check(
        "It predicts the gates through a whole run to 0.5 V rms.",
        f"{spread(misfits['twin'], '.2f')} V on {len(runs)} runs; ideal: "
        f"{spread(misfits['ideal'], '.2f')}.",
        np.median(misfits["twin"]) <= 0.5,
    )
    ratios = errors["twin"] / errors["measured"]
    rise = {name: v[-1] / v[0] for name, v in errors.items() if v[0]}
    result.check(
        "Its late error is within a factor of 3 at each period, and rises with the period.",
        f"{ratios.min():.2f} to {ratios.max():.2f} of the measured one. "
        f"It rises {rise['twin']:.0f} times, and the measured one {rise['measured']:.0f}.",
        ratios.min() >= 1 / 3 and ratios.max() <= 3 and rise["twin"] > 1,
    )
    gains = errors["twin"] / errors["twin, overclamped"]
    result.check(
        "On the twin, overclamping lowers the error's floor.",
        f"By {gains[0]:.3g} times at a period of {periods[0]}; over all periods, "
        f"by {spread(gains, '.3g')}.",
        gains[0] > 1,
    )


def _draw_gates(result: Result, runs: list[Recording], predicted: list[Floats]) -> None:
    """Three panels: the middle run as measured and as predicted, and the last gates of all."""
    measured = [run.parameters["gate"] for run in runs]
    shown = len(runs) // 2
    for title, gates in {"Measured": measured, "Twin": predicted}.items():
        ax = result.axes.pop(0)
        ax.plot(runs[shown].steps, gates[shown], linewidth=0.8)
        ax.set(xlabel="step", ylabel="gate (V)", ylim=(0.8, 5.4))
        ax.set_title(f"{title}, at a period of {_period(runs[shown])}", fontsize=10)
    ax = result.axes.pop(0)
    ax.plot([1, 5.2], [1, 5.2], color="0.7")
    last_measured = np.ravel([gates[-1] for gates in measured])
    last_predicted = np.ravel([gates[-1] for gates in predicted])
    ax.plot(last_measured, last_predicted, ".")
    ax.set(xlabel="measured last gate (V)", ylabel="predicted (V)")
