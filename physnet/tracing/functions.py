"""Mathematical functions of a strip of eight numbers, in LLVM's instructions.

Truth is 1 or 0. Each function gives what torch's gives, also at zeros, infinities and NaN.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

from llvmlite import ir
from numba.core import cgutils

from physnet.kernels.lanes import WIDTH

WORD = ir.IntType(64)
LANE = ir.IntType(32)
REAL = ir.DoubleType()
STRIP = ir.VectorType(REAL, WIDTH)

_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}
_INTRINSICS = {
    "sqrt": "sqrt",
    "abs": "fabs",
    "floor": "floor",
    "ceil": "ceil",
    "trunc": "trunc",
    "round": "rint",
    "copysign": "copysign",
}
# Beyond these an integer wraps, or a double loses it.
_INTEGER_LIMITS = {"int": 2.0**31, "long": 2.0**53}
_TANH_FRACTION_BELOW = 0.4  # Of the square of the argument.
_TANH_FRACTION_DEPTH = 17  # Its last odd number.


def strip(value: float) -> ir.Constant:
    return ir.Constant(STRIP, [value] * WIDTH)


ZERO = strip(0.0)
ONE = strip(1.0)


class Table(NamedTuple):
    address: ir.Value  # Of a strip for each entry.
    length: int


class Functions:
    """Call it with a function's name and its arguments, to emit that function."""

    def __init__(self, builder: ir.IRBuilder) -> None:
        self.builder = builder

    def __call__(self, name: str, *parts: ir.Value) -> ir.Value:
        builder = self.builder
        first = parts[0]
        match name:
            case "lt" | "le" | "eq":
                return builder.select(builder.fcmp_ordered(_COMPARISONS[name], *parts), ONE, ZERO)
            case "where":
                return builder.select(builder.fcmp_unordered("!=", first, ZERO), *parts[1:])
            case "truth":
                return self("where", first, ONE, ZERO)
            case "sign":
                return builder.fsub(self("lt", ZERO, first), self("lt", first, ZERO))
            case "times":
                return self("where", parts[1], builder.fmul(*parts), ZERO)
            case "div":
                return builder.fdiv(*parts)
            case "detach" | "sloped":
                return first
            case "single":
                rounded = builder.fptrunc(first, ir.VectorType(ir.FloatType(), WIDTH))
                return builder.fpext(rounded, STRIP)
            case "int" | "long":
                return self._integer(first, _INTEGER_LIMITS[name])
            case "sigmoid":
                decay = self("exp", builder.fsub(ZERO, first))
                return builder.fdiv(ONE, builder.fadd(ONE, decay))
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
            case "search_left":
                return self._search(first, parts[1], ">=")
            case "search_right":
                return self._search(first, parts[1], ">")
        if name in _INTRINSICS:
            return self._call(f"llvm.{_INTRINSICS[name]}.v{WIDTH}f64", parts)
        return self._from_c_library(name, parts)

    def power(self, base: ir.Value, exponent: float) -> ir.Value:
        """For a whole or a half exponent, which are all that a formula holds."""
        if exponent < 0:
            return self.builder.fdiv(ONE, self.power(base, -exponent))
        factors = [base] * int(exponent)
        if exponent % 1:
            factors.append(self("sqrt", base))
        product = functools.reduce(self.builder.fmul, factors)
        if exponent > 1 and exponent % 1:
            return self("abs", product)  # As `pow` is, at -0.
        return product

    def _integer(self, x: ir.Value, limit: float) -> ir.Value:
        fits = self.builder.fcmp_ordered("<", self("abs", x), strip(limit))
        whole = self.builder.fadd(self("trunc", x), ZERO)  # An integer has no -0.
        return self.builder.select(fits, whole, strip(math.nan))

    def _softplus(self, x: ir.Value, beta: ir.Value, linear: ir.Value) -> ir.Value:
        scaled = self.builder.fmul(x, beta)
        curve = self.builder.fdiv(self("log1p", self("exp", scaled)), beta)
        return self.builder.select(self.builder.fcmp_ordered("<", linear, scaled), x, curve)

    def _tanh(self, x: ir.Value) -> ir.Value:
        """`1 - 2 / (exp(2 * x) + 1)`, since the C library's is slow.

        Near zero, where that would lose digits, this is Lambert's continued fraction.
        """
        builder = self.builder
        square = builder.fmul(x, x)
        fraction = strip(float(_TANH_FRACTION_DEPTH))
        for odd in range(_TANH_FRACTION_DEPTH - 2, 0, -2):
            fraction = builder.fadd(strip(float(odd)), builder.fdiv(square, fraction))
        rise = builder.fadd(self("exp", builder.fadd(x, x)), ONE)
        far = builder.fsub(ONE, builder.fdiv(strip(2.0), rise))
        is_near = builder.fcmp_ordered("<", square, strip(_TANH_FRACTION_BELOW))
        return builder.select(is_near, builder.fdiv(x, fraction), far)

    def _divmod(self, a: ir.Value, b: ir.Value) -> tuple[ir.Value, ir.Value]:
        """As in Python and torch, both come from the exact `fmod`. So `1 // 0.1` is 9."""
        builder = self.builder
        rest = self("fmod", a, b)
        rest_is_negative = builder.fcmp_ordered("<", rest, ZERO)
        opposed = builder.xor(rest_is_negative, builder.fcmp_ordered("<", b, ZERO))
        wraps = builder.and_(opposed, builder.fcmp_ordered("!=", rest, ZERO))
        quotient = self("round", builder.fdiv(builder.fsub(a, rest), b))
        quotient = builder.select(wraps, builder.fsub(quotient, ONE), quotient)
        ratio = builder.fdiv(a, b)
        quotient = self("where", b, self("copysign", quotient, ratio), ratio)
        return quotient, builder.select(wraps, builder.fadd(rest, b), rest)

    def _lookup(self, table: Table, index: ir.Value) -> ir.Value:
        """Each lane's entry of its own copy of the table, or NaN beyond the ends."""
        builder = self.builder
        after_start = builder.fcmp_ordered(">=", index, ZERO)
        before_end = builder.fcmp_ordered("<", index, strip(float(table.length)))
        inside = builder.and_(after_start, before_end)
        safe = builder.select(inside, index, ZERO)
        entries = builder.inttoptr(table.address, REAL.as_pointer())
        result = ZERO
        for lane in range(WIDTH):
            row = builder.fptosi(builder.extract_element(safe, LANE(lane)), WORD)
            place = builder.add(builder.mul(row, WORD(WIDTH)), WORD(lane))
            entry = builder.load(builder.gep(entries, [place]))
            result = builder.insert_element(result, entry, LANE(lane))
        return builder.select(inside, result, strip(math.nan))

    def _search(self, table: Table, value: ir.Value, comparison: str) -> ir.Value:
        """By bisection, the first entry with `entry <comparison> value`, or the table's length."""
        builder = self.builder
        low = ZERO
        high = strip(float(table.length))
        for _ in range(table.length.bit_length()):
            middle = self("floor", builder.fmul(builder.fadd(low, high), strip(0.5)))
            holds = builder.fcmp_ordered(comparison, self._lookup(table, middle), value)
            descends = builder.or_(holds, builder.fcmp_ordered("==", low, high))
            low = builder.select(descends, low, builder.fadd(middle, ONE))
            high = builder.select(descends, middle, high)
        return low

    def _from_c_library(self, name: str, parts: Sequence[ir.Value]) -> ir.Value:
        """Its function of the same name, one lane at a time."""
        result = ZERO
        for lane in map(LANE, range(WIDTH)):
            value = self._call(name, [self.builder.extract_element(part, lane) for part in parts])
            result = self.builder.insert_element(result, value, lane)
        return result

    def _call(self, name: str, arguments: Sequence[ir.Value]) -> ir.Value:
        prototype = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
        function = cgutils.insert_pure_function(self.builder.module, prototype, name)
        return self.builder.call(function, arguments)
