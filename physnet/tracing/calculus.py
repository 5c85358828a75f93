"""A program's values and derivatives, by forward-mode differentiation of a straight-line program.

Every subexpression gets a name, `v = f(a, b)`, and its derivative by the chain rule gets another:

    dv = df/da * da + df/db * db.

So the work stays linear in a program's length, what is shared is computed once, and nothing is
rearranged in a way that could lose digits. SymPy sees only sums, products and whole powers. Every
other function is an undefined one to it, which it cannot rewrite. `_PARTIALS` has its derivatives.

Only a new kernel needs this module, which is slow to import.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import sympy
from sympy import Expr, Symbol

from physnet.tracing.operations import ELEMENTWISE
from physnet.tracing.program import INPUTS, Program, ScalarStep, Wanted

# Each function's derivative by each of its arguments, in the form that autograd has.
_PARTIALS = {
    "exp": "a: [exp(a)]",
    "exp2": "a: [exp2(a) * ln2]",
    "expm1": "a: [expm1(a) + 1]",
    "log": "a: [1 / a]",
    "log2": "a: [1 / (a * ln2)]",
    "log10": "a: [1 / (a * ln10)]",
    "log1p": "a: [1 / (a + 1)]",
    "erf": "a: [erf_slope * exp(-a * a)]",
    "erfc": "a: [-erf_slope * exp(-a * a)]",
    "sigmoid": "a: [sigmoid(a) * (1 - sigmoid(a))]",
    "sin": "a: [cos(a)]",
    "cos": "a: [-sin(a)]",
    "tan": "a: [1 + tan(a) ** 2]",
    "asin": "a: [pow(1 - a * a, -half)]",
    "acos": "a: [-pow(1 - a * a, -half)]",
    "atan": "a: [1 / (1 + a * a)]",
    "sinh": "a: [cosh(a)]",
    "cosh": "a: [sinh(a)]",
    "tanh": "a: [1 - tanh(a) ** 2]",
    "asinh": "a: [pow(a * a + 1, -half)]",
    "acosh": "a: [pow(a * a - 1, -half)]",
    "atanh": "a: [1 / (1 - a * a)]",
    "abs": "a: [sign(a)]",
    "single": "a: [1]",
    "div": "a, b: [1 / b, -div(a, b) / b]",
    "fmod": "a, b: [1, -trunc(div(a, b))]",
    "remainder": "a, b: [1, -floor_divide(a, b)]",
    "hypot": "a, b: [div(a, hypot(a, b)), div(b, hypot(a, b))]",
    "atan2": "a, b: [where(a * a + b * b, div(side, a * a + b * b), 0) for side in (b, -a)]",
    "pow": """a, b: [
        b * pow(a, b - 1) if b.is_Number else where(b, b * pow(a, b - 1), 0),
        where(eq(a, 0) * le(0, b), 0, pow(a, b) * log(a)),
    ]""",
    # On the threshold, autograd has the curve's slope but the line's curvature.
    "softplus": """a, beta, linear: [
        where(
            lt(a * beta, linear),
            sigmoid(a * beta),
            where(lt(linear, a * beta), 1, detach(sigmoid(a * beta))),
        ),
        0,
        0,
    ]""",
    "sloped": "value, like: [0, 1]",  # The first's value, with the second's derivatives.
}
# These have no slope.
_FLAT = (
    *("lt", "le", "eq", "sign", "floor", "ceil", "trunc", "round", "floor_divide", "detach"),
    *("truth", "int", "long", "lookup", "search_left", "search_right", "total", "greatest"),
)
# These can be infinite or NaN where their arguments are of ordinary size.
_UNBOUNDED = {
    *("exp", "exp2", "expm1", "sinh", "cosh", "log", "log2", "log10", "log1p", "pow", "div"),
    *("asin", "acos", "acosh", "atanh", "fmod", "remainder", "floor_divide"),
}
_NAMES: dict[str, Any] = {
    **{name: sympy.Function(name) for name in (*_PARTIALS, *_FLAT, "where", "times")},
    "half": sympy.S.Half,
    "ln2": sympy.Rational(math.log(2)),
    "ln10": sympy.Rational(math.log(10)),
    "erf_slope": sympy.Rational(2 / math.sqrt(math.pi)),
}
_WHERE = _NAMES["where"]
# `times(a, b)` is `a * b`, but zero wherever `b` is, even if `a` is not finite.
_TIMES = _NAMES["times"]


@functools.cache
def _function(formula: str) -> Callable[..., Any]:
    return eval(f"lambda {formula}", _NAMES)


def _operation(name: str) -> Callable[..., Expr]:
    return _function(ELEMENTWISE[name]) if name in ELEMENTWISE else _NAMES[name]


class Formulas:
    """Named expressions, each of earlier names.

    Attributes:
        inputs: The step that each input's symbol stands for.
        definitions: Every other symbol's expression.
        results: The program's.
        exact: The symbols of the program's own values. They must round as torch's do, since a
            branch may test them.
    """

    def __init__(self, program: Program) -> None:
        self.inputs: dict[Symbol, ScalarStep] = {}
        self.definitions: dict[Symbol, Expr] = {}
        self._names: dict[Expr, Symbol] = {}
        self._derivatives: dict[tuple[Symbol, Symbol], Expr] = {}
        self._branching: set[Symbol] = set()  # What rests on a `where`.
        self._unbounded: set[Symbol] = set()  # What rests on a function that may not be finite.
        values: list[Expr] = []
        for kind, *rest in program.steps:
            if kind in INPUTS:
                values.append(Symbol(f"{kind}{rest[0]}"))
                self.inputs[values[-1]] = (kind, *rest)
            elif kind == "number":
                values.append(sympy.Rational(rest[0]))
            else:
                value = _operation(kind)(*(values[i] for i in rest))
                # As a number, `a - a` would lead SymPy on to such things as a complex infinity.
                if value.is_Number:
                    value = _NAMES["detach"](value)
                values.append(self._named(value, exact=True))
        self.results = [values[i] for i in program.results]
        self.exact = set(self.definitions)

    def _named(self, expression: Expr, exact: bool = False) -> Expr:
        """A number, or plus or minus a symbol.

        Taking the sign out lets opposite forces share their work. An `exact` sum keeps its sign,
        since `-(a - b)` is another zero than `b - a`.
        """
        if expression.is_Symbol or expression.is_Number:
            return expression
        if not (exact and expression.is_Add) and expression.could_extract_minus_sign():
            return -self._named(-expression, exact)
        parts = [self._named(part, exact) for part in expression.args]
        if parts != list(expression.args):
            return self._named(expression.func(*parts), exact)
        if expression not in self._names:
            self._define(expression)
        return self._names[expression]

    def _define(self, expression: Expr) -> None:
        symbol = self._names[expression] = Symbol(f"v{len(self._names):06}")
        self.definitions[symbol] = expression
        arguments = expression.free_symbols
        if expression.func == _WHERE or arguments & self._branching:
            self._branching.add(symbol)
        divides = expression.is_Pow and expression.exp < 0
        if divides or expression.func.__name__ in _UNBOUNDED or arguments & self._unbounded:
            self._unbounded.add(symbol)

    def needed(self, expressions: Iterable[Expr]) -> list[Symbol]:
        """The defined symbols that `expressions` rest on, each after its own."""
        found = set()
        pending = [symbol for expression in expressions for symbol in _symbols(expression)]
        while pending:
            symbol = pending.pop()
            if symbol in self.definitions and symbol not in found:
                found.add(symbol)
                pending += _symbols(self.definitions[symbol])
        return sorted(found, key=lambda symbol: symbol.name)

    def ordered_inputs(self) -> list[Symbol]:
        """The variables, and then the captured numbers and tables."""

        def position(symbol: Symbol) -> tuple[bool, int]:
            kind, number, _ = self.inputs[symbol]
            return kind != "variable", number

        return sorted(self.inputs, key=position)

    def outputs(self, wanted: Iterable[Wanted]) -> list[Expr]:
        found = []
        for result, *variables in wanted:
            expression = self.results[result]
            for variable in variables:
                expression = self.derivative(expression, variable)
            found.append(expression)
        return found

    def derivative(self, expression: Expr, variable: int) -> Expr:
        by = Symbol(f"variable{variable}")
        self._derivatives[by, by] = sympy.S.One
        for symbol in self.needed([expression]):
            if (symbol, by) not in self._derivatives:
                self._derivatives[symbol, by] = self._chain(self.definitions[symbol], by)
        return self._known(expression, by)

    def _known(self, name: Expr, by: Symbol) -> Expr:
        """The derivative of what `_named` returned."""
        sign, symbol = name.as_coeff_Mul()
        return sign * self._derivatives.get((symbol, by), sympy.S.Zero)

    def _chain(self, expression: Expr, by: Symbol) -> Expr:
        inner = [self._known(argument, by) for argument in expression.args]
        if not any(inner):
            return sympy.S.Zero
        if expression.func == _WHERE:  # A choice, not a sum: the other branch may be NaN.
            _, yes, no = inner
            return yes if yes == no else self._named(_WHERE(expression.args[0], yes, no))
        if expression.func == _TIMES:
            first, second = expression.args
            terms = [self._product(inner[0], second), self._product(first, inner[1])]
        else:
            links = [link for link in zip(_partials(expression), inner) if link[1] != 0]
            terms = [self._product(self._named(partial), slope) for partial, slope in links]
        return self._named(sympy.Add(*terms))

    def _product(self, partial: Expr, slope: Expr) -> Expr:
        """A link of the chain rule.

        Behind a branch such as `relu`'s, autograd drops whatever comes later, even the infinite
        slope of a root.
        """
        if _symbols(partial) & self._unbounded and _symbols(slope) & self._branching:
            outer_sign, outer = partial.as_coeff_Mul()
            inner_sign, inner = slope.as_coeff_Mul()
            return outer_sign * inner_sign * self._named(_TIMES(outer, inner))
        return partial * slope


@functools.lru_cache(maxsize=2**16)
def _symbols(expression: Expr) -> frozenset[Symbol]:
    return frozenset(expression.free_symbols)


@functools.lru_cache(maxsize=4096)
def _partials(expression: Expr) -> list[Expr]:
    """The derivative by each argument."""
    arguments = expression.args
    if expression.is_Add:
        return [sympy.S.One] * len(arguments)
    if expression.is_Mul:
        return [sympy.Mul(*arguments[:i], *arguments[i + 1 :]) for i in range(len(arguments))]
    if expression.is_Pow:
        return [expression.exp * expression.base ** (expression.exp - 1), sympy.S.Zero]
    if expression.func.__name__ in _FLAT:
        return [sympy.S.Zero] * len(arguments)
    return list(map(sympy.sympify, _function(_PARTIALS[expression.func.__name__])(*arguments)))
