"""Formulas as a loop over strips of eight groups, in LLVM's instructions.

No source text is made, or run. A kernel's one argument is a list of words: its own address, the
number of values, whether those are in lanes, the addresses of its inputs, and those of its outputs.
"""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence

from llvmlite import ir
from numba.core import cgutils
from sympy import Expr, Symbol

from physnet.kernels.lanes import WIDTH
from physnet.tracing.calculus import Formulas
from physnet.tracing.functions import LANE, REAL, STRIP, WORD, ZERO, Functions, Table, strip
from physnet.tracing.program import Program, Wanted

# Places among those words.
_COUNT = 1
_IN_LANES = 2
_FIRST_ARRAY = 3

# Numba lets an instruction fuse with a product unless it has a flag. This one means nothing.
_UNFUSED = ("afn",)


def emit(
    builder: ir.IRBuilder, words: ir.Value, program: Program, wanted: Sequence[Wanted]
) -> None:
    formulas = Formulas(program)
    _Emitter(builder, words, formulas).write(formulas.outputs(wanted))


class _Emitter:
    """What is the same for every group is computed once, outside the loops.

    Attributes:
        columns: The address of each input that has a number for each group.
        values: Each symbol's value, of those that have one at this point of the kernel.
    """

    def __init__(self, builder: ir.IRBuilder, words: ir.Value, formulas: Formulas) -> None:
        self.builder = builder
        self.words = words
        self.formulas = formulas
        self.functions = Functions(builder)
        self.count = self._word(_COUNT)
        self.in_lanes = builder.trunc(self._word(_IN_LANES), ir.IntType(1))
        self.columns: dict[Symbol, ir.Value] = {}
        self.values: dict[Symbol, ir.Value | Table] = {}
        for i, symbol in enumerate(formulas.ordered_inputs()):
            address = self._word(_FIRST_ARRAY + i)
            kind, _, detail = formulas.inputs[symbol]
            if kind == "table":
                self.values[symbol] = Table(address, length=detail)
            elif detail:  # It differs between groups.
                self.columns[symbol] = address
            else:
                self.values[symbol] = builder.load(self._pointer(address, WORD(0)), align=8)

    def write(self, outputs: list[Expr]) -> None:
        for symbol in self.formulas.needed(outputs):
            expression = self.formulas.definitions[symbol]
            if expression.func.__name__ in ("total", "greatest"):
                self.values[symbol] = self._reduce(expression)
            elif expression.free_symbols <= self.values.keys():
                self._define(symbol)
        first_output = _FIRST_ARRAY + len(self.formulas.inputs)
        addresses = [self._word(first_output + i) for i in range(len(outputs))]
        with self._each_strip(outputs) as (index, real):
            for address, output in zip(addresses, outputs):
                value = self.builder.select(real, self._value(output), ZERO)
                self.builder.store(value, self._pointer(address, index), align=8)

    def _word(self, index: int) -> ir.Value:
        return self.builder.load(self.builder.gep(self.words, [WORD(index)]))

    def _pointer(self, address: ir.Value, index: ir.Value) -> ir.Value:
        """To the strip that begins at `index` of an array."""
        first = self.builder.gep(self.builder.inttoptr(address, REAL.as_pointer()), [index])
        return self.builder.bitcast(first, STRIP.as_pointer())

    def _spread(self, number: ir.Value) -> ir.Value:
        """A strip with `number` in every lane."""
        first = self.builder.insert_element(ZERO, number, LANE(0))
        zeros = ir.Constant(ir.VectorType(LANE, WIDTH), None)
        return self.builder.shuffle_vector(first, first, zeros)

    @contextlib.contextmanager
    def _each_strip(self, expressions: Sequence[Expr]) -> Iterator[tuple[ir.Value, ir.Value]]:
        """A loop in which `expressions` have values.

        It gives the strip's first index, and the mask of what is not padding.
        """
        builder = self.builder
        outside = dict(self.values)
        with cgutils.for_range_slice(builder, WORD(0), self.count, WORD(WIDTH)) as (index, _):
            for symbol, address in self.columns.items():
                self.values[symbol] = builder.load(self._pointer(address, index), align=8)
            for symbol in self.formulas.needed(expressions):
                if symbol not in self.values:
                    self._define(symbol)
            left = self._spread(builder.sitofp(builder.sub(self.count, index), REAL))
            positions = ir.Constant(STRIP, [float(lane) for lane in range(WIDTH)])
            yield index, builder.fcmp_ordered("<", positions, left)
        self.values = outside

    def _reduce(self, expression: Expr) -> ir.Value:
        """A sum or a maximum over all groups: of each lane, if the lanes are apart."""
        builder = self.builder
        is_sum = expression.func.__name__ == "total"

        def combine(a: ir.Value, b: ir.Value) -> ir.Value:
            if is_sum:
                return builder.fadd(a, b)
            is_nan = builder.fcmp_unordered("uno", a, a)
            return builder.select(builder.or_(builder.fcmp_ordered(">", a, b), is_nan), a, b)

        identity = strip(0.0 if is_sum else -math.inf)
        running = cgutils.alloca_once_value(builder, identity)
        with self._each_strip(expression.args) as (_, real):
            term = builder.select(real, self._value(expression.args[0]), identity)
            builder.store(combine(builder.load(running), term), running)
        by_lane = builder.load(running)
        lanes = (builder.extract_element(by_lane, LANE(m)) for m in range(WIDTH))
        whole = functools.reduce(combine, lanes)
        return builder.select(self.in_lanes, by_lane, self._spread(whole))

    def _define(self, symbol: Symbol) -> None:
        expression = self.formulas.definitions[symbol]
        if expression.is_Add and symbol in self.formulas.exact:
            # Fused, `a * b - c * d` would miss a tie.
            add = functools.partial(self.builder.fadd, flags=_UNFUSED)
            self.values[symbol] = functools.reduce(add, map(self._value, expression.args))
        else:
            self.values[symbol] = self._value(expression)

    def _value(self, expression: Expr) -> ir.Value:
        if expression.is_Symbol:
            return self.values[expression]
        if expression.is_Number:
            return strip(float(expression))
        name = expression.func.__name__
        if expression.is_Pow or (name == "pow" and expression.args[1].is_Number):
            base, exponent = expression.args
            return self.functions.power(self._value(base), float(exponent))
        parts = [self._value(part) for part in expression.args]
        if expression.is_Add:
            return functools.reduce(self.builder.fadd, parts)
        if expression.is_Mul:
            return functools.reduce(self.builder.fmul, parts)
        return self.functions(name, *parts)
