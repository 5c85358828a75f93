"""SIMD lanes, so that one kernel serves one network or eight at once.

`load(a, i)` gives a float if `a` has shape `(n,)`, and eight lanes if it has shape `(n, 8)`.
Arithmetic takes either, or one of each. Lanes cannot branch apart, so `choose` stands for `if`.

LLVM maps the lanes onto whatever vector registers the CPU has. Left to itself, it does not
vectorise plain loops over them. Nothing here checks bounds.
"""

import itertools
import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from physnet.kernels.jit import inlined
from physnet.kernels.simd import WIDTH as WIDTH
from physnet.kernels.simd import any_positive as any_positive
from physnet.kernels.simd import choose as choose
from physnet.kernels.simd import larger as larger
from physnet.kernels.simd import load as load
from physnet.kernels.simd import load_strip as load_strip
from physnet.kernels.simd import root as root
from physnet.kernels.simd import smaller as smaller
from physnet.kernels.simd import store as store
from physnet.kernels.simd import store_strip as store_strip
from physnet.kernels.simd import zero_like as zero_like

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Index = NDArray[np.uint32]  # Unsigned, so that Numba does not test each index for wrap-around.
Lanes = float  # In a kernel, it is one float or eight.

TINY = 1e-300  # Added so that an exact zero passes a strict test, or can be divided by.
_CACHE_LINE = 64  # Bytes.


def padded(count: int) -> int:
    """`count`, rounded up to a multiple of the lanes."""
    return -(-count // WIDTH) * WIDTH


def blocks(values: Floats, counts: Iterable[int]) -> list[Floats]:
    """`values`, cut into a padded block for each of `counts`."""
    ends = itertools.accumulate(map(padded, counts), initial=0)
    return [values[first:last] for first, last in itertools.pairwise(ends)]


def as_index(values: ArrayLike) -> Index:
    return np.ascontiguousarray(values, np.uint32)


def by_lane(values: Floats) -> Floats:
    """A view with a last axis of lanes, even if there is one lane."""
    return values[:, None] if values.ndim == 1 else values


def aligned_zeros(*shape: int) -> Floats:
    """Zeros that start on a cache line, so that no row of lanes straddles two."""
    size = math.prod(shape)
    raw = np.zeros(size + WIDTH)
    skip = -raw.ctypes.data % _CACHE_LINE // raw.itemsize
    return raw[skip : skip + size].reshape(shape)


@inlined
def magnitude(value: Lanes) -> Lanes:
    return larger(value, 0.0 - value)


@inlined
def add(values: Floats, i: int, value: Lanes) -> None:
    """`values[i] += value`."""
    store(values, i, load(values, i) + value)


@inlined
def take(numbers: Floats, like: Floats) -> Lanes:
    """A flat array of one number a lane, as a value of the type that `load(like, i)` has."""
    if like.ndim == 1:
        return numbers[0]
    return load_strip(numbers, 0)


@inlined
def put(numbers: Floats, like: Floats, value: Lanes) -> None:
    """The reverse of `take`."""
    if like.ndim == 1:
        store(numbers, 0, value)
    else:
        store_strip(numbers, 0, value)


@inlined
def flat(values: Floats) -> Floats:
    """Lane `m` of row `i` is at `i * lanes + m`."""
    if values.ndim == 1:
        return values
    return values.reshape(values.size)


@inlined
def clear(values: Floats) -> None:
    for i in range(len(values)):
        store(values, i, 0.0)


@inlined
def copy(source: Floats, target: Floats) -> None:
    """A source of one lane fills all of the target's."""
    for i in range(len(source)):
        store(target, i, load(source, i))


@inlined
def gather(source: Floats, index: Index, target: Floats) -> None:
    """`target[:] = source[index]`."""
    for i in range(len(index)):
        store(target, i, load(source, index[i]))


@inlined
def dot(left: Floats, right: Floats) -> Lanes:
    total = zero_like(left)
    for i in range(len(left)):
        total += load(left, i) * load(right, i)
    return total


@inlined
def largest(values: Floats) -> Lanes:
    """The largest magnitude, or NaN if any value is not finite."""
    found = zero_like(values)
    zero_or_nan = zero_like(values)
    for i in range(len(values)):
        found = larger(found, magnitude(load(values, i)))
        zero_or_nan += 0.0 * load(values, i)
    return found + zero_or_nan
