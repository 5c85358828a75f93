"""Formulas as a loop over strips of eight groups, in LLVM's instructions. No source text is made, or run."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

from physnet.kernels.lanes import WIDTH
from physnet.tracing.calculus import Formulas
from physnet.tracing.program import Program

_WORD, _INDEX, _REAL = ir.IntType(64), ir.IntType(32), ir.DoubleType()
_STRIP = ir.VectorType(_REAL, WIDTH)
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}
_INTRINSICS = {
    "sqrt": "sqrt",
    "abs": "fabs",
    "floor": "floor",
    "ceil": "ceil",
    "trunc": "trunc",
    "round": "rint",
}
_INTEGER_LIMITS = {
    "int": 2.0**31,
    "long": 2.0**53,
}  # Beyond these an integer wraps, or a double loses it.
_UNFUSED = (
    "afn",
)  # Numba lets an instruction fuse with a product unless it has a flag. This one means nothing.
HEADER = 3  # A table is the kernel's address, the number of values, whether they are in lanes, and then the arrays.


def emit(builder: Any, table: Any, program: Program, wanted: Sequence[tuple[int, ...]]) -> None:
    formulas = Formulas(program)
    _Emitter(builder, table, formulas).write(formulas.outputs(wanted))


def _strip(value: float) -> Any:
    return ir.Constant(_STRIP, [value] * WIDTH)


class _Table(NamedTuple):
    address: Any  # Of a strip for each entry.
    length: int


class _Emitter:
    def __init__(self, builder: Any, table: Any, formulas: Formulas) -> None:
        self.builder, self.table, self.formulas = builder, table, formulas
        self.count, self.in_lanes = self._word(1), builder.trunc(self._word(2), ir.IntType(1))
        inputs = formulas.ordered_inputs()
        arrays = {symbol: self._word(HEADER + i) for i, symbol in enumerate(inputs)}
        self.columns: dict[Any, Any] = {}
        self.values: dict[
            Any, Any
        ] = {}  # What is the same for every group is computed once, outside the loops.
        for symbol, array in arrays.items():
            kind, _, extent = formulas.inputs[symbol]
            if kind == "table":
                self.values[symbol] = _Table(array, extent)
            elif extent:
                self.columns[symbol] = array
            else:
                self.values[symbol] = builder.load(self._at(array, _WORD(0)), align=8)

    def _word(self, index: int) -> Any:
        return self.builder.load(self.builder.gep(self.table, [_WORD(index)]))

    def _at(self, array: Any, index: Any) -> Any:
        first = self.builder.gep(self.builder.inttoptr(array, _REAL.as_pointer()), [index])
        return self.builder.bitcast(first, _STRIP.as_pointer())

    def write(self, outputs: list[Any]) -> None:
        for symbol in self.formulas.needed(outputs):
            expression = self.formulas.definitions[symbol]
            if expression.func.__name__ in ("total", "greatest"):
                self.values[symbol] = self._reduce(expression)
            elif expression.free_symbols <= self.values.keys():
                self._define(symbol)
        arrays = [self._word(HEADER + len(self.formulas.inputs) + i) for i in range(len(outputs))]
        with self._each_strip(outputs) as (index, real):
            for array, output in zip(arrays, outputs):
                value = self.builder.select(real, self._value(output), _strip(0.0))
                self.builder.store(value, self._at(array, index), align=8)

    @contextlib.contextmanager
    def _each_strip(self, expressions: Sequence[Any]) -> Iterator[tuple[Any, Any]]:
        """A loop in which `expressions` have values. It gives the first index, and the mask of what is not padding."""
        builder, outside = self.builder, dict(self.values)
        with cgutils.for_range_slice(builder, _WORD(0), self.count, _WORD(WIDTH)) as (index, _):
            self.values |= {
                s: builder.load(self._at(array, index), align=8)
                for s, array in self.columns.items()
            }
            for symbol in self.formulas.needed(expressions):
                if symbol not in self.values:
                    self._define(symbol)
            left = self._spread(builder.sitofp(builder.sub(self.count, index), _REAL))
            yield (
                index,
                builder.fcmp_ordered(
                    "<", ir.Constant(_STRIP, list(map(float, range(WIDTH)))), left
                ),
            )
        self.values = outside

    def _reduce(self, expression: Any) -> Any:
        builder, summed = self.builder, expression.func.__name__ == "total"

        def combine(a: Any, b: Any) -> Any:
            if summed:
                return builder.fadd(a, b)
            keep = builder.or_(builder.fcmp_ordered(">", a, b), builder.fcmp_unordered("uno", a, a))
            return builder.select(keep, a, b)

        nothing = _strip(0.0 if summed else -math.inf)
        running = cgutils.alloca_once_value(builder, nothing)
        with self._each_strip(expression.args) as (_, real):
            term = builder.select(real, self._value(expression.args[0]), nothing)
            builder.store(combine(builder.load(running), term), running)
        each = builder.load(running)
        whole = functools.reduce(
            combine, (builder.extract_element(each, _INDEX(m)) for m in range(WIDTH))
        )
        return builder.select(self.in_lanes, each, self._spread(whole))

    def _spread(self, number: Any) -> Any:
        first = self.builder.insert_element(_strip(0.0), number, _INDEX(0))
        return self.builder.shuffle_vector(
            first, first, ir.Constant(ir.VectorType(_INDEX, WIDTH), None)
        )

    def _define(self, symbol: Any) -> None:
        expression = self.formulas.definitions[symbol]
        if (
            expression.is_Add and symbol in self.formulas.exact
        ):  # Fused, `a * b - c * d` would miss a tie.
            add = functools.partial(self.builder.fadd, flags=_UNFUSED)
            self.values[symbol] = functools.reduce(add, map(self._value, expression.args))
        else:
            self.values[symbol] = self._value(expression)

    def _value(self, expression: Any) -> Any:
        builder = self.builder
        if expression.is_Symbol:
            return self.values[expression]
        if expression.is_Number:
            return _strip(float(expression))
        if expression.is_Pow or (
            expression.func.__name__ == "pow" and expression.args[1].is_Number
        ):
            base, exponent = expression.args
            return self._power(self._value(base), float(exponent))
        parts = [self._value(part) for part in expression.args]
        if expression.is_Add or expression.is_Mul:
            return functools.reduce(builder.fadd if expression.is_Add else builder.fmul, parts)
        return self._function(expression.func.__name__, *parts)

    def _power(self, base: Any, exponent: float) -> Any:
        if exponent < 0:
            return self.builder.fdiv(_strip(1.0), self._power(base, -exponent))
        factors = [base] * int(exponent)
        if exponent % 1:  # Only whole and half exponents are part of a formula.
            factors.append(self._function("sqrt", base))
        product = functools.reduce(self.builder.fmul, factors)
        return (
            self._function("abs", product) if exponent > 1 and exponent % 1 else product
        )  # As `pow` is, at -0.

    def _function(self, name: str, *parts: Any) -> Any:
        builder = self.builder
        one, zero = _strip(1.0), _strip(0.0)
        first = parts[0]
        match name:
            case "lt" | "le" | "eq":
                return builder.select(builder.fcmp_ordered(_COMPARISONS[name], *parts), one, zero)
            case "where":
                return builder.select(builder.fcmp_unordered("!=", first, zero), *parts[1:])
            case "truth":
                return self._function("where", first, one, zero)
            case "sign":
                return builder.fsub(
                    self._function("lt", zero, first), self._function("lt", first, zero)
                )
            case "times":
                return self._function("where", parts[1], builder.fmul(*parts), zero)
            case "div":
                return builder.fdiv(*parts)
            case "detach" | "sloped":
                return first
            case "single":
                return builder.fpext(
                    builder.fptrunc(first, ir.VectorType(ir.FloatType(), WIDTH)), _STRIP
                )
            case "int" | "long":
                fits = builder.fcmp_ordered(
                    "<", self._function("abs", first), _strip(_INTEGER_LIMITS[name])
                )
                whole = builder.fadd(self._function("trunc", first), zero)  # An integer has no -0.
                return builder.select(fits, whole, _strip(math.nan))
            case "sigmoid":
                return builder.fdiv(
                    one, builder.fadd(one, self._function("exp", builder.fsub(zero, first)))
                )
            case "softplus":
                return self._softplus(*parts)
            case "tanh":
                return self._tanh(first)
            case "remainder":
                return self._divmod(*parts)[1]
            case "floor_divide":
                return self._divmod(*parts)[0]
            case "lookup":
                return self._lookup(*parts)
            case "search_left" | "search_right":
                return self._search(first, parts[1], ">=" if name == "search_left" else ">")
        if name in _INTRINSICS:
            return self._call(f"llvm.{_INTRINSICS[name]}.v{WIDTH}f64", parts)
        result = zero
        for lane in map(_INDEX, range(WIDTH)):  # The rest are the C library's, by the same names.
            value = self._call(name, [builder.extract_element(part, lane) for part in parts])
            result = builder.insert_element(result, value, lane)
        return result

    def _softplus(self, x: Any, beta: Any, linear: Any) -> Any:
        scaled = self.builder.fmul(x, beta)
        curve = self.builder.fdiv(self._function("log1p", self._function("exp", scaled)), beta)
        return self.builder.select(self.builder.fcmp_ordered("<", linear, scaled), x, curve)

    def _divmod(self, a: Any, b: Any) -> tuple[Any, Any]:
        """As in Python and torch, both come from the exact `fmod`. So `1 // 0.1` is 9, though `1 / 0.1` is 10."""
        builder, zero = self.builder, _strip(0.0)
        rest = self._function("fmod", a, b)
        opposed = builder.xor(
            builder.fcmp_ordered("<", rest, zero), builder.fcmp_ordered("<", b, zero)
        )
        wraps = builder.and_(opposed, builder.fcmp_ordered("!=", rest, zero))
        quotient = self._function("round", builder.fdiv(builder.fsub(a, rest), b))
        quotient = builder.select(wraps, builder.fsub(quotient, _strip(1.0)), quotient)
        plain = builder.fdiv(a, b)
        quotient = self._function(
            "where", b, self._call(f"llvm.copysign.v{WIDTH}f64", [quotient, plain]), plain
        )
        return quotient, builder.select(wraps, builder.fadd(rest, b), rest)

    def _lookup(self, table: _Table, index: Any) -> Any:
        """Each lane's entry of its own copy of the table, or NaN beyond the ends."""
        builder = self.builder
        above = builder.fcmp_ordered(">=", index, _strip(0.0))
        inside = builder.and_(above, builder.fcmp_ordered("<", index, _strip(float(table.length))))
        safe = builder.select(inside, index, _strip(0.0))
        entries = builder.inttoptr(table.address, _REAL.as_pointer())
        result = _strip(0.0)
        for lane in range(WIDTH):
            row = builder.fptosi(builder.extract_element(safe, _INDEX(lane)), _WORD)
            place = builder.add(builder.mul(row, _WORD(WIDTH)), _WORD(lane))
            result = builder.insert_element(
                result, builder.load(builder.gep(entries, [place])), _INDEX(lane)
            )
        return builder.select(inside, result, _strip(math.nan))

    def _search(self, table: _Table, value: Any, comparison: str) -> Any:
        """By bisection, the first entry for which `entry <comparison> value` holds, or the table's length."""
        builder = self.builder
        low, high = _strip(0.0), _strip(float(table.length))
        for _ in range(table.length.bit_length()):
            middle = self._function("floor", builder.fmul(builder.fadd(low, high), _strip(0.5)))
            holds = builder.fcmp_ordered(comparison, self._lookup(table, middle), value)
            descends = builder.or_(holds, builder.fcmp_ordered("==", low, high))
            low = builder.select(descends, low, builder.fadd(middle, _strip(1.0)))
            high = builder.select(descends, middle, high)
        return low

    def _tanh(self, x: Any) -> Any:
        """The C library's is slow. Near zero, where `exp` would lose digits, this is Lambert's continued fraction."""
        builder, square = self.builder, self.builder.fmul(x, x)
        fraction = _strip(17.0)
        for odd in range(15, 0, -2):
            fraction = builder.fadd(_strip(float(odd)), builder.fdiv(square, fraction))
        rise = builder.fadd(self._function("exp", builder.fadd(x, x)), _strip(1.0))
        far = builder.fsub(_strip(1.0), builder.fdiv(_strip(2.0), rise))
        return builder.select(
            builder.fcmp_ordered("<", square, _strip(0.4)), builder.fdiv(x, fraction), far
        )

    def _call(self, name: str, arguments: Sequence[Any]) -> Any:
        prototype = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
        return self.builder.call(
            cgutils.insert_pure_function(self.builder.module, prototype, name), arguments
        )
