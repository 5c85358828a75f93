"""Beyond the paper: a twin of a real transistor machine, scored on recordings that its fit did not see."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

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

FITTED_PERIODS = (
    25,
    398,
    6310,
)  # With the first recording of series I, the nearest to these are fitted.
SPREADS, NOISE = {"threshold": 0.1, "strength": 2e-4}, 2e-3
FIT: dict[str, Any] = {
    "stride": 100,
    "output_weight": 70.0,
    "outlier": 0.2,
}  # Chosen on the fitted runs.
RAIL = 0.45  # Volts: the most that the machine's clamp can give.


def run(study: Study) -> Result:
    files, result, net = read_all(study.data), Result(3, 2), ideal()
    runs = {each.name: each.training for each in files if each.training}
    chosen = {
        min(runs, key=lambda name: abs(np.log(runs[name].repeat / period)))
        for period in FITTED_PERIODS
    }  # type: ignore[operator]
    chosen |= {each.name for each in [each for each in files if not each.training][:1]}
    fitted, unseen = (
        [each for each in files if (each.name in chosen) == side] for side in (True, False)
    )
    print(f"Fitted: {', '.join(sorted(chosen))}. Scored: {len(unseen)} others.")

    gates, nodes = stacked(fitted)
    inner, known = np.where(np.isin(range(16), INNER), nodes, np.nan), {"gate": gates}
    calibrate(
        net, nodes[:, SOURCES], inner, fit=list(SPREADS), known=known, spread=SPREADS, noise=NOISE
    )
    _score_nodes(result, {"ideal": ideal(), "twin": net}, unseen)

    net = _with_real_sources(net, [each for each in fitted if each.training])
    training, held_out = (
        [_first(study, each.training) for each in side if each.training]
        for side in (fitted, unseen)
    )
    nominal = Machine(None, 2 * GAIN * files[0].eta, files[0].eta)
    flaws = ["bias.gate", "clamp_offset", "lr", "eta"]
    fit = calibrate_hardware(
        net,
        list(map(_thinned, training)),
        fit=flaws,
        lr=nominal.lr,
        eta=nominal.eta,
        **FIT,
        evaluations=study.pick(30, 1),
    )
    print(f"{fit}\nThe rate is {fit.lr:.3g}, and the nudge {fit.eta:.3g}.")
    machine = Machine(fit.hardware, fit.lr, fit.eta)
    _score_training(
        result, net, machine, nominal, sorted(held_out, key=lambda each: each.repeat or 0)
    )
    return result


def _with_real_sources(grid: CircuitNetwork, files: Sequence[Any]) -> CircuitNetwork:
    """Fit the sources' resistances, and take the gates' limits from where they come to rest."""
    gates, nodes = stacked(files)
    net, examples = fed(grid), files[0].training.x
    shown = np.linalg.norm(nodes[:, None, SOURCES] - examples, axis=2).argmin(1)
    readings = np.pad(nodes, [(0, 0), (0, len(SOURCES))], constant_values=np.nan)
    calibrate(net, examples[shown], readings, fit="conductance", known={"gate": gates})
    net.bounds["gate"] = float(np.median(gates[gates < 1.15])), float(np.median(gates[gates > 4.7]))
    return net


def _snapshots(recording: Any, kept: Any) -> Recording:
    gates = {"gate": recording.parameters["gate"][kept]}
    return recording._replace(
        steps=recording.steps[kept], parameters=gates, outputs=recording.outputs[kept]
    )


def _first(study: Study, recording: Any) -> Recording:
    """A quick study keeps only the start of each run."""
    return _snapshots(recording, slice(study.pick(None, 12)))


def _thinned(recording: Recording) -> Recording:
    """Every fifth pair of snapshots, since each costs time. A pair has one after each example."""
    return _snapshots(recording, np.arange(len(recording.steps)) // 2 % 5 == 0)


def node_voltages(net: CircuitNetwork, files: Sequence[Measured]) -> tuple[Floats, Floats]:
    """Measured, and predicted from the measured gates and sources, at the ten nodes that are no source."""
    gates, nodes = stacked(files)
    with net.assuming({"gate": torch.from_numpy(gates)}):
        found = net.settle(torch.from_numpy(nodes[:, SOURCES])).equilibrium().nodes
    return nodes[:, INNER], found[:, INNER].numpy()


def _score_nodes(
    result: Result, nets: dict[str, CircuitNetwork], files: Sequence[Measured]
) -> None:
    ax, misses = result.axes.pop(0), {}
    for name, net in nets.items():
        measured, predicted = node_voltages(net, files)
        misses[name] = 1e3 * rms(predicted - measured)
        ax.plot(
            measured[::3].ravel(),
            1e3 * (predicted - measured)[::3].ravel(),
            ".",
            markersize=1.5,
            label=name,
        )
        result.record("Nodes: rms miss in mV", name, [0], [[misses[name]]])
    ax.set(xlabel="measured node (V)", ylabel="predicted less measured (mV)")
    ax.legend(frameon=False, fontsize=8, markerscale=6)
    measure = f"{misses['twin']:.2f} mV on {len(files)} recordings; ideal: {misses['ideal']:.2f}."
    result.claim("The twin predicts node voltages to 2.3 mV rms.", measure, misses["twin"] <= 2.3)


def _late_error(recording: Recording, outputs: Any) -> float:
    """The mean squared error over both examples, at the snapshots in the last quarter of the run."""
    late = recording.steps >= 0.75 * recording.steps[-1]
    return float(np.nanmean(np.square(np.asarray(outputs)[late] - np.asarray(recording.y))))


def _predict(
    net: CircuitNetwork, recording: Recording, machine: Machine, rule: str | Rule
) -> tuple[Floats, float]:
    """The gates at each snapshot, with every step taken, and the late error."""
    recording = checked(net, recording)
    courses = replay(net, recording, [machine], rule)
    return courses["gate"][0].numpy(), _late_error(
        recording, outputs_along(net, recording.x, courses)[0]
    )


def _score_training(
    result: Result, net: CircuitNetwork, machine: Machine, nominal: Machine, runs: list[Recording]
) -> None:
    models = {
        "twin": (net, machine, "coupled"),
        "ideal": (ideal(), nominal, "coupled"),
        # At an error of `scale`, overclamping takes about as long a step as the usual rule.
        "twin, overclamped": (net, machine, Overclamp(rail=RAIL, scale=RAIL / 10)),
    }
    found = {
        name: [_predict(model, run, *rest) for run in runs]
        for name, (model, *rest) in models.items()
    }  # type: ignore[arg-type]
    periods, gates = [run.repeat for run in runs], [run.parameters["gate"] for run in runs]
    misses = {
        name: [rms(got[0] - real) for got, real in zip(found[name], gates)]
        for name in ("twin", "ideal")
    }
    errors = {name: np.array([error for _, error in each]) for name, each in found.items()}
    errors["measured"] = np.array([_late_error(run, run.outputs) for run in runs])

    shown = len(runs) // 2
    for title, course in ("Measured", gates[shown]), ("Twin", found["twin"][shown][0]):
        (ax := result.axes.pop(0)).plot(runs[shown].steps, course, linewidth=0.8)
        ax.set(xlabel="step", ylabel="gate (V)", ylim=(0.8, 5.4))
        ax.set_title(f"{title}, at a period of {periods[shown]}", fontsize=10)
    (ax := result.axes.pop(0)).plot([1, 5.2], [1, 5.2], color="0.7")
    ax.plot(
        np.ravel([real[-1] for real in gates]), np.ravel([got[0][-1] for got in found["twin"]]), "."
    )
    ax.set(xlabel="measured last gate (V)", ylabel="predicted (V)")
    result.panel(
        "Gates",
        periods,
        {n: [v] for n, v in misses.items()},
        "period (steps)",
        "rms miss (V)",
        "log-lin",
    )
    late = {name: [values] for name, values in errors.items() if name != "ideal"}
    result.panel(
        "Late error", periods, late, "period (steps)", "mean squared error (V²)", "log-log"
    )

    result.claim(
        "It predicts the gates through a whole run to 0.5 V rms.",
        f"{spread(misses['twin'], '.2f')} V on {len(runs)} runs; ideal: {spread(misses['ideal'], '.2f')}.",
        np.median(misses["twin"]) <= 0.5,
    )
    ratios = errors["twin"] / errors["measured"]
    rise = {name: v[-1] / v[0] for name, v in errors.items() if v[0]}
    result.claim(
        "Its late error is within a factor of 3 at each period, and rises with the period.",
        f"{ratios.min():.2f} to {ratios.max():.2f} of the measured one. "
        f"It rises {rise['twin']:.0f} times, and the measured one {rise['measured']:.0f}.",
        ratios.min() >= 1 / 3 and ratios.max() <= 3 and rise["twin"] > 1,
    )
    gains = errors["twin"] / errors["twin, overclamped"]
    result.claim(
        "On the twin, overclamping lowers the error's floor.",
        f"By {gains[0]:.3g} times at a period of {periods[0]}; over all periods, by {spread(gains, '.3g')}.",
        gains[0] > 1,
    )
