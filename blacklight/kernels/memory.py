"""Memory that Python owns and kernels reach by address.

A history grows and shrinks a page at a time, so its parts cannot be single arrays. Addresses and structs
also compile faster than arrays do, and cost less to pass. Nothing here checks bounds.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import mmap
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias, TypeVar, cast, get_type_hints

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

# In a kernel, what `words_at` and its siblings give. It is indexed as an array is.
Pointer: TypeAlias = Any
if TYPE_CHECKING:
    Int32: TypeAlias = int
else:
    Int32 = ctypes.c_int32

# Numba makes a float of a signed plus an unsigned integer, so words are widened to signed ones first.
signed = cast(Callable[[Any], int], np.int64)

HUGE_PAGE = 1 << 21
CACHE_LINE = 64
_BYTES = ir.IntType(8).as_pointer()
_I64 = ir.IntType(64)
S = TypeVar("S", bound="Struct")


class Struct(ctypes.Structure):
    """Named integers that Python and kernels share. Subclasses are decorated with `struct`."""

    numba_type: ClassVar[Any]
    dtype: ClassVar[np.dtype[Any]]

    @functools.cached_property
    def address(self) -> int:
        return ctypes.addressof(self)

    @classmethod
    def array(cls, count: int) -> ctypes.Array[Self]:
        return (cls * count)()


def struct(kind: type[S]) -> type[S]:
    """Lay out the annotated fields: `int` as 64 bits, `Int32`, and other structs."""
    hints = get_type_hints(kind)
    kind._fields_ = [
        (name, ctypes.c_int64 if hints[name] is int else hints[name]) for name in kind.__annotations__
    ]
    kind.dtype = np.dtype(kind)
    kind.numba_type = numba.from_dtype(kind.dtype)
    return kind


def viewer(kind: Any) -> Any:
    """For kernels: `view(address, index=0)`, which gives a struct, or a pointer to numbers, at that place."""
    if isinstance(kind, str):
        result, size = types.CPointer(getattr(types, kind)), np.dtype(kind).itemsize
    else:
        result, size = kind.numba_type, ctypes.sizeof(kind)

    def view(_context: Any, start: Any, index: Any = None) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            place = builder.inttoptr(_as_address(context, builder, signature.args[0], values[0]), _BYTES)
            if isinstance(signature.args[1], types.Integer):
                steps = context.cast(builder, values[1], signature.args[1], types.int64)
                place = builder.gep(place, [builder.mul(steps, _I64(size))])
            return builder.bitcast(place, context.get_value_type(result))

        return result(start, types.Omitted(None) if index is None else index), generate

    return intrinsic(view)


def _as_address(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        value = context.make_array(kind)(context, builder, value).data
    elif isinstance(kind, types.Integer):
        return context.cast(builder, value, kind, types.int64)
    return builder.ptrtoint(value, _I64)


# Each takes an address, a pointer or an array, and optionally how many of its own elements to skip.
bytes_at, shorts_at, words_at = viewer("uint8"), viewer("uint16"), viewer("uint32")
longs_at, hashes_at = viewer("int64"), viewer("uint64")


def _address(_context: Any, data: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_address(context, builder, signature.args[0], values[0])

    return types.int64(data), generate


def _borrow(_context: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        malloc = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_BYTES, [_I64]), "malloc")
        return builder.ptrtoint(builder.call(malloc, values), _I64)

    return types.int64(types.int64), generate


def _give_back(_context: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        free = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(ir.VoidType(), [_BYTES]), "free"
        )
        builder.call(free, [builder.inttoptr(values[0], _BYTES)])
        return context.get_dummy_value()

    return types.none(types.int64), generate


address = intrinsic(_address)
# A kernel's scratch space. `borrow(size)` gives its address, or 0 if there is no memory.
borrow, give_back = intrinsic(_borrow), intrinsic(_give_back)


class Pages:
    """Zeros that begin on a cache line, and go back to the system with this object.

    With `huge`, the system is asked for 2 MB pages, which make random reads much faster. Without it, a page
    takes no memory until it is touched.
    """

    def __init__(self, size: int, *, huge: bool = False) -> None:
        huge = huge and size >= HUGE_PAGE and hasattr(mmap, "MADV_HUGEPAGE")
        alignment = HUGE_PAGE if huge else CACHE_LINE
        self._memory: NDArray[np.uint8]
        if size < 1 << 16 or not hasattr(mmap, "MAP_PRIVATE"):
            self._memory = np.zeros(size + alignment, np.uint8)
        else:
            self._memory = np.frombuffer(_mapping(size, huge), np.uint8)
        start: int = self._memory.ctypes.data
        self.address = start + -start % alignment


def _mapping(size: int, huge: bool) -> mmap.mmap:
    try:
        mapping = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
        # Recent kernels align such a mapping by themselves.
        if huge and np.frombuffer(mapping, np.uint8).ctypes.data % HUGE_PAGE:
            mapping = mmap.mmap(-1, size + HUGE_PAGE, mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError(f"no memory is left for the history: {error.strerror}") from None
    if huge:
        with contextlib.suppress(OSError):
            mapping.madvise(mmap.MADV_HUGEPAGE)
    return mapping
