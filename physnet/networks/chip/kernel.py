"""`Nodes.solve` in one pass, for float32 on the CPU. Wright's omega function comes from a table."""

import functools
import math

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicHermiteSpline
from scipy.special import wrightomega

from physnet.kernels.jit import kernel

Singles = NDArray[np.float32]
# The table's range and its step. Below it, omega is lost to rounding.
LOWEST = -16.0
HIGHEST = 496.0
STEP = 0.125


@functools.cache
def omega_table() -> NDArray[np.float64]:
    """A cubic for each step, with the highest power first."""
    knots = np.arange(LOWEST, HIGHEST + 2 * STEP, STEP)
    omega = wrightomega(knots)
    return np.ascontiguousarray(CubicHermiteSpline(knots, omega, omega / (1 + omega)).c.T)


@kernel
def solve_nodes(
    current: Singles,
    constants: Singles,
    gain: float,
    rail: float,
    table: NDArray[np.float64],
    solved: Singles,
) -> None:
    """`constants` has the fields of `Constants`, and `solved` gets those of `NodeValues`."""
    per_ampere, at_rest, log_leak, forward_volt = constants[:4]
    offset, load, total_in, at_top, at_bottom = constants[4:]
    for sample in range(current.shape[0]):
        for j in range(current.shape[1]):
            fed = np.float64(current[sample, j])  # Omega nearly cancels a large argument.
            unclamped = fed * per_ampere[j] + at_rest[j]
            x = unclamped + log_leak[j]
            if x < HIGHEST:
                place = (max(x, LOWEST) - LOWEST) / STEP
                knot = int(place)
                t = (place - knot) * STEP
                omega = ((table[knot, 0] * t + table[knot, 1]) * t + table[knot, 2]) * t
                omega += table[knot, 3]
            else:
                omega = x - math.log(x - math.log(x - math.log(x)))
            output = (unclamped - omega) * forward_volt[j]
            node = output * (1 / gain) - offset[j]
            yielding = 1 / ((omega + 1) * load[j])
            if abs(output) > rail:
                node = (fed - (at_top[j] if output > 0 else at_bottom[j])) / total_in[j]
                output = math.copysign(rail, output)
                yielding = 0.0
            solved[0, sample, j] = node
            solved[1, sample, j] = output
            solved[2, sample, j] = yielding
