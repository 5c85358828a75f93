"""Each kind of device's numbers. A parameter is modelled, or does not matter, or is refused."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

from physnet.elements.semiconductors import NO_BREAKDOWN, THERMAL_VOLTAGE
from physnet.io.spice.cards import Word
from physnet.io.spice.hierarchy import Device
from physnet.io.spice.settings import ROOM_TEMPERATURE

Numbers = dict[str, float]

_OXIDE_PERMITTIVITY = 3.9 * 8.854214871e-12
_ALIASES = {
    "vt0": "vto",
    "u0": "uo",
    "resistance": "r",
    "capacitance": "c",
    "inductance": "l",
    "tref": "tnom",
}
# These are read only at the value at which they have no effect.
_NEUTRAL = {
    "temp": ROOM_TEMPERATURE,
    "tnom": ROOM_TEMPERATURE,
    "scale": 1.0,
    **dict.fromkeys(
        ["dtemp", "tc", "tc1", "tc2", "isr", "ikf", "ikr", "pj", "jsw", "rser", "rd"], 0.0
    ),
}
# Ratings and notes, noise, charges, and what acts only at other temperatures or at the start.
_NOTES = "mfg type pn tol pwr vpk ipk iave irms v bv_max fv_max noisy ic kf af"
_HARMLESS = {
    "card": frozenset(_NOTES.split()),
    "d": frozenset(
        f"{_NOTES} cjo cj0 cj vj pb m mj tt fc eg xti trs trs1 trs2 tbv1 tbv2 tcv nr".split()
    ),
    "mos": frozenset(f"{_NOTES} cbd cbs cgso cgdo cgbo cj mj cjsw mjsw pb fc tpg nss".split()),
    "m": frozenset(["pd", "ps", "ic"]),
}
_WAVEFORMS = ("sin", "sine", "pulse", "pwl", "exp", "sffm", "am", "trnoise", "trrandom")


def _numbers(owner: Device, known: Collection[str], harmless: str = "card") -> Numbers:
    """Those of the `known` settings that a card or a model gives."""
    found = {}
    for written, word in owner.card.settings:
        key = _ALIASES.get(written, written)
        if key in known:
            found[key] = owner.number(word)
        elif key in _HARMLESS[harmless]:
            continue
        elif key not in _NEUTRAL or owner.number(word) != _NEUTRAL[key]:
            raise owner.refuse(f"sets {written.upper()}, which is not supported")
    return found


def _require_signs(owner: Device, numbers: Numbers, positive: str, not_negative: str = "") -> None:
    for key, value in numbers.items():
        if (key in positive.split() and value <= 0) or (key in not_negative.split() and value < 0):
            raise owner.refuse(f"has {key.upper()} at {value:g}, which is not physical")


def _require_no_more(device: Device, words: list[Word]) -> None:
    """`OFF` is only a hint for the first guess."""
    for word in words:
        if word.text != "off":
            raise device.refuse(f"has {word.text!r}, which is not supported")


class Passive(NamedTuple):
    """A resistor, a capacitor or an inductor: `copies` of it in parallel, behind a resistance."""

    value: float
    copies: float
    series: float


def passive(device: Device) -> Passive:
    letter = device.letter
    numbers = _numbers(device, (letter, "m") if letter == "r" else (letter, "m", "rser"))
    words = device.card.words
    if any(device.scope.model(word.text) for word in words if word.text[0].isalpha()):
        raise device.refuse("has a .model, but only a plain value is read")
    if words and letter not in numbers:
        numbers[letter] = device.number(words[0])
        words = words[1:]
    _require_no_more(device, words)
    if letter == "r" and not numbers.get("r", 0) > 0:
        raise device.refuse(
            "needs a resistance above zero; for a wire, give its two nodes one name"
        )
    if letter not in numbers:
        raise device.refuse("needs a value")
    _require_signs(device, numbers, "m l", "c rser")
    copies = numbers.get("m", 1.0)
    return Passive(numbers[letter], copies, numbers.get("rser", 0.0) / copies)


def _model_of(device: Device, kinds: tuple[str, ...]) -> tuple[Device, str]:
    words = device.card.words
    model = device.scope.model(words[0].text) if words else None
    if model is None:
        raise device.refuse("names no .model of this netlist")
    written = [word.text for word in model.card.words[1:]]
    if len(written) != 1 or written[0] not in kinds:
        plain = " or ".join(kinds).upper()
        raise model.refuse(f"is not a plain {plain} model, which {device.card.name.upper()} needs")
    for key, word in model.card.settings:
        if key == "level" and model.number(word) != 1:
            raise model.refuse("is not of level 1")
    return model, written[0]


class DiodeNumbers(NamedTuple):
    """`size` multiplies the model's saturation current."""

    size: float
    saturation_current: float
    ideality: float
    series: float
    breakdown: float
    breakdown_ideality: float


