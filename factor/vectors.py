"""Vector registers as a type that kernels compute with.

The compiler does not vectorise loops as short as these by itself. A vector takes +, - and * with
another of its kind or with a number, and LLVM fits it to whatever registers the processor has.

`row` and `set_row` let one kernel serve a single column, whose rows are numbers, and a *batch*:
a C-ordered array of `LANES` columns, whose rows are vectors.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ordering.kernel import inlined

LANES = 32
REGISTER_BYTES, LINE_BYTES = 32, 64  # the second is a line of the cache
_INDEX = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _pointer(context: Any, builder: Any, signature: Any, values: Any, kind: Any) -> Any:
    """To a `kind` at the index `values[1]` of the array `values[0]`. Nothing checks the bounds."""
    array, index = signature.args[:2]
    at = context.cast(builder, values[1], index, types.intp)
    if array.ndim == 2 and kind.count == LANES:  # a batch goes by rows
        at = builder.mul(at, at.type(LANES))
    data = context.make_array(array)(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [at]), context.get_value_type(kind).as_pointer())


def loading(kind: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _pointer(context, builder, signature, values, kind)
        return builder.load(pointer, align=array.dtype.bitwidth // 8)

    return (kind(array, index), generate) if array.layout == "C" else None


def storing(kind: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _pointer(context, builder, signature, values, kind)
        stored = as_kind(context, builder, values[2], value, kind)
        builder.store(stored, pointer, align=array.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return (types.none(array, index, value), generate) if array.layout == "C" else None


def _register(array: Any) -> Vector:
    return Vector(array.dtype, 8 * REGISTER_BYTES // array.dtype.bitwidth)


def _line(array: Any) -> Vector:
    return Vector(array.dtype, 8 * LINE_BYTES // array.dtype.bitwidth)


def _row(array: Any) -> Any:
    return Vector(array.dtype, LANES) if array.ndim == 2 else array.dtype


def shuffled(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(lanes))(lanes))


def as_kind(context: Any, builder: Any, value: Any, given: Any, kind: Any) -> Any:
    """In another precision, or a number in every lane."""
    if not isinstance(kind, Vector):
        return context.cast(builder, value, given, kind)
    wanted = context.get_value_type(kind)
    if isinstance(given, Vector):
        wider = kind.dtype.bitwidth > given.dtype.bitwidth
        return (
            value if given == kind else (builder.fpext if wider else builder.fptrunc)(value, wanted)
        )
    number = context.cast(builder, value, given, kind.dtype)
    first = builder.insert_element(wanted(ir.Undefined), number, _INDEX(0))
    return shuffled(builder, first, [0] * kind.count)


@intrinsic
def load(typing_context: Any, flat: Any, at: Any) -> Any:
    """One register's worth of a flat array."""
    return loading(_register(flat), flat, at)


@intrinsic
def store(typing_context: Any, flat: Any, at: Any, value: Any) -> Any:
    return storing(_register(flat), flat, at, value)


@intrinsic
def load_line(typing_context: Any, x: Any, at: Any) -> Any:
    """One line's worth of an array of any shape, as if it were flat."""
    return loading(_line(x), x, at)


@intrinsic
def store_line(typing_context: Any, x: Any, at: Any, value: Any) -> Any:
    return storing(_line(x), x, at, value)


