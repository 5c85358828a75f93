"""Records `holdings`, and the folders of some runs.

Run it once, with the release's physnet on the path:

    python -m tests.release.pin_holdings tests/fixtures/VERSION
"""

import contextlib
import copy
import json
import re
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import torch

import physnet
from physnet.cli import main
from tests.helpers import flat, randn, run, write_idx
from tests.release import holdings, pin

MODULES = [*pin.MODULES, ".elements", ".terminals", ".networks"]
CLASSIFIERS = {
    "flow": "--nodes 32 --components 4 --train-size 10",
    "layered": "--hidden 2 --batch-size 32 --gain 30",
    "convolutional": "--convolutions 2:7:7 --hidden 4 --batch-size 32",
}
COURSES = {
    "allostery": "allostery --nodes 24 --num-sources 2 --num-targets 1 --steps 20",
    "springs": "allostery --physics spring --nodes 24 --num-sources 1 --num-targets 1 --steps 20",
}


def documented_signatures():
    """The names that the release's manual has in code. Other methods are free to change."""
    pages = (Path(physnet.__file__).parents[1] / "docs").glob("*.md")
    code = " ".join(
        span
        for page in pages
        for span in re.findall(r"```.*?```|`.*?`", page.read_text(), re.DOTALL)
    )
    words = set(re.findall(r"\w+", code))
    callables = pin.public_callables(MODULES)
    return {
        name: pin.signature(function)
        for name, function in callables
        if name.rpartition(".")[2] in words
    }


def pin_network(kind, folder):
    net, optimizer = holdings.midway(kind)
    x, y = holdings.examples(net)
    physnet.save(net, folder / f"{kind}-network.pt")
    torch.save([net.state_dict(), optimizer.state_dict()], folder / f"{kind}-states.pt")
    torch.save([net, optimizer, net.solve(x)], folder / f"{kind}-pickle.pt")
    expected = {"settings": holdings.settings(net), "equilibrium": net.solve(x)}
    alone = copy.deepcopy(net)
    physnet.train(alone, x, y, steps=3, lr=0.02)
    run(optimizer, x, y)
    return holdings.public(expected | {"resumed": flat(net), "trained": flat(alone)})


def pin_hybrid(folder):
    parts = holdings.hybrid()
    torch.save(parts, folder / "hybrid-pickle.pt")
    holdings.follow(*parts)
    return flat(parts[0]).tolist()


def answers(folder):
    """Those of a run's network, to fixed inputs."""
    net = physnet.load(folder / "network.pt")
    return net.solve(randn(4, net.num_sources).abs()).outputs


def pin_checkpoint(model, folder):
    """A run stopped by Ctrl-C after one epoch of three. Returns its `answers` once resumed."""
    from physnet.experiments.classification.learner import Learner

    epoch = Learner.epoch

    def interrupted(learner, *arguments):
        if learner.epochs_done == 1:
            raise KeyboardInterrupt
        epoch(learner, *arguments)

    with mock.patch.object(Learner, "epoch", interrupted):
        main(f"mnist --epochs 3 {CLASSIFIERS[model]} --data data --out {model}".split())
    record = torch.load(f"{model}/checkpoint.pt")
    record["data"] = "data"  # In place of this machine's path.
    torch.save(record, folder / f"{model}-checkpoint.pt")
    assert main(["mnist", "--resume", model]) == 0
    return answers(Path(model)).tolist()


def slider(folder):
    """The label and the title at each position of a run's page."""
    from physnet.experiments.explore import page_of

    frames = page_of(folder, None, None, {}).figure.frames
    return [[frame.name, frame.layout.title.text] for frame in frames]


def pin_course(name, folder):
    assert main(f"{COURSES[name]} --out {name}-run".split()) == 0
    kept = folder / f"{name}-run"
    kept.mkdir()
    for file in ("network.pt", "course.pt"):
        shutil.copy(f"{name}-run/{file}", kept)
    return slider(kept)


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    folder.mkdir()
    others = holdings.others()
    torch.save(others, folder / "others-pickle.pt")
    contents = {
        "networks": {kind: pin_network(kind, folder) for kind in holdings.NETWORKS},
        "hybrid": pin_hybrid(folder),
        "others": holdings.public(others),
        "uses": holdings.public(holdings.uses(others)),
        "signatures": documented_signatures(),
        "flags": pin.flags(),
    }
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_idx(Path("data"))
        contents["checkpoints"] = {model: pin_checkpoint(model, folder) for model in CLASSIFIERS}
        contents["courses"] = {name: pin_course(name, folder) for name in COURSES}
    (folder / "release.json").write_text(json.dumps(contents))
