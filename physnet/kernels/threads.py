"""Running kernels side by side. They release the GIL, so Python's threads will do."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import torch

from physnet.kernels.jit import uninterrupted


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "physnet")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def side_by_side(jobs: Sequence[Callable[[], object]], *, threads: bool = True) -> None:
    """Run `jobs` on as many threads as torch may use, or else in turn."""
    pending = iter(jobs)

    def work() -> None:
        for job in pending:
            job()

    helpers = min(len(jobs), torch.get_num_threads()) - 1
    if helpers < 1 or not threads:
        return work()
    with uninterrupted():  # A kernel that is left running would write into the next call's arrays.
        futures = [_pool().submit(work) for _ in range(helpers)]
        try:
            work()
        finally:
            for future in futures:
                future.result()
    return None
