"""The commands for circuits, materials and real machines."""

import numpy as np
import pytest
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import physnet
from physnet.experiments.machine.dynamics import frequency
from tests.cli.test_commands import command, summary


@pytest.mark.parametrize(
    ("words", "measure", "low", "high"),
    [
        ("xor --seed 100", "largest_error", 0, 0.01),
        ("regression", "mean_squared_error", 0, 1.7e-5),
        ("digits --steps 60", "test_accuracy", 0.8, 1),
    ],
)
def test_circuits_learn(words, measure, low, high, tmp_path):
    assert command(f"circuit {words} --out", tmp_path) == 0
    assert low <= summary(tmp_path)[measure] <= high
    assert {"gates.png", "learned.png", "network.cir", "network.pt"} <= {
        path.name for path in tmp_path.iterdir()
    }
    assert EventAccumulator(str(tmp_path)).Reload().Tags()["scalars"]


def test_a_material_learns_its_ratio_and_is_squeezed(tmp_path):
    assert command("material --nodes 64 --poisson -0.3 --out", tmp_path) == 0
    assert physnet.analysis.poisson_ratio(physnet.load(tmp_path / "network.pt")) == pytest.approx(
        -0.3, abs=0.002
    )
    assert summary(tmp_path)["aged_ratio"] < summary(tmp_path)["initial_ratio"]
    with Image.open(tmp_path / "squeeze.gif") as animation:
        assert animation.n_frames > 10


def test_the_twin_predicts_recordings_that_it_did_not_see(shared_data, tmp_path):
    pytest.importorskip("matio")
    assert (
        command("reproduce twin --quick --data", shared_data / "transistors", "--out", tmp_path)
        == 0
    )
    assert summary(tmp_path)["experiments"] == {}
    assert summary(tmp_path)["beyond_the_paper"]["twin"]["claims"][0]["agrees"]


def test_training_time_and_oscillation_follow_their_laws(tmp_path):
    assert command("reproduce dynamics --quick --out", tmp_path) == 0
    claims = summary(tmp_path)["beyond_the_paper"]["dynamics"]["claims"]
    assert [claim["agrees"] for claim in claims] == [True] * 3, claims
    assert float(claims[2]["measured"].split()[3]) == pytest.approx(0.5, abs=0.1)


def test_only_an_error_that_rings_has_a_frequency():
    """That is how the task for the exponent is chosen: by each curve alone, whatever exponent it
    gives.
    """
    time = np.linspace(0, 10, 2001)
    assert frequency(time, np.exp(-time) * (1.01 + np.cos(2 * np.pi * 4 * time))) == pytest.approx(
        4
    )
    assert np.isnan(frequency(time, 1.01 + np.cos(2 * np.pi * 0.5 * time)))  # Five dips.
    assert np.isnan(frequency(time, 1.01 + np.cos(time**2)))  # Sixteen, ever closer.


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("material --poisson 3", "--poisson"),
        ("circuit --steps 0", "--steps"),
        ("reproduce twin", "needs --data"),
    ],
)
def test_bad_flags_write_nothing(words, message, tmp_path, capsys):
    assert command(f"{words} --out", tmp_path / "out") != 0
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
