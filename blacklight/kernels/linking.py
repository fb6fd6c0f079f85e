"""Helpers that become machine code only as a part of the kernels that call them.

Numba would optimise and assemble each helper by itself, and then again inside every caller, which doubles
the time to compile. This uses Numba's private API, and is the reason for the upper bound on its version.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import codegen, compiler, registry
from numba.extending import intrinsic


class _LinkOnly(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def linked(function: Callable[..., Any], *, force_inline: bool) -> Any:
    """`function`, callable from kernels with positional arguments."""

    @functools.cache
    def compile_for(arguments: tuple[Any, ...]) -> Any:
        flags, target = compiler.Flags(), registry.cpu_target
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
        flags.error_model, flags.nrt, flags.forceinline = "numpy", False, force_inline
        library = _LinkOnly(target.target_context.codegen(), function.__qualname__)
        return compiler.compile_extra(
            target.typing_context, target.target_context, function, arguments, None, flags, {}, library
        )

    def declare(_context: Any, *arguments: Any) -> Any:
        result = compile_for(tuple(map(types.unliteral, arguments)))

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.add_linking_libs([result.library])
            return context.call_internal(builder, result.fndesc, signature, values)

        return result.signature, generate

    declare.__name__, declare.__doc__ = function.__name__, function.__doc__
    context = inspect.Parameter("_context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    parameters = [context, *inspect.signature(function).parameters.values()]
    declare.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return intrinsic(declare)
