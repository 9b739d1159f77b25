"""SciPy's BLAS and LAPACK, callable from kernels with Fortran's own argument lists.

An array passes the address of its first element, so a slice and a leading dimension name a block
without a copy. The first array's dtype picks the single or the double routine. A routine is
linked by name: an address in the machine code would keep numba from caching it.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

N, T, LEFT, UPPER = map(ord, "NTLU")


def _routine(library: str, name: str, *, has_info: bool = False) -> Any:
    for prefix in "sd":
        address = get_cython_function_address(f"scipy.linalg.cython_{library}", prefix + name)
        binding.add_symbol(f"sparse_mace_{prefix}{name}", address)

    def typed(typing_context: Any, *arguments: Any) -> Any:
        kinds = [types.unliteral(kind) for kind in arguments]
        real = next(kind.dtype for kind in kinds if isinstance(kind, types.Array))

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointers = []
            for kind, value in zip(kinds, cgutils.unpack_tuple(builder, values[0]), strict=True):
                if isinstance(kind, types.Array):
                    pointers.append(context.make_array(kind)(context, builder, value).data)
                else:
                    # Little-endian, a 64-bit slot serves as a character or either size of integer.
                    wanted = real if isinstance(kind, types.Float) else types.int64
                    number = context.cast(builder, value, kind, wanted)
                    pointers.append(cgutils.alloca_once_value(builder, number))
            info = cgutils.alloca_once_value(builder, context.get_constant(types.int64, 0))
            pointers += [info] * has_info
            prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            symbol = f"sparse_mace_{'s' if real == types.float32 else 'd'}{name}"
            function = cgutils.get_or_insert_function(builder.module, prototype, symbol)
            builder.call(function, [builder.bitcast(p, cgutils.voidptr_t) for p in pointers])
            return builder.load(info)

        return types.int64(types.StarArgTuple.from_types(kinds)), generate

    typed.__name__ = name
    return intrinsic(typed)


gemm = _routine("blas", "gemm")
gemv = _routine("blas", "gemv")
syrk = _routine("blas", "syrk")
trmm = _routine("blas", "trmm")
trsv = _routine("blas", "trsv")
potrf = _routine("lapack", "potrf", has_info=True)  # these two return LAPACK's `info`
trtri = _routine("lapack", "trtri", has_info=True)
