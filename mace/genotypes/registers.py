"""The steps of the genotype products, on registers of 32 bytes.

All rests on one operation: multiply 32 calls by 32 signed digits, and add each two neighbours into
a sum of 16 bits. AVX2 has an instruction for it. The plain path spells it out, and leaves it to
LLVM to fit that to any other processor.
"""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from factor.integers import has_feature
from factor.vectors import Vector, as_kind, loading, shuffled

WIDTH = 32  # bytes
PLANES = 4  # of digits, which share each unpacking of the calls

_CALLS, _SUMS = Vector(types.uint8, WIDTH), Vector(types.int16, WIDTH // 2)
_BYTES, _SHORTS, _WORDS = (ir.VectorType(ir.IntType(n), 8 * WIDTH // n) for n in (8, 16, 32))
_WIDE_SHORTS, _WIDE_WORDS = (ir.VectorType(ir.IntType(n), 16 * WIDTH // n) for n in (16, 32))


class Avx2(NamedTuple):
    """A kernel is compiled for the class of its path."""

    width: int = WIDTH


class Plain(NamedTuple):
    width: int = WIDTH


Path = Avx2 | Plain


def quickest_path() -> Path:
    return Avx2() if has_feature("avx2") else Plain()


def _mixed(builder: Any, left: Any, right: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.VectorType(ir.IntType(32), len(lanes))(lanes))


def _neighbours_added(builder: Any, vector: Any) -> Any:
    even, odd = (shuffled(builder, vector, list(range(k, vector.type.count, 2))) for k in (0, 1))
    return builder.add(even, odd)


def _instruction(builder: Any, name: str, *operands: Any) -> Any:
    kind = ir.FunctionType(_SHORTS, [each.type for each in operands])
    function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    return builder.call(function, operands)


def _address(context: Any, builder: Any, signature: Any, values: Any, kind: Any, ahead: int) -> Any:
    """Of a `kind` that lies so many elements `ahead` of the flat index `values[1]`."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    at = context.cast(builder, values[1], signature.args[1], types.intp)
    element = builder.gep(array.data, [builder.add(at, at.type(ahead))])
    return builder.bitcast(element, kind.as_pointer())


def _add_at(builder: Any, address: Any, vector: Any) -> None:
    add = builder.fadd if isinstance(vector.type.element, ir.DoubleType) else builder.add
    builder.store(add(builder.load(address, align=4), vector), address, align=4)


@intrinsic
def load_bytes(typing_context: Any, flat: Any, at: Any) -> Any:
    return loading(_CALLS, flat, at)


@intrinsic
def interleaved(typing_context: Any, one: Any, other: Any) -> Any:
    """Two bands' bytes, with each animal's side by side. `add_by_animal` knows their order."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        halves = []
        for first in (0, 8):
            animals = [*range(first, first + 8), *range(first + 16, first + 24)]
            lanes = [animal + side for animal in animals for side in (0, WIDTH)]
            halves.append(_mixed(builder, values[0], values[1], lanes))
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(_CALLS, 2)(one, other), generate


@intrinsic
def calls_at(typing_context: Any, packed: Any, place: Any) -> Any:
    """Each byte's call in this one of its four places."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = as_kind(context, builder, values[1], place, _SUMS)
        shifted = builder.lshr(builder.bitcast(values[0], _SHORTS), builder.add(places, places))
        return builder.and_(builder.bitcast(shifted, _BYTES), _BYTES([3] * WIDTH))

    return _CALLS(packed, place), generate


@intrinsic
def planes_at(typing_context: Any, digits: Any, at: Any) -> Any:
    """A register of each plane, from bytes that follow one another."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = (
            _address(context, builder, signature, values, _BYTES, WIDTH * p) for p in range(PLANES)
        )
        planes = [builder.load(address, align=1) for address in addresses]
        return context.make_tuple(builder, signature.return_type, planes)

    return types.UniTuple(_CALLS, PLANES)(digits, at), generate


@intrinsic
def repeated_at(typing_context: Any, words: Any, at: Any) -> Any:
    """For each plane, a register that is filled with one word of 32 bits."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        planes = []
        for p in range(PLANES):
            word = builder.load(_address(context, builder, signature, values, _WORDS.element, p))
            filled = as_kind(context, builder, word, types.int32, Vector(types.int32, _WORDS.count))
            planes.append(builder.bitcast(filled, _BYTES))
        return context.make_tuple(builder, signature.return_type, planes)

    return types.UniTuple(_CALLS, PLANES)(words, at), generate


@intrinsic
def no_sums(typing_context: Any) -> Any:
    kind = types.UniTuple(types.UniTuple(_SUMS, PLANES), 2)
    return kind(), lambda context, *_: context.get_value_type(kind)(None)


@intrinsic
def add_products(typing_context: Any, path: Any, sums: Any, calls: Any, planes: Any) -> Any:
    """To two sets of sums, from two registers of calls.

    A step adds at most 2 x 3 x 128 to a sum, which therefore has room for 42 steps.
    """

    def added(builder: Any, so_far: Any, unsigned: Any, signed: Any) -> Any:
        if path.instance_class is Plain:
            wide = builder.zext(unsigned, _WIDE_SHORTS), builder.sext(signed, _WIDE_SHORTS)
            return builder.add(so_far, _neighbours_added(builder, builder.mul(*wide)))
        products = _instruction(builder, "llvm.x86.avx2.pmadd.ub.sw", unsigned, signed)
        # No sum saturates. But LLVM would reorder plain additions, and run out of registers.
        return _instruction(builder, "llvm.sadd.sat.v16i16", so_far, products)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = values[1]
        for p in range(PLANES):
            plane = builder.extract_value(values[3], p)
            for k in (0, 1):
                so_far = builder.extract_value(result, [k, p])
                step = added(builder, so_far, builder.extract_value(values[2], k), plane)
                result = builder.insert_value(result, step, [k, p])
        return result

    return sums(path, sums, calls, planes), generate


@intrinsic
def add_by_animal(typing_context: Any, totals: Any, at: Any, first: Any, second: Any) -> Any:
    """To planes x 32 animals, in 32 bits, from the sums over the two `interleaved` registers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for p in range(PLANES):
            for quarter in range(4):
                sums = builder.extract_value(values[2 + quarter % 2], p)
                lanes = list(range(8 * (quarter // 2), 8 * (quarter // 2 + 1)))
                ahead = WIDTH * p + 8 * quarter
                address = _address(context, builder, signature, values, _WORDS, ahead)
                _add_at(builder, address, builder.sext(shuffled(builder, sums, lanes), _WORDS))
        return context.get_dummy_value()

    return types.none(totals, at, first, second), generate


@intrinsic
def add_by_snp(typing_context: Any, totals: Any, at: Any, sums: Any) -> Any:
    """To a double for each plane, the total of its lanes."""
    doubles = ir.VectorType(ir.DoubleType(), PLANES)

    def folded(builder: Any, left: Any, right: Any) -> Any:
        """In each half of a register: the left one's sums of neighbours, and the right one's."""
        even = [0, 2, 8, 10, 4, 6, 12, 14]
        odd = [lane + 1 for lane in even]
        return builder.add(_mixed(builder, left, right, even), _mixed(builder, left, right, odd))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wide = (builder.sext(builder.extract_value(values[2], p), _WIDE_WORDS) for p in range(4))
        a, b, c, d = (_neighbours_added(builder, each) for each in wide)
        halves = folded(builder, folded(builder, a, b), folded(builder, c, d))
        whole = builder.add(*(shuffled(builder, halves, list(range(k, k + 4))) for k in (0, 4)))
        address = _address(context, builder, signature, values, doubles, 0)
        _add_at(builder, address, builder.sitofp(whole, doubles))
        return context.get_dummy_value()

    return types.none(totals, at, sums), generate
