"""Counters and flags that threads share, as elements of an integer array."""

import ctypes
import sys
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ordering.kernel import Array, Integer, inlined, link

_PATIENCE = 5000  # looks at a flag, after which its thread may be waiting for this one's core

if sys.platform == "win32":
    _of_system = ctypes.windll.kernel32.SwitchToThread
else:
    _of_system = ctypes.CDLL(None).sched_yield
_yield_core = link("yield", _of_system, types.int32())


def _element(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(data, [values[1]])


@intrinsic
def take_next(typing_context: Any, counters: Any, i: Any) -> Any:
    """Add 1, and give the value before. No two threads get the same one."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        element = _element(context, builder, signature, values)
        return builder.atomic_rmw(
            "add", element, context.get_constant(counters.dtype, 1), "monotonic"
        )

    return counters.dtype(counters, types.intp), generate


@intrinsic
def publish(typing_context: Any, flags: Any, i: Any) -> Any:
    """Set a flag. Whoever sees it set also sees all that this thread wrote before."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        one, size = context.get_constant(flags.dtype, 1), flags.dtype.bitwidth // 8
        builder.store_atomic(one, _element(context, builder, signature, values), "release", size)
        return context.get_dummy_value()

    return types.none(flags, types.intp), generate


@intrinsic
def is_published(typing_context: Any, flags: Any, i: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        size = flags.dtype.bitwidth // 8
        return builder.load_atomic(_element(context, builder, signature, values), "acquire", size)

    return flags.dtype(flags, types.intp), generate


@inlined
def wait_for(flags: Array, i: Integer) -> None:
    """Only for short tasks that were taken earlier, as Ctrl-C cannot end the wait."""
    looks = 0
    while not is_published(flags, np.intp(i)):
        looks += 1
        if looks > _PATIENCE:
            _yield_core()
