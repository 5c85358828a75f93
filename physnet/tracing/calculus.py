"""A program's values and derivatives, by SymPy. Only a new kernel needs this module, which is slow to import.

Every subexpression gets a name. So the work stays linear in a program's length, what is shared is computed once,
and nothing is rearranged in a way that could lose digits.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import sympy
from sympy import Expr, Symbol
from sympy.codegen.cfunctions import expm1, log1p

from physnet.tracing.operations import ELEMENTWISE
from physnet.tracing.program import Program


def _primitive(name: str, *partials: Callable[..., Any]) -> Any:
    """A function that SymPy leaves as it is. Without `partials`, it is flat."""

    def fdiff(self: Any, argindex: int = 1) -> Any:
        return partials[argindex - 1](*self.args) if partials else sympy.S.Zero

    return type(name, (sympy.Function,), {"fdiff": fdiff})


_FLAT = ("where", "lt", "le", "eq", "floor", "ceil", "trunc", "round", "detach", "total", "greatest")
_NAMES: dict[str, Any] = {
    **vars(sympy.functions),
    **{name: _primitive(name) for name in _FLAT},
    "expm1": expm1,
    "log1p": log1p,
    "single": _primitive("single", lambda a: sympy.S.One),
    "div": _primitive("div", lambda a, b: 1 / b, lambda a, b: -_NAMES["div"](a, b) / b),
    "sigmoid": _primitive("sigmoid", lambda a: _NAMES["sigmoid"](a) * (1 - _NAMES["sigmoid"](a))),
    "pow": _primitive(
        "pow",
        lambda a, b: b * _NAMES["pow"](a, b - 1),
        lambda a, b: _NAMES["where"](a, _NAMES["pow"](a, b) * sympy.log(a), 0),
    ),
}


@functools.cache
def _operation(name: str) -> Callable[..., Expr]:
    return eval(f"lambda {ELEMENTWISE[name]}", _NAMES) if name in ELEMENTWISE else _NAMES[name]


class Formulas:
    """Named expressions, each of earlier names.

    Attributes:
        inputs: The step that each input's symbol stands for.
        definitions: Every other symbol's expression.
        results: The program's.
    """

    def __init__(self, program: Program) -> None:
        self.inputs: dict[Symbol, tuple[Any, ...]] = {}
        self.definitions: dict[Symbol, Expr] = {}
        self._names: dict[Expr, Symbol] = {}
        self._derivatives: dict[tuple[Symbol, Symbol], Expr] = {}
        values: list[Expr] = []
        for step in program.steps:
            if step[0] in ("variable", "captured"):
                values.append(Symbol(f"{step[0]}{step[1]}"))
                self.inputs[values[-1]] = step
            elif step[0] == "number":
                values.append(sympy.Rational(step[1]))
            else:
                values.append(self._named(_operation(step[0])(*(values[i] for i in step[1:]))))
        self.results = [values[i] for i in program.results]

    def _named(self, expression: Expr) -> Expr:
        """A number, or plus or minus a symbol. Taking the sign out lets opposite forces share their work."""
        if expression.is_Symbol or expression.is_number:
            return expression
        if expression.could_extract_minus_sign():
            return -self._named(-expression)
        parts = [self._named(part) for part in expression.args]
        if parts != list(expression.args):
            return self._named(expression.func(*parts))
        if expression not in self._names:
            self._names[expression] = Symbol(f"v{len(self._names):06}")
            self.definitions[self._names[expression]] = expression
        return self._names[expression]

    def needed(self, expressions: Iterable[Expr]) -> list[Symbol]:
        """The defined symbols that `expressions` rest on, each after its own."""
        found = set()
        pending = [symbol for expression in expressions for symbol in expression.free_symbols]
        while pending:
            if (symbol := pending.pop()) in self.definitions and symbol not in found:
                found.add(symbol)
                pending += self.definitions[symbol].free_symbols
        return sorted(found, key=lambda symbol: symbol.name)

    def ordered_inputs(self) -> list[Symbol]:
        """The variables, and then the captured numbers."""
        return sorted(self.inputs, key=lambda symbol: (self.inputs[symbol][0] == "captured", self.inputs[symbol][1]))

    def outputs(self, wanted: Iterable[tuple[int, ...]]) -> list[Expr]:
        """Each of `wanted` is a result's number, then the variables to differentiate it by."""
        return [functools.reduce(self.derivative, by, self.results[result]) for result, *by in wanted]

    def derivative(self, expression: Expr, variable: int) -> Expr:
        by = Symbol(f"variable{variable}")
        self._derivatives[by, by] = sympy.S.One
        for symbol in self.needed([expression]):
            if (symbol, by) not in self._derivatives:
                self._derivatives[symbol, by] = self._chain(self.definitions[symbol], by)
        return self._chain(expression, by)

    def _chain(self, expression: Expr, by: Symbol) -> Expr:
        if expression.func is _NAMES["where"]:  # A choice, not a sum: the other branch may be NaN.
            test, *branches = expression.args
            yes, no = (self._chain(branch, by) for branch in branches)
            return yes if yes == no else self._named(expression.func(test, yes, no))
        inner = {s: self._derivatives.get((s, by), 0) for s in sorted(expression.free_symbols, key=str)}
        return self._named(sympy.Add(*(self._named(_partial(expression, s)) * d for s, d in inner.items() if d != 0)))


@functools.lru_cache(maxsize=4096)
def _partial(expression: Expr, symbol: Symbol) -> Expr:
    return expression.diff(symbol)
