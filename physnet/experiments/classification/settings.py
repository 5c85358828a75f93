"""Every choice in a classification run, and the defaults, which were tuned on validation images."""

import dataclasses
from typing import Any

from physnet._checks import as_count, as_number
from physnet.errors import InputError
from physnet.experiments.bounds import Bounds


@dataclasses.dataclass(frozen=True)
class Settings:
    dataset: str = "mnist"
    digits: tuple[int, ...] = (0, 1)
    model: str = "flow"
    seed: int = 0
    train_size: int = 0  # Images of each digit; 0 takes all that validation leaves.
    validation: int = 2000
    augment: bool = False
    epochs: int = 20
    batch_size: int = 128
    rule: str = "centered"
    eta: float = 0.5
    optimizer: str = "adam"
    lr: float = 2e-3
    loss: str = "cross_entropy"
    gain: float = 480.0
    hidden: tuple[int, ...] = (1024,)  # The layered network's widths.
    nodes: int = 128  # The flow network's size, and its number of inputs.
    components: int = 25
    floor: Bounds = ()
    ceiling: Bounds = ()

    def __post_init__(self) -> None:
        for name in ("epochs", "batch_size", "nodes", "components"):
            as_count(getattr(self, name), flag(name))
        for name in ("seed", "train_size", "validation"):
            as_count(getattr(self, name), flag(name), 0)
        for name in ("lr", "gain"):
            as_number(getattr(self, name), flag(name), above=True)
        if len(set(self.digits)) < max(2, len(self.digits)):
            raise InputError(f"--digits is {list(self.digits)}; give two or more different digits, or all.")
        if self.augment and self.model != "layered":
            raise InputError("--augment moves pixels, so it needs --model layered.")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


PAPER = {
    "train_size": 50, "epochs": 100, "batch_size": 1, "rule": "coupled", "eta": 1e-3, "optimizer": "sgd", "lr": 4.0,
    "loss": "squared", "gain": 0.35,
}  # fmt: skip
MANY_DIGIT_FLOW = {"epochs": 10, "nodes": 1024, "components": 50, "lr": 0.1, "gain": 3.0}
SGD_RATE = {"layered": 0.03, "flow": 1.0}
PRESETS: dict[str, dict[str, Any]] = {"best": {"hidden": (4096,), "gain": 1000.0, "lr": 1e-3, "epochs": 15}}


def resolve(preset: str | None = None, **given: Any) -> Settings:
    """Fill in what was not given, from the preset and the defaults for the model."""
    given = {**PRESETS.get(preset or "", {}), **{name: value for name, value in given.items() if value is not None}}
    digits = given.setdefault("digits", tuple(range(10)) if preset else Settings.digits)
    model = given.setdefault("model", "layered" if len(digits) == 10 or "hidden" in given else "flow")
    for name in ("hidden",) if model == "flow" else ("nodes", "components"):
        if name in given:
            raise InputError(f"{flag(name)} does not apply to --model {model}; drop one of them.")
    defaults: dict[str, Any] = {} if model == "layered" else dict(PAPER if len(digits) == 2 else MANY_DIGIT_FLOW)
    if given.get("optimizer", usual := defaults.get("optimizer", "adam")) != usual:
        defaults["lr"] = SGD_RATE[model] if usual == "adam" else MANY_DIGIT_FLOW["lr"]
    return Settings(**{**defaults, **given})