@intrinsic
def stretch(typing_context: Any, flat: Any, begin: Any, end: Any) -> Any:
    """`flat[begin:end]` in a bare kernel, without the tests of its bounds."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, last = (
            context.cast(builder, values[i], signature.args[i], types.intp) for i in (1, 2)
        )
        part = context.make_array(flat)(context, builder, values[0])
        part.data, part.nitems = builder.gep(part.data, [first]), builder.sub(last, first)
        part.shape = builder.insert_value(part.shape, part.nitems, 0)
        return part._getvalue()

    return flat(flat, begin, end), generate


@intrinsic
def row(typing_context: Any, x: Any, i: Any) -> Any:
    return loading(_row(x), x, i)


@intrinsic
def set_row(typing_context: Any, x: Any, i: Any, value: Any) -> Any:
    return storing(_row(x), x, i, value)


def _filled(kind: Any, array: Any) -> Any:
    return kind(array), lambda context, *_: context.get_value_type(kind)(None)


@intrinsic
def zero_register(typing_context: Any, flat: Any) -> Any:
    return _filled(_register(flat), flat)


@intrinsic
def zero_row(typing_context: Any, x: Any) -> Any:
    return _filled(_row(x), x)


@intrinsic
def half_sums(typing_context: Any, vector: Any) -> Any:
    """The sums of the first and of the second half of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums, half = [], vector.count // 2
        for first in (0, half):
            part = shuffled(builder, values[0], list(range(first, first + half)))
            while (count := part.type.count // 2) > 0:
                low, high = (list(range(at, at + count)) for at in (0, count))
                part = builder.fadd(shuffled(builder, part, low), shuffled(builder, part, high))
            number = builder.extract_element(part, _INDEX(0))
            sums.append(context.cast(builder, number, vector.dtype, types.float64))
        return context.make_tuple(builder, signature.return_type, sums)

    return types.UniTuple(types.float64, 2)(vector), generate


@inlined
def total(vector: Any) -> float:
    first, second = half_sums(vector)
    return first + second


@intrinsic
def by_halves(typing_context: Any, like: Any, first: Any, second: Any) -> Any:
    """A vector with one number in the first half of its lanes, and another in the second."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        one, other = (as_kind(context, builder, values[i], signature.args[i], like) for i in (1, 2))
        lanes = [0] * (like.count // 2) + [like.count] * (like.count // 2)
        return builder.shuffle_vector(one, other, ir.VectorType(_INDEX, like.count)(lanes))

    return like(like, first, second), generate


@intrinsic
def last_lanes(typing_context: Any, vector: Any, count: Any) -> Any:
    """The vector with zeros in all but so many of its last lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = Vector(types.int32, vector.count)
        from_end = context.get_value_type(lanes)(list(range(vector.count, 0, -1)))
        kept = builder.icmp_signed(
            "<=", from_end, as_kind(context, builder, values[1], count, lanes)
        )
        return builder.select(kept, values[0], values[0].type(None))

    return vector(vector, count), generate


@intrinsic
def register_of(typing_context: Any, numbers: Any) -> Any:
    kind = Vector(numbers.dtype, numbers.count)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(kind)(ir.Undefined)
        for i in range(kind.count):
            vector = builder.insert_element(vector, builder.extract_value(values[0], i), _INDEX(i))
        return vector

    return kind(numbers), generate


@intrinsic
def lanes_of(typing_context: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = [builder.extract_element(values[0], _INDEX(i)) for i in range(vector.count)]
        return context.make_tuple(builder, signature.return_type, lanes)

    return types.UniTuple(vector.dtype, vector.count)(vector), generate


@intrinsic
def transposed(typing_context: Any, one: Any, two: Any, three: Any, four: Any) -> Any:
    """The columns of a square of four vectors."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def mixed(two: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(*two, ir.VectorType(_INDEX, 4)(lanes))

        pairs = [
            [mixed(values[i : i + 2], [k, k + 4, k + 2, k + 6]) for i in (0, 2)] for k in (0, 1)
        ]
        columns = [mixed(pair, [k, k + 1, k + 4, k + 5]) for k in (0, 2) for pair in pairs]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(one, 4)(one, two, three, four), generate


@intrinsic
def signed_bytes(typing_context: Any, word: Any) -> Any:
    """The eight bytes of an integer, as numbers from -128 to 127 in single precision."""
    kind = Vector(types.float32, 8)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pieces = builder.bitcast(values[0], ir.VectorType(ir.IntType(8), 8))
        return builder.sitofp(pieces, context.get_value_type(kind))

    return kind(types.uint64), generate


@intrinsic
def signs(typing_context: Any, word: Any) -> Any:
    """A row of a batch, with 1 for each set bit of an integer and -1 for the others."""
    kind = Vector(types.float64, LANES)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.VectorType(ir.IntType(1), LANES))
        wanted = context.get_value_type(kind)
        return builder.select(bits, wanted([1.0] * LANES), wanted([-1.0] * LANES))

    return kind(types.uint32), generate


def _define(instruction: str, *operators: Any) -> None:
    """The result has the first vector's precision. A product and a sum may fuse."""

    def typer(typing_context: Any) -> Any:
        def kind(left: Any, right: Any) -> Vector | None:
            return next((each for each in (left, right) if isinstance(each, Vector)), None)

        return kind

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        operands = (as_kind(context, builder, *pair, signature.return_type) for pair in pairs)
        return getattr(builder, instruction)(*operands, flags=["contract"])

    for each in operators:
        type_callable(each)(typer)
        for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(each, *kinds)(generate)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
