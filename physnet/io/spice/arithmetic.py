"""SPICE's numbers and arithmetic, by recursive descent. Nothing is evaluated as Python."""

import math
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any, Protocol

DEEPEST_BRACKETS = 30

_SCALES = {
    "t": 12,
    "g": 9,
    "meg": 6,
    "k": 3,
    "m": -3,
    "u": -6,
    "µ": -6,
    "μ": -6,
    "n": -9,
    "p": -12,
    "f": -15,
}
_MIL = 25.4e-6
_UNSIGNED = (
    r"([0-9]++\.?[0-9]*+|\.[0-9]++)(?:e([+-]?[0-9]{1,3}))?(meg|mil|[tgkmuµμnpf])?([a-zω°]*+)"
)
_NUMBER = re.compile(rf"([+-]?){_UNSIGNED}")
_TOKEN = re.compile(
    rf"\s*+(?:(?P<number>{_UNSIGNED})|(?P<voltage>v\s*\([^()]*\))|(?P<name>[a-z_]\w*)"
    r"|(?P<mark>\*\*|[<>=!]=|[-+*/^(),{}<>?:]))"
)
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_OF_ONE = "sqrt exp log10 sin cos tan asin acos atan sinh cosh tanh floor ceil"
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(math, name) for name in _OF_ONE.split()},
    "ln": lambda value: math.log(value),
    "log": lambda value: math.log(value),
    "abs": abs,
    "int": math.trunc,
    "min": lambda first, second: min(first, second),
    "max": lambda first, second: max(first, second),
    "pow": math.pow,
    "pwr": lambda base, exponent: math.pow(abs(base), exponent),
    "?": lambda condition, yes, no: yes if condition else no,
}


class ArithmeticFault(Exception):
    """Its message completes "which ...", after the text at fault."""


class Names(Protocol):
    def value_of(self, name: str) -> Any: ...

    def voltage(self, nodes: list[str]) -> Any: ...

    def tell_of_atto(self, number: str) -> None: ...


def is_plain_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def plain_number(word: str, names: Names) -> float:
    """As in SPICE, letters that are no scale are a unit, and mean nothing."""
    found = _NUMBER.fullmatch(word)
    if found is None:
        if coded := re.fullmatch(r"(\d+)([a-z]+)(\d+)", word):
            written = f"{coded[1]}.{coded[3]}{coded[2].removesuffix('r')}"
            raise ArithmeticFault(f"simulators read in different ways. For {written}, write that")
        raise ArithmeticFault("is neither a plain number nor a .param. Put arithmetic in braces")
    sign, digits, exponent, scale, unit = found.groups()
    if not scale and unit.startswith("a"):
        names.tell_of_atto(word)
    value = float(f"{sign}{digits}e{int(exponent or 0) + _SCALES.get(scale, 0)}")
    return value * _MIL if scale == "mil" else value


def evaluate(
    text: str, names: Names, functions: Mapping[str, Callable[..., Any]] = FUNCTIONS
) -> Any:
    parser = _Parser(text.strip().strip("'\""), names, functions)
    try:
        value = parser.choice()
    except (ValueError, ZeroDivisionError, OverflowError):
        raise ArithmeticFault("has no finite value") from None
    if parser.next is not None:
        raise ArithmeticFault(f"has {parser.next!r} where it should end")
    return value


class _Parser:
    """Each method reads one level of precedence, from the loosest down."""

    def __init__(
        self, text: str, names: Names, functions: Mapping[str, Callable[..., Any]]
    ) -> None:
        self._text = text.strip()
        self._names = names
        self._functions = functions
        self._at = 0
        self._depth = 0
        self._kind: str | None = None
        self.next: str | None = None
        self._take()

    def _take(self) -> str:
        taken = self.next
        token = _TOKEN.match(self._text, self._at)
        if token is None and self._at < len(self._text):
            raise ArithmeticFault("is no arithmetic that is read")
        self.next = token and token[0].strip()
        self._kind = token and token.lastgroup
        self._at = token.end() if token else self._at
        return taken or ""

    def _expect(self, mark: str) -> None:
        if self._take() != mark:
            raise ArithmeticFault(f"lacks a {mark!r}")

    def choice(self) -> Any:
        self._depth += 1
        if self._depth > DEEPEST_BRACKETS:
            raise ArithmeticFault(f"is nested over {DEEPEST_BRACKETS} deep, the limit")
        value = self._comparison()
        if self.next == "?":
            self._take()
            yes = self.choice()
            self._expect(":")
            value = self._functions["?"](value, yes, self.choice())
        self._depth -= 1
        return value

    def _comparison(self) -> Any:
        value = self._sum()
        if self.next in _COMPARISONS:
            return _COMPARISONS[self._take()](value, self._sum())
        return value

    def _sum(self) -> Any:
        value = self._product()
        while self.next in ("+", "-"):
            value = value + self._product() if self._take() == "+" else value - self._product()
        return value

    def _product(self) -> Any:
        value = self._signed_power()
        while self.next in ("*", "/"):
            value = (
                value * self._signed_power()
                if self._take() == "*"
                else value / self._signed_power()
            )
        return value

    def _signed_power(self) -> Any:
        sign = self._sign()
        value = self._atom()
        if self.next not in ("**", "^"):
            return sign * value
        self._take()
        exponent = self._sign() * self._atom()
        if not isinstance(value, float) or not isinstance(exponent, float):
            raise ArithmeticFault("raises a voltage to a power")
        if sign < 0 or value < 0 or self.next in ("**", "^"):
            raise ArithmeticFault(
                "has a power that simulators read in different ways. Write pow(), which keeps the "
                "base's sign, or pwr(), which drops it as ngspice's ** does"
            )
        return math.pow(value, exponent)

    def _sign(self) -> float:
        sign = 1.0
        while self.next in ("+", "-"):
            sign = sign if self._take() == "+" else -sign
        return sign

    def _atom(self) -> Any:
        kind = self._kind
        token = self._take()
        if kind == "number":
            if "mil" in token:
                raise ArithmeticFault("has MIL, and ngspice reads that as milli here. Write 25.4u")
            return plain_number(token, self._names)
        if kind == "voltage":
            return self._names.voltage(re.findall(r"[^\s(),]+", token)[1:])
        if kind == "name":
            return self._call(token) if self.next == "(" else self._names.value_of(token)
        if token not in ("(", "{"):
            raise ArithmeticFault("lacks a number")
        value = self.choice()
        self._expect(")" if token == "(" else "}")
        return value

    def _call(self, name: str) -> Any:
        if name not in self._functions:
            raise ArithmeticFault(f"calls {name}, and that function is not read")
        self._take()
        arguments = [self.choice()]
        while self.next == ",":
            self._take()
            arguments.append(self.choice())
        self._expect(")")
        try:
            return 1.0 * self._functions[name](*arguments)
        except TypeError:
            raise ArithmeticFault(f"gives {name} arguments that it does not take") from None
