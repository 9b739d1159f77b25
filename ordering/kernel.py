"""The one way in which the project compiles a loop, and the types that loops take."""

import ctypes
import mmap
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from ordering.cache import KernelCache

Array = NDArray[Any]
# Kernels write np.int64(0) where a bare 0 would compile the callee twice, once for the literal.
Integer = Any
_Function = TypeVar("_Function", bound=Callable[..., Any])
_HUGE, _MADV_HUGEPAGE = 2**22, 14  # bytes; and Linux's number for that advice
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: _Function) -> _Function:
    """Compile on first use, keep the machine code on disk, and run without the GIL."""
    return _cached(function, _nrt=True)


def bare_kernel(function: _Function) -> _Function:
    """A kernel that makes no array, and so need not count references to those that it is given.

    Each count is an atomic operation, which costs more than a short column's arithmetic.
    """
    return _cached(function, _nrt=False)


def inlined(function: _Function) -> _Function:
    """A step that is compiled into the kernels that call it. It makes no array either."""
    options = {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True}
    return cast(_Function, numba.njit(function, **_OPTIONS, **options))


def _cached(function: _Function, **options: bool) -> _Function:
    compiled = numba.njit(function, **_OPTIONS, **options)
    with suppress(RuntimeError, OSError):  # where no folder can be written, each run compiles
        compiled._cache = KernelCache(function)
    return cast(_Function, compiled)


def link(name: str, function: Any, signature: Any) -> Any:
    """A function of the system, for kernels. An address in their code would keep it uncached."""
    binding.add_symbol(f"sparse_mace_{name}", ctypes.cast(function, ctypes.c_void_p).value)
    return types.ExternalFunction(f"sparse_mace_{name}", signature)


if sys.platform == "linux":
    _advise = link(
        "madvise", ctypes.CDLL(None).madvise, types.intc(types.uintp, types.uintp, types.intc)
    )

    @numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
    def empty(length: int, dtype: Any) -> Array:
        """`np.empty` for a kernel. Like NumPy it asks for huge pages, which are quicker to fill."""
        array = np.empty(length, dtype)
        if array.nbytes >= _HUGE:
            _advise(array.ctypes.data & ~np.uintp(mmap.PAGESIZE - 1), array.nbytes, _MADV_HUGEPAGE)
        return array
else:
    empty = np.empty


@intrinsic
def prefetch(typing_context: Any, flat: Any, at: Any) -> Any:
    """Ask for a line of the cache that will soon be read. It may lie past the array's end."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, word = context.make_array(flat)(context, builder, values[0]).data, ir.IntType(32)
        element = builder.gep(data, [context.cast(builder, values[1], at, types.intp)])
        pointer = builder.bitcast(element, ir.IntType(8).as_pointer())
        prototype = ir.FunctionType(ir.VoidType(), [pointer.type, *[word] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], prototype)
        builder.call(function, [pointer, *map(word, (0, 3, 1))])  # for reading, to keep, of data
        return context.get_dummy_value()

    return types.none(flat, at), generate


def index_type(*counts: int) -> Any:
    """For a sparse matrix with these numbers of rows, columns or entries."""
    return np.int32 if max(counts) < 2**31 else np.int64