def diode(device: Device) -> DiodeNumbers:
    model, _ = _model_of(device, ("d",))
    given = _numbers(model, "is js n rs bv ibv ib nbv level area".split(), "d")
    own = _numbers(device, ("area", "m"))
    words = [word for word in device.card.words[1:] if word.text != "off"]
    if words:
        own["area"] = device.number(words[0])
    _require_no_more(device, words[1:])
    _require_signs(model, given, "n nbv area bv ibv", "is js rs")
    _require_signs(device, own, "area m")

    copies = own.get("m", 1.0)
    size = copies * own.get("area", given.get("area", 1.0))
    saturation = size * given.get("is", given.get("js", 1e-14))
    ideality = given.get("n", 1.0)
    breakdown_ideality = given.get("nbv", ideality)
    breakdown = NO_BREAKDOWN
    if "bv" in given and saturation:
        knee_current = copies * given.get("ibv", given.get("ib", 1e-3))
        breakdown = _breakdown_onset(given["bv"], knee_current / saturation, breakdown_ideality)
        if breakdown < 3 * ideality * THERMAL_VOLTAGE:
            raise model.refuse("has a BV so low that it breaks down near 0 V")
    series = given.get("rs", 0.0) / size
    return DiodeNumbers(size, saturation, ideality, series, breakdown, breakdown_ideality)


def _breakdown_onset(voltage: float, current_ratio: float, ideality: float) -> float:
    """Where the exponential begins, so that the current at BV is IBV. It is SPICE's fixed point."""
    if current_ratio < voltage / THERMAL_VOLTAGE:
        return voltage
    onset = voltage - ideality * THERMAL_VOLTAGE * math.log1p(current_ratio)
    for _ in range(25):
        ratio = current_ratio + 1 - onset / THERMAL_VOLTAGE
        onset = voltage - ideality * THERMAL_VOLTAGE * math.log(ratio)
    return onset


class TransistorNumbers(NamedTuple):
    """Those of a MOSFET.

    Attributes:
        model: By the keys of `Transistor.SPICE_MODEL`.
        size: What multiplies the model's KP.
        series, junctions: Resistances and saturation currents, at the drain and at the source.
    """

    polarity: float
    model: Numbers
    size: float
    series: tuple[float, float]
    junctions: tuple[float, float]


