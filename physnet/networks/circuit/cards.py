"""The built-in elements as SPICE cards."""

from collections.abc import Mapping

from torch import Tensor

from physnet.errors import UnsupportedError
from physnet.networks import spice
from physnet.networks.circuit.parts import Part

DIODE_MODEL = {"is": "saturation_current", "n": "ideality"}
TRANSISTOR_MODEL = {
    "vto": "threshold",
    "kp": "strength",
    "gamma": "body_effect",
    "phi": "surface_potential",
    "lambda": "modulation",
}


def element_cards(part: Part, weights: Mapping[str, Tensor]) -> list[str]:
    """Transistor `e` is `M<e>`, and the source `VG<e>` holds its gate."""
    if part.kind is None:
        raise UnsupportedError(f"SPICE has no card for the element {part.title}. Use physnet.save.")
    if part.kind == "resistor":
        return spice.resistor_cards(part.pairs.tolist(), weights["conductance"].tolist())
    keys = DIODE_MODEL if part.kind == "diode" else TRANSISTOR_MODEL
    columns = [
        [f"{key}={value!r}" for value in weights[name].tolist()]
        for key, name in keys.items()
        if name in part.names
    ]
    gates = weights["gate"].tolist() if part.kind == "transistor" else []
    models = dict[str, str]()
    cards = []
    for e, ((i, j), *settings) in enumerate(zip(part.pairs.tolist(), *columns)):
        model = models.setdefault(" ".join(settings), f"{part.kind}{len(models)}")
        cards += (
            [f"M{e} n{i} g{e} n{j} 0 {model}", f"VG{e} g{e} 0 DC {gates[e]!r}"]
            if gates
            else [f"D{e} n{i} n{j} {model}"]
        )
    kind = (
        "NMOS(level=1 is=0 " if gates else "D("
    )  # A transistor here has no junctions to its bulk.
    return [*cards, *(f".model {model} {kind}{settings})" for settings, model in models.items())]
