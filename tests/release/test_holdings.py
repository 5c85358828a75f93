"""What version 0.2 saved still opens, whole, and goes on as it did.

Never write these fixtures again.
"""

import json
import pickle
import shutil
from collections.abc import Mapping

import pytest
import torch

import physnet
from physnet.cli import main
from tests.helpers import ROOT, close, flat, load_pickle, run
from tests.release import holdings, pin_holdings

FOLDER = ROOT / "tests/fixtures/0.2.0"
RELEASE = json.loads((FOLDER / "release.json").read_text())
each_network = pytest.mark.parametrize("kind", RELEASE["networks"])
# These pickles are scikit-learn's too, and it warns of any other version.
pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")


def tolerance(net):
    return 1e-8 if next(net.parameters()).dtype == torch.float64 else 1e-5


def unpickled(name):
    return load_pickle(FOLDER / f"{name}-pickle.pt")


def assert_has(found, recorded, within=0.0, where="it"):
    """`found` has all that was `recorded`. It may have gained fields."""
    if isinstance(recorded, dict):
        for key in recorded:
            assert key in found, f"{where} has lost {key}"
            assert_has(found[key], recorded[key], within, f"{where}.{key}")
    elif isinstance(recorded, list):
        for place, pair in enumerate(zip(found, recorded, strict=True)):
            assert_has(*pair, within, f"{where}[{place}]")
    elif isinstance(recorded, float):
        assert found == pytest.approx(recorded, abs=within, rel=0, nan_ok=True), where
    else:
        assert found == recorded, where


def attributes(root):
    """Each class of physnet's that `root` leads to, with each attribute that it has there."""
    found = set()
    seen = {}
    pending = [root]
    while pending:
        value = pending.pop()
        if id(value) in seen:
            continue
        seen[id(value)] = value
        own = {} if isinstance(value, type) else getattr(value, "__dict__", {})
        if any(cls.__module__.startswith("physnet") for cls in type(value).__mro__):
            found |= {(type(value), name) for name in ("", *own)}
            pending += own.values()
        if isinstance(value, Mapping):
            pending += value.values()
        elif isinstance(value, list | tuple):
            pending += value
        elif isinstance(value, torch.nn.Module):
            pending += value.children()
    return found


def assert_like_new(old, new):
    """So an attribute that is added or renamed must be supplied to old pickles as they open."""
    assert attributes(pickle.loads(pickle.dumps(new))) - attributes(old) == set()


@each_network
def test_a_saved_network_is_whole_and_trains_on(kind):
    expected = RELEASE["networks"][kind]
    net = physnet.load(FOLDER / f"{kind}-network.pt", energies=holdings.FUNCTIONS.get(kind, ()))
    x, y = holdings.examples(net)
    assert_has(holdings.settings(net), expected["settings"])
    assert_has(holdings.public(net.solve(x)), expected["equilibrium"], tolerance(net))
    physnet.train(net, x, y, steps=3, lr=0.02)
    close(flat(net), expected["trained"], tolerance(net))


@each_network
def test_state_dicts_resume(kind):
    net, optimizer = holdings.start(kind, seed=99)
    for part, state in zip(
        (net, optimizer), torch.load(FOLDER / f"{kind}-states.pt", weights_only=True)
    ):
        part.load_state_dict(state)
    run(optimizer, *holdings.examples(net))
    close(flat(net), RELEASE["networks"][kind]["resumed"], tolerance(net))


@each_network
def test_a_pickled_network_is_whole_and_resumes_with_its_optimizer(kind, tmp_path):
    expected = RELEASE["networks"][kind]
    net, optimizer, equilibrium = unpickled(kind)
    x, y = holdings.examples(net)
    new = holdings.midway(kind)
    assert_like_new([net, optimizer, equilibrium], [*new, new[0].solve(x)])
    assert_has(holdings.settings(net), expected["settings"])
    assert_has(holdings.public(equilibrium), expected["equilibrium"])
    assert len(net.rule.warm) == len(new[0].rule.warm)

    again, its_optimizer = pickle.loads(pickle.dumps([net, optimizer]))
    run(optimizer, x, y)
    for _ in range(3):  # The rule that came with the network acts through autograd too.
        its_optimizer.zero_grad()
        (0.5 * (again(x) - y).square().sum(-1).mean()).backward()
        its_optimizer.step()
    for resumed in net, again:
        close(flat(resumed), expected["resumed"], tolerance(net))

    physnet.save(net, tmp_path / "net.pt")
    saved = physnet.load(tmp_path / "net.pt", energies=holdings.FUNCTIONS.get(kind, ()))
    close(saved(x), net(x), tolerance(net))


@each_network
def test_a_pickled_network_trains_alone(kind):
    net, _, _ = unpickled(kind)
    physnet.train(net, *holdings.examples(net), steps=3, lr=0.02)
    close(flat(net), RELEASE["networks"][kind]["trained"], tolerance(net))


def test_a_pickled_hybrid_model_resumes_with_its_schedule():
    parts = unpickled("hybrid")
    assert_like_new(parts, holdings.hybrid())
    holdings.follow(*parts)
    close(flat(parts[0]), RELEASE["hybrid"], 1e-8)


@pytest.mark.filterwarnings("ignore:Members", "ignore:.*outside its floor")
def test_every_other_pickled_object_is_whole_and_works():
    held = unpickled("others")
    new = holdings.others()
    for name in held:
        assert_like_new(held[name], new[name])
    assert_has(holdings.public(held), RELEASE["others"])
    assert_has(holdings.public(holdings.uses(held)), RELEASE["uses"], 1e-8)
    assert len(held["history"]) == 3
    assert "residual" in str(held["calibration"])


@pytest.mark.parametrize("model", RELEASE["checkpoints"])
def test_an_interrupted_run_resumes(model, small_mnist, tmp_path):
    shutil.copy(FOLDER / f"{model}-checkpoint.pt", tmp_path / "checkpoint.pt")
    assert main(["mnist", "--resume", str(tmp_path), "--data", str(small_mnist)]) == 0
    close(
        pin_holdings.answers(tmp_path),
        RELEASE["checkpoints"][model],
        1e-7 if model == "flow" else 1e-4,
    )


@pytest.mark.parametrize("name", RELEASE["courses"])
def test_a_recorded_course_is_shown_and_can_be_taken_up(name, tmp_path):
    pytest.importorskip("plotly")
    folder = FOLDER / f"{name}-run"
    assert pin_holdings.slider(folder) == RELEASE["courses"][name]
    assert main(["show", str(folder), "--out", str(tmp_path / "page.html")]) == 0
    assert (tmp_path / "page.html").stat().st_size

    course = torch.load(folder / "course.pt", weights_only=True)
    net = physnet.load(folder / "network.pt")
    trained = net(course["x"]).detach()
    net.load_state_dict(course["snapshots"][0], strict=False)
    history = physnet.train(net, course["x"], trained, steps=20, lr=0.01, base=torch.optim.Adam)
    assert history.loss[-1] < history.loss[0]
