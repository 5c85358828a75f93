"""An order of elimination that keeps a factor sparse: nested dissection, or minimum degree."""

import signal
import threading
from types import ModuleType

import numpy as np
import scipy.sparse as sp

from physnet.kernels.lanes import Ints
from physnet.solvers.linear.base import Pattern, with_int32_indices

_METIS = threading.Lock()  # It swaps the process's signal handlers while it runs.


def fill_reducing_order(pattern: Pattern) -> Ints:
    """An order for all but the tail, which stays last."""
    lead = pattern.size - pattern.tail
    rows, cols, _ = pattern.mirrored()
    keep = (rows != cols) & (rows < lead) & (cols < lead)
    if not keep.any():
        return np.arange(lead)
    graph = sp.csr_array((np.ones(keep.sum(), bool), (rows[keep], cols[keep])), shape=(lead, lead))
    try:
        import pymetis
    except ImportError:  # It has no wheel for Windows or ARM Linux.
        return _minimum_degree(graph)
    return _nested_dissection(pymetis, graph)


def _nested_dissection(pymetis: ModuleType, graph: sp.csr_array) -> Ints:
    index = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(index), graph.indices.astype(index))
    with _METIS:
        try:
            return np.asarray(pymetis.nested_dissection(adjacency)[0])
        except RuntimeError:
            # METIS catches SIGTERM, and gives up. The signal was meant for the process.
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
            signal.raise_signal(signal.SIGTERM)
        return np.asarray(pymetis.nested_dissection(adjacency)[0])


def _minimum_degree(graph: sp.csr_array) -> Ints:
    """SuperLU's multiple minimum degree.

    SciPy offers it only as part of a factorisation, so this asks for one that drops everything.
    """
    from scipy.sparse.linalg import spilu

    dominant = with_int32_indices((graph + 1e9 * sp.eye_array(graph.shape[0])).tocsc())
    options = {
        "permc_spec": "MMD_AT_PLUS_A",
        "diag_pivot_thresh": 0.0,
        "options": {"SymmetricMode": True},
    }
    return np.argsort(spilu(dominant, drop_tol=1.0, fill_factor=1, **options).perm_c)
