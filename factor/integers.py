"""Vector registers of 16-bit integers, two to a *word* of 32 bits.

A processor multiplies twice as many of these at a time as of single floats. The code names no
instruction, so it is right on any processor, and quick where LLVM finds one that fits.
"""

from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from factor.vectors import Vector, as_kind, loading, shuffled, storing

_SHORT, _WORD = ir.IntType(16), ir.IntType(32)


@cache
def _features() -> set[str]:
    """Of the processor for which numba compiles."""
    return set(cpu_target.target_context.codegen().magic_tuple()[2].split(","))


def has_feature(name: str) -> bool:
    return f"+{name}" in _features()


def words_at_once() -> int:
    return 16 if has_feature("avx512vnni") else 8


def are_quick() -> bool:
    """With AVX-512 but without its VNNI, a product and a sum take as long as they do in floats."""
    return has_feature("avx512vnni") or (has_feature("avx2") and not has_feature("avx512f"))


@intrinsic
def lanes(typing_context: Any) -> Any:
    """Of the widest register, in words or single floats."""
    return types.int64(), lambda context, *_: context.get_constant(types.int64, words_at_once())


@intrinsic
def load_wide(typing_context: Any, flat: Any, at: Any) -> Any:
    return loading(Vector(flat.dtype, words_at_once()), flat, at)


@intrinsic
def store_any(typing_context: Any, flat: Any, at: Any, vector: Any) -> Any:
    return storing(vector, flat, at, vector)


@intrinsic
def no_sums(typing_context: Any) -> Any:
    kind = Vector(types.int32, words_at_once())
    return kind(), lambda context, *_: context.get_value_type(kind)(None)


def _nearest(builder: Any, floats: Any) -> Any:
    name = f"llvm.rint.v{floats.type.count}f32"
    rint = builder.module.globals.get(name) or ir.Function(
        builder.module, ir.FunctionType(floats.type, [floats.type]), name
    )
    return builder.call(rint, [floats])


@intrinsic
def as_words(typing_context: Any, floats: Any) -> Any:
    """The nearest integers, which must fit into 16 bits."""
    kind = Vector(types.int32, floats.count // 2)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = builder.fptosi(_nearest(builder, values[0]), ir.VectorType(_WORD, floats.count))
        shorts = builder.trunc(whole, ir.VectorType(_SHORT, floats.count))
        return builder.bitcast(shorts, context.get_value_type(kind))

    return kind(floats), generate


@intrinsic
def as_floats(typing_context: Any, sums: Any) -> Any:
    kind = Vector(types.float32, sums.count)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.sitofp(values[0], context.get_value_type(kind))

    return kind(sums), generate


@intrinsic
def add_products(typing_context: Any, sums: Any, words: Any, word: Any) -> Any:
    """Each sum gains the inner product of its word with the one word. A sum may wrap around."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        count = 2 * sums.count
        left, right = (
            builder.sext(
                builder.bitcast(each, ir.VectorType(_SHORT, count)), ir.VectorType(_WORD, count)
            )
            for each in (values[1], as_kind(context, builder, values[2], word, words))
        )
        products = builder.mul(left, right)
        even, odd = (shuffled(builder, products, list(range(k, count, 2))) for k in (0, 1))
        return builder.add(values[0], builder.add(even, odd))

    return sums(sums, words, word), generate