def transistor(device: Device, options: Mapping[str, float]) -> TransistorNumbers:
    model, kind = _model_of(device, ("nmos", "pmos"))
    given = _numbers(
        model,
        "vto kp gamma phi lambda level rd rs rsh is js ld tox uo nsub w l".split(),
        "mos",
    )
    own = _numbers(device, "w l m ad as nrd nrs".split(), "m")
    _require_no_more(device, device.card.words[1:])
    _require_signs(model, given, "phi", "kp gamma lambda rd rs rsh is js tox uo")
    _require_signs(device, own, "m", "ad as nrd nrs")
    if given.get("tox") and given.get("nsub") and not given.keys() >= {"vto", "gamma", "phi"}:
        raise model.refuse("leaves VTO, GAMMA or PHI to follow from NSUB. Give all three")
    if given.get("tox"):
        given.setdefault("kp", 1e-4 * given.get("uo", 600.0) * _OXIDE_PERMITTIVITY / given["tox"])

    scale = options["scale"]
    width, length = (
        scale * own[key] if key in own else given.get(key, options[f"def{key}"]) for key in "wl"
    )
    length -= 2 * given.get("ld", 0.0)
    if not min(width, length) > 0:
        raise device.refuse("needs a width and a length above zero")
    copies = own.get("m", 1.0)
    drain, source = (
        given.get(f"r{end}", given.get("rsh", 0.0) * own.get(f"nr{end}", 1.0)) for end in "ds"
    )
    areas = [scale**2 * own[key] if key in own else options[f"def{key}"] for key in ("ad", "as")]
    junctions = [given.get("is", 1e-14)] * 2
    if given.get("js") and all(areas):
        junctions = [given["js"] * area for area in areas]
    defaults = {"vto": 0.0, "kp": 2e-5, "gamma": 0.0, "phi": 0.6, "lambda": 0.0}
    return TransistorNumbers(
        polarity=1.0 if kind == "nmos" else -1.0,
        model={key: given.get(key, default) for key, default in defaults.items()},
        size=copies * (width / length),
        series=(drain / copies, source / copies),
        junctions=(copies * junctions[0], copies * junctions[1]),
    )


def gain(device: Device) -> float:
    """That of a controlled source. An F or an H card first names the source that it senses."""
    words = device.card.words[device.letter in "fh" :]
    numbers = _numbers(device, ("m",) if device.letter in "fg" else ())
    if len(words) != 1:
        raise device.refuse("needs one plain gain after what it senses")
    return device.number(words[0]) * numbers.get("m", 1.0)


class Drive(NamedTuple):
    """What a V or an I card gives.

    Attributes:
        steady: `None` if it has only a `waveform`.
        size, phase: Those of its AC value, in degrees.
    """

    steady: float | None
    waveform: str
    size: float
    phase: float
    copies: float
    series: float


def drive(device: Device) -> Drive:
    groups: dict[str, list[Word]] = {"": []}  # The words after each keyword.
    keyword = ""
    tail = device.card.tail
    for at, word in enumerate(tail):
        is_key = tail[at + 1 : at + 2] and tail[at + 1].text == "="
        if is_key or word.text in ("dc", "ac", "distof1", "distof2", *_WAVEFORMS):
            keyword = word.text
            if groups.setdefault(keyword, []):
                raise device.refuse(f"has {keyword.upper()} twice")
        elif word.text != "=":
            groups[keyword].append(word)

    def numbers(key: str, most: int) -> list[float]:
        words = groups.pop(key, [])
        _require_no_more(device, words[most:])
        return list(map(device.number, words[:most]))

    has_ac = "ac" in groups
    size, phase, *_ = (*(numbers("ac", 2) or [float(has_ac)]), 0.0)
    steady = numbers("", 1) + numbers("dc", 1)
    (copies,) = (numbers("m", 1) if device.letter == "i" else []) or [1.0]
    (series,) = (numbers("rser", 1) if device.letter == "v" else []) or [0.0]
    waveforms = [key for key in groups if key in _WAVEFORMS]
    for key in groups:
        if key not in (*_WAVEFORMS, "distof1", "distof2") and not (
            waveforms and key in ("r", "td")
        ):
            raise device.refuse(f"sets {key.upper()}, which is not supported")
    if len(steady) > 1:
        raise device.refuse("has two DC values")
    _require_signs(device, {"rser": series}, "", "rser")
    if not (steady or waveforms):
        steady = [0.0]
    return Drive(
        steady[0] if steady else None,
        waveforms[0] if waveforms else "",
        size,
        phase,
        copies,
        series,
    )
