"""What a network keeps of the netlist that it came from: its text, and each card's parameter."""

import fnmatch
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from physnet._checks import Values
from physnet.errors import InputError, UnsupportedError
from physnet.networks.bounded import BoundedModule


class Link(NamedTuple):
    """A number in a netlist is `scale * value**power`, for the `value` of one edge's parameter.

    Attributes:
        card: The card that has the number. Inside a subcircuit, it is such as `x1.r2`.
        key: Where it is: `""` for the card's own value, `"gate"` for a transistor's, or else the
            name of a parameter of its model.
        first: The value when the netlist was read.
        source: For a gate, the card of the voltage source that holds it, if one does.
    """

    card: str
    key: str
    parameter: str
    edge: int
    scale: float
    power: int
    first: float
    source: str = ""

    def number(self, value: float) -> float:
        return self.scale * value**self.power


class Netlist(NamedTuple):
    """A netlist with the files that it includes pasted in.

    Attributes:
        inputs: The cards of the network's sources.
        readings: An expression for each target, such as `v(out)`.
    """

    text: str
    links: list[Link]
    inputs: list[str]
    readings: list[str]

    @classmethod
    def from_saved(cls, saved: Sequence[Any]) -> "Netlist":
        text, links, inputs, readings = saved
        return cls(text, [Link(*link) for link in links], inputs, readings)


class NamedCards(BoundedModule):
    """The methods of a network that `load_spice` may have built.

    Attributes:
        netlist: It is `None` if the network was built in Python.
    """

    netlist: Netlist | None = None

    def card_value(self, name: str) -> float:
        """A card's present value: a resistance, a capacitance, an inductance, or a gate's voltage.

        Args:
            name: In any case. Inside a subcircuit, it is such as `"X1.R2"`. A gate goes by the name
                of its transistor, or by that of its own voltage source.

        Example:
            >>> from pathlib import Path
            >>> _ = Path("net.cir").write_text("Divider\\nV1 in 0 1\\nR1 in out 1k\\nR2 out 0 3k")
            >>> net = physnet.load_spice("net.cir", ["V1"], ["out"], learn=["R2"])
            >>> _ = physnet.train(net, [1.0], [0.5], steps=200)
            >>> round(net.card_value("R1")), round(net.card_value("R2"))
            (1000, 1000)
        """
        links = self._links_called(name)
        if len(links) > 1:
            raise InputError(
                f"{name!r} stands for {len(links)} values, such as those of {links[0].card} and "
                f"{links[1].card}. Ask for one."
            )
        (link,) = links
        return link.number(self.weight_values()[link.parameter][link.edge].item())

    def _links_called(self, pattern: str) -> list[Link]:
        """A subcircuit's name stands for all that is in it. `*` and `?` are wildcards."""
        if self.netlist is None:
            raise UnsupportedError("Only a network from load_spice has cards with names.")
        name = pattern.lower()
        own = [link for link in self.netlist.links if link.key in ("", "gate")]
        if "*" in name or "?" in name:
            name = name.replace("[", "[[]")
            found = [
                link
                for link in own
                if fnmatch.fnmatchcase(link.card, name) or fnmatch.fnmatchcase(link.source, name)
            ]
        else:
            found = [link for link in own if name in (link.card, link.source)]
            found = found or [link for link in own if link.card.startswith(name + ".")]
        if not found:
            some = ", ".join(link.card.upper() for link in own[:4])
            raise InputError(
                f"{pattern!r} is no card whose value can learn. Some that can: {some or 'none'}."
            )
        return found

    def _set_frozen(self, edges: Values | None, parameter: str | None, value: bool) -> None:
        names = [edges] if isinstance(edges, str) else edges
        if not (isinstance(names, list | tuple) and names and isinstance(names[0], str)):
            super()._set_frozen(edges, parameter, value)
            return
        links = [link for name in names for link in self._links_called(str(name))]
        for kind in {link.parameter for link in links if parameter in (None, link.parameter)}:
            chosen = [link.edge for link in links if link.parameter == kind]
            super()._set_frozen(torch.tensor(chosen, device="cpu"), kind, value)

    def learn_only(self, kinds: str | Sequence[str]) -> None:
        """Each of `kinds` is a kind of parameter, or the name of cards."""
        words = [kinds] if isinstance(kinds, str) else list(kinds)
        cards = [word for word in words if word not in self.bounds]
        if self.netlist is None or not cards:
            super().learn_only(words)
            return
        partly = {link.parameter for card in cards for link in self._links_called(card)}
        super().learn_only([kind for kind in self.bounds if kind in words or kind in partly])
        for kind in partly - set(words):
            self.freeze(parameter=kind)
        self.unfreeze(cards)
