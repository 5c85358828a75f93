"""The one way in which code is compiled: serial, cached, and without the GIL.

Numba's own thread pool would reset torch's and break forked workers, so callers thread from
outside.
"""

import contextlib
import gc
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing import Signature
from numba.extending import intrinsic

from physnet.kernels.cache import cache_for
from physnet.kernels.target import Compiler, PieceCompiler

Emit = Callable[[BaseContext, ir.IRBuilder, Signature, Sequence[ir.Value]], ir.Value]

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_njit: Any = numba.njit  # Its type hints leave out some options.


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` at its first call.

    One that Python calls must not return arrays: Ctrl-C would become a `SystemError` as they are
    handed over.
    """
    with _compiler_on():
        compiled = _njit(nogil=True, no_cfunc_wrapper=True, pipeline_class=Compiler, **_OPTIONS)(
            function
        )
    compiled._cache = cache_for(function)  # noqa: SLF001
    compiled.compile = uninterrupted()(_compiler_on()(compiled.compile))
    return compiled


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A piece of a kernel's inner loop, where even a call would cost too much."""
    decorate = _njit(
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        forceinline=True,
        pipeline_class=PieceCompiler,
        **_OPTIONS,
    )
    with _compiler_on():
        return decorate(function)


def instruction(typer: Callable[..., tuple[Signature, Emit]]) -> Callable[..., Any]:
    """A function for kernels that is written in LLVM's instructions.

    `typer` takes a context and the arguments' types, and callers pass only the arguments.
    """
    return intrinsic(typer)


def c_function(
    function: Callable[..., object],
    arguments: tuple[types.Type, ...],
    result: types.Type,
    cache: NullCache,
) -> CFunc:
    """Compile `function` now. Others call it by its `address`, and so do not compile it again."""
    compiled: Any = CFunc(function, (arguments, result), {}, _OPTIONS, Compiler)
    compiled._cache = cache  # noqa: SLF001
    with uninterrupted(), _compiler_on():
        compiled.compile()
    return compiled


@contextlib.contextmanager
def _compiler_on() -> Iterator[None]:
    """Set `NUMBA_DISABLE_JIT` aside for the block, and pause the garbage collector.

    Our kernels are made of LLVM instructions, so they cannot run as Python. The setting still holds
    for all other code. The collector would take an eighth of the compiler's time.
    """
    config: Any = numba.config  # Its attributes are made at run time.
    with global_compiler_lock:
        disabled = config.DISABLE_JIT
        collecting = gc.isenabled()
        config.DISABLE_JIT = False
        gc.disable()
        try:
            yield
        finally:
            config.DISABLE_JIT = disabled
            if collecting:
                gc.enable()


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the block ends.

    LLVM calls back into Python, and would lose it there.
    """
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    held: list[tuple[Any, ...]] = []
    signal.signal(signal.SIGINT, lambda *details: held.append(details))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])
