"""Compares the kernels of a user's formulas with torch, at the numbers that their arrays now hold.

Those are the state that a solver or the loop has just met. A check runs the very kernel that they
ran, but into arrays of its own, so it changes no result.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from physnet.errors import PhysnetError
from physnet.kernels.jitstruct import JitStruct
from physnet.kernels.lanes import Floats
from physnet.tracing.audit import FIRST_CHECKS, Audit
from physnet.tracing.derived import Derived
from physnet.tracing.reference import differences

_ORDERS = ("value", "slope", "curvature", "third derivative")


class Checks:
    """The kernels of users' formulas among some structs and kernels, at any depth.

    It is false if there are none.
    """

    def __init__(self, *holders: object) -> None:
        self._kernels = [
            each for each in _kernels_in(holders, set()) if each.loaded[0].audit is not None
        ]

    def __bool__(self) -> bool:
        return bool(self._kernels)

    @property
    def are_new(self) -> bool:
        """Whether some kernel has yet to pass its first checks."""
        return any(
            audit.schedule(derived.key).checks < FIRST_CHECKS
            for derived in self._kernels
            for audit in _lanes(derived)
        )

    @property
    def have_failed(self) -> bool:
        return any(audit.failed for derived in self._kernels for audit in _lanes(derived))

    def run(self, *, force: bool = False) -> None:
        """Run those that are due, or with `force` at least one for each kernel.

        Stop at the first that fails.
        """
        for derived in self._kernels:
            if not _passes(derived, force):
                return


def _kernels_in(values: Iterable[object], seen: set[int]) -> Iterator[Derived]:
    for value in values:
        if isinstance(value, Derived | JitStruct | list) and id(value) not in seen:
            seen.add(id(value))
            if isinstance(value, Derived):
                yield value
            else:
                yield from _kernels_in(
                    value if isinstance(value, list) else vars(value).values(), seen
                )


def _lanes(derived: Derived) -> dict[Audit, list[int]]:
    """The lanes of each network."""
    found: dict[Audit, list[int]] = {}
    for lane, traced in enumerate(derived.loaded):
        if traced.audit is not None:
            found.setdefault(traced.audit, []).append(lane)
    return found


def _passes(derived: Derived, force: bool) -> bool:
    variables = derived.variables()
    with np.errstate(all="ignore"):
        extents = _extents(variables, derived.constants())
    suspect = ~derived.finite_lanes()
    for audit, lanes in _lanes(derived).items():
        if audit.failed:
            return False
        chosen = audit.schedule(derived.key).choose(extents[:, lanes], suspect[lanes], force)
        found = derived.evaluate() if chosen else variables
        for lane in (lanes[i] for i in chosen):
            if cause := _difference(derived, lane, variables[:, lane], found[:, lane]):
                audit.fail(cause)
                return False
    return True


def _extents(variables: Floats, constants: Floats) -> Floats:
    """How far each lane reaches, `(measures, lanes)`.

    The measures are the range of each variable, that of its difference from the next (a drop), and
    each constant.
    """
    both = np.concatenate([variables, variables[:-1] - variables[1:]])
    return np.concatenate([both.max(2), -both.min(2), constants, -constants])


def _difference(derived: Derived, lane: int, variables: Floats, found: Floats) -> str | None:
    source = derived.loaded[lane].source
    assert source is not None
    try:
        differs = differences(found, source, variables, derived.wanted)
    except PhysnetError:
        raise
    except Exception as error:  # Beyond the end of a table, say, where the kernel must fail too.
        return (
            f"torch raises {type(error).__name__} where its kernel does not"
            if np.isfinite(found).all()
            else None
        )
    orders = [len(which) - 1 for which, row in zip(derived.wanted, differs) if row.any()]
    return f"its kernel's {_ORDERS[min(orders)]} differs from torch's" if orders else None
