"""Directives, options and commands. Each is modelled, or is known not to matter, or is refused."""

from collections.abc import Callable

from physnet.io.spice.cards import Card, Word, as_node

ROOM_TEMPERATURE = 27.0  # °C.

# They ask for an analysis or for output, or they act only in time.
HARMLESS_DIRECTIVES = """
    .ac .backanno .dc .disto .four .func .ic .meas .measure .noise .op .plot .print .probe .pz .save
    .sens .sp .tf .title .tran .width
""".split()
# They choose a method, a tolerance or what is printed.
HARMLESS_OPTIONS = """
    absdv abstol acct autostop brief bypass chgtol filetype gminsteps ingold interp itl1 itl2
    itl3 itl4 itl5 itl6 keepopinfo
    klu ksparse limpts list lvlcod lvltim maxord maxstep measdgt method
    noacct node noinit nomod noopac noopiter nopage norefvalue numdgt opts pivrel pivtol plotwinsize
    post probe reldv reltol savecurrents seed seedinfo sparse srcsteps trtol trytocompact vntol warn
    xmu
""".split()
# In a .control block, they change no card.
HARMLESS_COMMANDS = """
    ac asciiplot break cd compose continue dc define destroy display disto dowhile echo else end
    exit fft foreach fourier gnuplot hardcopy if let linearize listing meas noise op plot print pz
    quit repeat reset run rusage save sens setplot setscale settype shell show showmod spec tf tran
    unlet unset version while wrdata write
""".split()
_DEFAULTS = {
    "gmin": 1e-12,
    "epsmin": 1e-28,
    "rshunt": 0.0,  # None.
    "cshunt": 0.0,  # It acts only at a frequency.
    "scale": 1.0,
    "defw": 1e-4,
    "defl": 1e-4,
    "defad": 0.0,
    "defas": 0.0,
}
_NEUTRAL = {"defm": 1.0, "gshunt": 0.0, "rseries": 0.0}  # They are read only at these values.
_TEMPERATURES = ("temp", "tnom")

Number = Callable[[Word], float]


class Settings:
    """What holds for the whole netlist.

    Attributes:
        options: The values of those that are modelled.
        nodeset: A card that chooses among several steady states, if there is one.
    """

    def __init__(self) -> None:
        self.options = dict(_DEFAULTS)
        self.global_nodes: set[str] = set()
        self.nodeset: Card | None = None
        self._given: set[str] = set()

    def read(self, card: Card, number: Number) -> None:
        if card.statement.is_command:
            self._read_command(card)
        elif card.name in (".options", ".option", ".opt"):
            self._read_options(card, number)
        elif card.name == ".temp":
            for word in [*card.words, *(value for _, value in card.settings)]:
                _require_room_temperature(card, number(word))
        elif card.name == ".global":
            self.global_nodes.update(as_node(word.text) for word in card.words)
        elif card.name == ".nodeset":
            self.nodeset = card
        elif card.name not in HARMLESS_DIRECTIVES:
            raise card.refuse("is not supported, and may change the circuit")

    def _read_options(self, card: Card, number: Number) -> None:
        for word in card.words:
            if word.text not in HARMLESS_OPTIONS:
                raise card.refuse(f"has {word.text.upper()}, which is not supported")
        for key, word in card.settings:
            if key in _TEMPERATURES:
                _require_room_temperature(card, number(word))
            elif key in _DEFAULTS:
                self._set(card, key, number(word))
            elif key not in HARMLESS_OPTIONS and (
                key not in _NEUTRAL or number(word) != _NEUTRAL[key]
            ):
                raise card.refuse(f"sets {key.upper()}, which is not supported")

    def _set(self, card: Card, key: str, value: float) -> None:
        if value < 0 or (value == 0 and key in ("scale", "rshunt")):
            raise card.refuse(f"sets {key.upper()} to {value:g}, but it must be positive")
        if key in self._given and value != self.options[key] and key != "epsmin":
            raise card.refuse(f"sets {key.upper()} a second time. Keep one")
        self._given.add(key)
        self.options[key] = value

    def _read_command(self, card: Card) -> None:
        text = card.statement.text.lower().replace("=", " ").split()
        if card.name in ("set", "option", "options"):
            changing = {*_DEFAULTS, *_NEUTRAL, *_TEMPERATURES, "ngbehavior"} & set(text[1:])
            if changing:
                raise card.refuse(f"sets {min(changing).upper()}. Give that in .options instead")
        elif card.name.startswith("alter"):
            raise card.refuse("changes a card as the simulation runs. Write its value on the card")
        elif card.name not in HARMLESS_COMMANDS:
            raise card.refuse("is a command that is not known, and may change the circuit")


def _require_room_temperature(card: Card, celsius: float) -> None:
    if celsius != ROOM_TEMPERATURE:
        raise card.refuse("sets a temperature, but only 27 °C is supported")
