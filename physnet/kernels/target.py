"""The machine that kernels are compiled for, and how much work LLVM puts into each function.

Numba compiles for the exact model of the CPU. We compile for its level, one of the four that the
x86-64 ABI defines, so a cache that is filled on one node of a cluster serves the others. Our
kernels have a code generator of their own for that, and other users of Numba are not affected.
"""

import functools
import platform
from typing import Any

import numba
from llvmlite import binding
from numba.core import codegen, compiler
from numba.core.base import BaseContext

# The features that each level adds to the one before, by LLVM's names.
LEVELS = {
    "x86-64": "",
    "x86-64-v2": "cx16 popcnt sahf sse3 sse4.1 sse4.2 ssse3",
    "x86-64-v3": "avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave",
    "x86-64-v4": "avx512bw avx512cd avx512dq avx512f avx512vl",
}


def level_of(features: str) -> str:
    """The highest level of a CPU whose `features` are listed as in `"+avx,-avx2"`."""
    present = {name[1:] for name in features.split(",") if name.startswith("+")}
    reached = ""
    for level, added in LEVELS.items():
        if not present.issuperset(added.split()):
            break
        reached = level
    return reached


@functools.cache
def machine() -> tuple[str, str]:
    """LLVM's name for the CPU, and its further features. `NUMBA_CPU_NAME` may name a level."""
    config: Any = numba.config  # Its attributes are made at run time.
    if config.CPU_NAME in LEVELS:
        return config.CPU_NAME, ""
    features = config.CPU_FEATURES
    if features is None:
        features = codegen.get_host_cpu_features()
    if platform.machine().lower() in ("x86_64", "amd64"):
        return level_of(features), ""
    return config.CPU_NAME or binding.get_host_cpu_name(), features


class _Codegen(codegen.JITCPUCodegen):
    def _get_host_cpu_name(self) -> str:
        return machine()[0]

    def _get_host_cpu_features(self) -> str:
        return machine()[1]

    def set_env(self, name: str, environment: object) -> None:
        if self._engine.get_global_value_address(name):  # A `_PieceLibrary` has no machine code.
            super().set_env(name, environment)


@functools.cache
def _codegen() -> _Codegen:
    return _Codegen("physnet.exec")


def retargeted(context: BaseContext) -> BaseContext:
    """Numba's `context`, with our code generator."""
    return context.subtarget(_internal_codegen=_codegen())


class Compiler(compiler.Compiler):
    """Numba's own pipeline, for our `machine`."""

    def __init__(self, typing_context: object, context: BaseContext, *others: object) -> None:
        super().__init__(typing_context, retargeted(context), *others)


class _PieceLibrary(codegen.JITCodeLibrary):
    """Code that is only ever linked into its callers, and optimised and assembled there."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class PieceCompiler(Compiler):
    """For a function that only other compiled functions call."""

    def compile_extra(self, function: Any) -> object:
        self.state.library = _PieceLibrary(_codegen(), function.__qualname__)
        return super().compile_extra(function)
