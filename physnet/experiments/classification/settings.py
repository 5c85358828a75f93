"""Every choice in a classification run, and the defaults, which were tuned on validation images."""

import dataclasses
from typing import Any

from physnet._checks import as_count, as_number
from physnet.errors import InputError
from physnet.experiments.bounds import Bounds
from physnet.experiments.classification.chip import CHIP_FLAGS, ChipSettings
from physnet.experiments.frame import Keywords


@dataclasses.dataclass(frozen=True)
class Settings(ChipSettings):
    """The flags of `physnet mnist`. `resolve` fills in the defaults of each model."""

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
    gain: float | None = 480.0  # `None` takes it from the architecture.
    hidden: tuple[int, ...] = (1024,)  # The widths of the fully joined hidden layers.
    convolutions: tuple[tuple[int, ...], ...] = ()  # Channels, kernel, stride and padding.
    unshared: bool = False
    nodes: int = 128  # The flow network's size, and its number of inputs.
    components: int = 25
    floor: Bounds = ()
    ceiling: Bounds = ()

    def __post_init__(self) -> None:
        for name in ("epochs", "batch_size", "nodes", "components"):
            as_count(getattr(self, name), flag(name))
        for name in ("seed", "train_size", "validation"):
            as_count(getattr(self, name), flag(name), 0)
        as_number(self.lr, flag("lr"), above=True)
        if self.gain is not None:
            as_number(self.gain, flag("gain"), above=True)
        if len(set(self.digits)) < max(2, len(self.digits)):
            raise InputError(
                f"--digits is {list(self.digits)}; give two or more different digits, or all."
            )
        if self.augment and self.model == "flow":
            raise InputError(
                "--augment moves pixels, so it needs --model layered or convolutional."
            )
        if self.model == "chip" and self.loss != "cross_entropy":
            raise InputError(
                f"--loss {self.loss} asks for outputs of 1 V, which a chip cannot reach. Drop it."
            )

    def applicable(self) -> Keywords:
        """All settings, but those of a chip only if there is one."""
        skipped = () if self.model == "chip" else CHIP_FLAGS
        every = dataclasses.asdict(self)
        return {name: value for name, value in every.items() if name not in skipped}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


PAPER = {
    "train_size": 50,
    "epochs": 100,
    "batch_size": 1,
    "rule": "coupled",
    "eta": 1e-3,
    "optimizer": "sgd",
    "lr": 4.0,
    "loss": "squared",
    "gain": 0.35,
}
MANY_DIGIT_FLOW = {"epochs": 10, "nodes": 1024, "components": 50, "lr": 0.1, "gain": 3.0}
CONVOLUTIONAL = {
    "convolutions": ((32, 4, 2, 1), (32, 3, 1, 1), (64, 4, 2, 0)),
    "hidden": (128,),
    "gain": None,
    "rule": "coupled",
    "epochs": 10,
}
CHIP = {
    "hidden": (512,),
    "gain": 60.0,
    "eta": 1.0,
    "batch_size": 256,
    "epochs": 16,
    "augment": True,
}
SGD_RATE = {"layered": 0.03, "convolutional": 0.01, "flow": 1.0}
PRESETS: dict[str, dict[str, Keywords]] = {
    "layered": {"best": {"hidden": (4096,), "gain": 1000.0, "lr": 1e-3, "epochs": 15}},
    "convolutional": {
        "quick": {"convolutions": ((32, 5, 2, 2), (64, 4, 2, 0)), "epochs": 2},
        "best": {
            "convolutions": ((32, 4, 2, 1), (32, 3, 1, 1), (64, 4, 2, 0), (64, 3, 1, 1)),
            "augment": True,
            "epochs": 20,
        },
    },
}
# On clothes, the deeper network's diodes die at the usual rate.
PRESETS_BY_DATASET = {
    ("convolutional", "fashion", "best"): {"augment": True, "epochs": 20, "lr": 1e-3}
}
_INAPPLICABLE_FLAGS = {
    "flow": ("hidden", "convolutions", "unshared", *CHIP_FLAGS),
    "layered": ("nodes", "components", "convolutions", "unshared", *CHIP_FLAGS),
    "convolutional": ("nodes", "components", *CHIP_FLAGS),
    "chip": ("nodes", "components", "convolutions", "unshared", "floor", "ceiling"),
}


def preset_of(model: str, dataset: str, preset: str | None) -> Keywords:
    if preset is None:
        return {}
    if preset not in PRESETS.get(model, {}):
        raise InputError(f"--preset {preset} does not apply to --model {model}; drop one of them.")
    return PRESETS_BY_DATASET.get((model, dataset, preset), PRESETS[model][preset])


def resolve(preset: str | None = None, **given: Any) -> Settings:
    """Fill in what was not given, from the preset and the defaults for the model."""
    given = {name: value for name, value in given.items() if value is not None}
    digits = given.setdefault("digits", tuple(range(10)) if preset else Settings.digits)
    model = given.setdefault("model", _implied_model(given, preset))
    for name in _INAPPLICABLE_FLAGS[model]:
        if name in given:
            raise InputError(f"{flag(name)} does not apply to --model {model}; drop one of them.")
    if model == "chip":
        return Settings(**_chip_defaults(given) | preset_of(model, "", preset) | given)
    flow = PAPER if len(digits) == 2 else MANY_DIGIT_FLOW
    defaults: Keywords = {"flow": flow, "convolutional": CONVOLUTIONAL}.get(model, {})
    defaults = defaults | preset_of(model, given.get("dataset", "mnist"), preset)
    usual = defaults.get("optimizer", "adam")
    if given.get("optimizer", usual) != usual:
        defaults["lr"] = SGD_RATE[model] if usual == "adam" else MANY_DIGIT_FLOW["lr"]
    return Settings(**{**defaults, **given})


def _chip_defaults(given: Keywords) -> Keywords:
    chip = ChipSettings(**{name: given[name] for name in CHIP_FLAGS if name in given})
    # Adam would be a digital memory for each device.
    optimizer = given.get("optimizer", "sgd" if chip.pulsed else "adam")
    return CHIP | {"optimizer": optimizer, "lr": chip.usual_rate(optimizer)}


def _implied_model(given: Keywords, preset: str | None) -> str:
    """The model that the other flags ask for, when `--model` is not given."""
    if any(name in given for name in CHIP_FLAGS):
        return "chip"
    if "convolutions" in given or "unshared" in given:
        return "convolutional"
    if len(given["digits"]) == 10 or preset or "hidden" in given:
        return "layered"
    return "flow"
