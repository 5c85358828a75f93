"""Formulas as a loop over strips of eight groups, in LLVM's instructions. No source text is made, or run."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from physnet.kernels.lanes import WIDTH
from physnet.tracing.calculus import Formulas
from physnet.tracing.program import Program

_WORD, _INDEX, _REAL = ir.IntType(64), ir.IntType(32), ir.DoubleType()
_STRIP = ir.VectorType(_REAL, WIDTH)
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}
_INTRINSICS = {"sqrt": "sqrt", "floor": "floor", "ceil": "ceil", "trunc": "trunc", "round": "rint"}
HEADER = 3  # A table is the kernel's address, the number of values, whether they are in lanes, and then the arrays.


def emit(builder: Any, table: Any, program: Program, wanted: Sequence[tuple[int, ...]]) -> None:
    formulas = Formulas(program)
    _Emitter(builder, table, formulas).write(formulas.outputs(wanted))


def _strip(value: float) -> Any:
    return ir.Constant(_STRIP, [value] * WIDTH)


class _Emitter:
    def __init__(self, builder: Any, table: Any, formulas: Formulas) -> None:
        self.builder, self.table, self.formulas = builder, table, formulas
        self.count, self.in_lanes = self._word(1), builder.trunc(self._word(2), ir.IntType(1))
        inputs = formulas.ordered_inputs()
        arrays = {symbol: self._word(HEADER + i) for i, symbol in enumerate(inputs)}
        self.columns = {symbol: arrays[symbol] for symbol in inputs if formulas.inputs[symbol][2]}
        # What is the same for every group is computed once, outside the loops.
        self.values = {s: builder.load(self._at(arrays[s], _WORD(0)), align=8) for s in inputs if s not in self.columns}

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
                self.values[symbol] = self._value(expression)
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
            self.values |= {s: builder.load(self._at(array, index), align=8) for s, array in self.columns.items()}
            for symbol in self.formulas.needed(expressions):
                if symbol not in self.values:
                    self.values[symbol] = self._value(self.formulas.definitions[symbol])
            left = self._spread(builder.sitofp(builder.sub(self.count, index), _REAL))
            yield index, builder.fcmp_ordered("<", ir.Constant(_STRIP, list(map(float, range(WIDTH)))), left)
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
        whole = functools.reduce(combine, (builder.extract_element(each, _INDEX(m)) for m in range(WIDTH)))
        return builder.select(self.in_lanes, each, self._spread(whole))

    def _spread(self, number: Any) -> Any:
        first = self.builder.insert_element(_strip(0.0), number, _INDEX(0))
        return self.builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INDEX, WIDTH), None))

    def _value(self, expression: Any) -> Any:
        builder = self.builder
        if expression.is_Symbol:
            return self.values[expression]
        if expression.is_number and (number := expression.evalf(17)).is_Number:
            return _strip(float(number))
        if expression.is_Pow:
            return self._power(self._value(expression.base), float(expression.exp))
        parts = [self._value(part) for part in expression.args]
        if expression.is_Add or expression.is_Mul:
            return functools.reduce(builder.fadd if expression.is_Add else builder.fmul, parts)
        return self._function(expression.func.__name__, *parts)

    def _power(self, base: Any, exponent: float) -> Any:
        if exponent < 0:
            return self.builder.fdiv(_strip(1.0), self._power(base, -exponent))
        if exponent % 0.5:
            return self._function("pow", base, _strip(exponent))
        factors = [base] * int(exponent) + [self._function("sqrt", base) for _ in range(exponent % 1 > 0)]
        return functools.reduce(self.builder.fmul, factors)

    def _function(self, name: str, *parts: Any) -> Any:
        builder, one, zero = self.builder, _strip(1.0), _strip(0.0)
        if name in _COMPARISONS:
            return builder.select(builder.fcmp_ordered(_COMPARISONS[name], *parts), one, zero)
        if name == "where":
            return builder.select(builder.fcmp_unordered("!=", parts[0], zero), *parts[1:])
        if name == "div":
            return builder.fdiv(*parts)
        if name == "detach":
            return parts[0]
        if name == "single":
            return builder.fpext(builder.fptrunc(parts[0], ir.VectorType(ir.FloatType(), WIDTH)), _STRIP)
        if name == "sigmoid":
            return builder.fdiv(one, builder.fadd(one, self._function("exp", builder.fsub(zero, parts[0]))))
        if name == "tanh":
            return self._tanh(parts[0])
        if name in _INTRINSICS:
            return self._call(f"llvm.{_INTRINSICS[name]}.v{WIDTH}f64", parts)
        result = zero
        for lane in map(_INDEX, range(WIDTH)):  # The rest are the C library's, by the same names.
            value = self._call(name, [builder.extract_element(part, lane) for part in parts])
            result = builder.insert_element(result, value, lane)
        return result

    def _tanh(self, x: Any) -> Any:
        """The C library's is slow. Near zero, where `exp` would lose digits, this is Lambert's continued fraction."""
        builder, square = self.builder, self.builder.fmul(x, x)
        fraction = _strip(17.0)
        for odd in range(15, 0, -2):
            fraction = builder.fadd(_strip(float(odd)), builder.fdiv(square, fraction))
        rise = builder.fadd(self._function("exp", builder.fadd(x, x)), _strip(1.0))
        far = builder.fsub(_strip(1.0), builder.fdiv(_strip(2.0), rise))
        return builder.select(builder.fcmp_ordered("<", square, _strip(0.4)), builder.fdiv(x, fraction), far)

    def _call(self, name: str, arguments: Sequence[Any]) -> Any:
        prototype = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
        return self.builder.call(cgutils.insert_pure_function(self.builder.module, prototype, name), arguments)
