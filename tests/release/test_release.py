"""Programs written for any release still run, and what version 0.1 saved still opens.

Never write these fixtures again.
"""

import json
import pkgutil

import pytest
import torch

import physnet
from tests.helpers import ROOT, close, flat, load_pickle, run, soft_pipe
from tests.release import pin

FOLDER = ROOT / "tests/fixtures/0.1.0"
RELEASE = json.loads((FOLDER / "release.json").read_text())
RELEASES = {
    file.parent.name: json.loads(file.read_text())
    for file in sorted(FOLDER.parent.glob("*/release.json"))
}
REQUIRED = "<class 'inspect._empty'>"
released_kinds = pytest.mark.parametrize("kind", RELEASE["expected"])


@released_kinds
def test_a_saved_network_trains_on_as_before(kind):
    net = physnet.load(FOLDER / f"{kind}-network.pt", energies=[soft_pipe] * (kind == "energy"))
    _, _, x, y = pin.start(kind)
    close(net(x), RELEASE["expected"][kind]["outputs"], 1e-10)
    physnet.train(net, x, y, steps=3, lr=0.02)
    close(flat(net), RELEASE["expected"][kind]["trained"], 1e-9)


@released_kinds
def test_state_dicts_resume_as_before(kind):
    net, optimizer, x, y = pin.start(kind, seed=99)
    for part, state in zip(
        (net, optimizer), torch.load(FOLDER / f"{kind}-states.pt", weights_only=True)
    ):
        part.load_state_dict(state)
    run(optimizer, x, y)
    close(flat(net), RELEASE["expected"][kind]["resumed"], 1e-9)


@released_kinds
def test_pickles_resume_as_before_and_can_be_saved_again(kind, tmp_path):
    model, optimizer, state = load_pickle(FOLDER / f"{kind}-pickle.pt")
    _, _, x, y = pin.start(kind)
    close(model(x), state.outputs, 1e-10)
    run(optimizer, x, y)
    close(flat(model), RELEASE["expected"][kind]["resumed"], 1e-9)
    physnet.save(model[1], tmp_path / "net.pt")
    again = physnet.load(tmp_path / "net.pt", energies=[soft_pipe] * (kind == "energy"))
    assert again.bounds == model[1].bounds
    close(again(x), model(x))
    assert set(vars(model[1])) == set(vars(again))


def test_pickled_histories_and_rules():
    history, *rules = torch.load(FOLDER / "others-pickle.pt", weights_only=False)
    assert (len(history), history.failure) == (3, None)
    for rule in rules:
        net, _, x, y = pin.start("flow")
        net.bounds["conductance"] = (0.25, 2.5)
        assert physnet.train(net, x, y, steps=2, lr=1.0, rule=rule).update.any()


@pytest.mark.parametrize(
    ("version", "name"), [(v, name) for v in RELEASES for name in RELEASES[v]["signatures"]]
)
def test_every_released_call_still_binds(version, name):
    old = RELEASES[version]["signatures"][name]
    new = pin.signature(pkgutil.resolve_name(name))
    positional = [argument for argument in old if argument[1].startswith("POSITIONAL")]
    assert [each[:2] for each in new[: len(positional)]] == [each[:2] for each in positional]
    # An argument that was required may have gained a default. Any other must keep its own.
    still_given = [[name, kind, REQUIRED] for name, kind, _ in new]
    assert [argument for argument in old if argument not in new + still_given] == []
    added = [
        argument for argument in new if argument not in old and not argument[1].startswith("VAR")
    ]
    assert [argument for argument in added if "inspect._empty" in argument[2]] == []


@pytest.mark.parametrize("version", RELEASES)
def test_every_released_flag_remains(version):
    now = pin.flags()
    for command, flags in RELEASES[version]["flags"].items():
        for flag, choices in flags.items():
            assert set(choices) <= set(now[command][flag])
