"""How functions are compiled: without the GIL, and cached on disk wherever that is possible."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Numba drops a cached function only when its own file changes. The name of the cache file carries a
# checksum of the shared files too, so that an upgrade never runs the previous release's code.
_SHARED = zlib.crc32(
    b"".join(Path(__file__).with_name(name).read_bytes() for name in ("jit.py", "lanes.py", "hashes.py"))
)


def reads(dtype: str, dimensions: int = 1) -> Any:
    """The type of a contiguous array argument that may be read-only."""
    return numba.types.Array(getattr(numba, dtype), dimensions, "C", readonly=True)


def writes(dtype: str, dimensions: int = 1) -> Any:
    """The type of a contiguous array argument that is written to."""
    return numba.types.Array(getattr(numba, dtype), dimensions, "C")


def kernel(*arguments: Any, fastmath: bool | set[str] = False) -> Callable[[F], F]:
    """Compile a function that Python calls, for these argument types (arrays, or names of scalar types)."""
    signature = tuple(getattr(numba, kind) if isinstance(kind, str) else kind for kind in arguments)
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}

    def build(function: F) -> F:
        function.__qualname__ += f"_{_SHARED:08x}"
        try:
            return cast(F, numba.njit([signature], cache=True, **options)(function))
        except (RuntimeError, OSError):
            # No cache folder can be written, so each process compiles for itself.
            return cast(F, numba.njit([signature], **options)(function))

    return build


def helper(function: F) -> F:
    """Compile a function that only kernels call. It may not allocate, and so counts no references."""
    return cast(F, numba.njit(nogil=True, error_model="numpy", _nrt=False)(function))


def inline(function: F) -> F:
    """A small `helper`, to be compiled into its caller."""
    return cast(F, numba.njit(nogil=True, error_model="numpy", _nrt=False, forceinline=True)(function))
