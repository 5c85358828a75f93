"""Records what users of a release may hold. Run it once, with that release's physnet on the path:

python -m tests.release.pin tests/fixtures/VERSION
"""

import copy
import inspect
import json
import sys
from pathlib import Path

import torch
from torch import nn

import physnet
from physnet import rules
from physnet.cli.arguments import build_parser
from tests.helpers import flat, make, run

KINDS = ["flow", "spring", "energy", "layered"]
MODULES = ["", ".graphs", ".rules", ".analysis", ".datasets", ".plot", ".estimators", ".errors"]


def start(kind, seed=0):
    """A network, and an optimizer with every sort of state."""
    net, x, y = make(kind, **({"learn": "stiffness"} if kind == "spring" else {}))
    rule = rules.Intermittent(rules.Centered(power_penalty=1e-4), probability=0.8)
    options = {"rule": rule, "base": torch.optim.Adam, "noise": 1e-5, "drift": 1e-4, "seed": seed}
    return net, physnet.CoupledLearningOptimizer(net, 1e-3, 0.1, **options), x, y


def holdings(kind, folder):
    net, optimizer, x, y = start(kind)
    net.freeze([1])
    run(optimizer, x, y)
    physnet.save(net, folder / f"{kind}-network.pt")
    torch.save([net.state_dict(), optimizer.state_dict()], folder / f"{kind}-states.pt")
    torch.save(
        [nn.Sequential(nn.Identity(), net), optimizer, net.solve(x)], folder / f"{kind}-pickle.pt"
    )
    expected = {"outputs": net(x).tolist()}
    alone = copy.deepcopy(net)
    history = physnet.train(alone, x, y, steps=3, lr=0.02)
    run(optimizer, x, y)
    return {**expected, "resumed": flat(net).tolist(), "trained": flat(alone).tolist()}, history


def public_callables(modules=MODULES):
    for module in modules:
        home = __import__("physnet" + module, fromlist=["_"])
        for name in getattr(
            home, "__all__", [name for name in vars(home) if name.endswith("Error")]
        ):
            if callable(found := getattr(home, name)):
                yield f"physnet{module}.{name}", found
            for member, value in (
                inspect.getmembers(found, inspect.isroutine) if inspect.isclass(found) else ()
            ):
                if member[0] != "_" and (getattr(value, "__module__", None) or "").startswith(
                    "physnet"
                ):
                    yield f"physnet{module}.{name}.{member}", value


def signature(function):
    """Each argument's name, kind and default."""
    if inspect.isclass(function) and issubclass(function, Exception):
        return []
    return [
        [p.name, p.kind.name, repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def flags():
    commands = build_parser()._subparsers._group_actions[0].choices
    return {
        name: {
            flag: list(action.choices or ())
            for flag, action in parser._option_string_actions.items()
        }
        for name, parser in commands.items()
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    expected, histories = zip(*(holdings(kind, folder) for kind in KINDS))
    others = [
        histories[0],
        rules.Sign(levels=4),
        rules.Aging(period=5),
        rules.OneSided(),
        rules.Gradient(),
    ]
    torch.save(others, folder / "others-pickle.pt")
    signatures = {name: signature(function) for name, function in public_callables()}
    contents = {"expected": dict(zip(KINDS, expected)), "signatures": signatures, "flags": flags()}
    (folder / "release.json").write_text(json.dumps(contents))
