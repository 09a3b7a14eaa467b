"""A Numba value type of eight doubles that travel through vector instructions together.

Spelling the vectors out, rather than hoping that a loop is vectorised, gives a user's model the
same speed as ours and lets recurrences run in lanes. LLVM maps the type to whatever the processor
has: one AVX-512 register, two of AVX2, four of NEON.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
# Smaller values become 0, so that their products stay clear of the slow subnormals below 2e-308.
NEGLIGIBLE = 1e-290
Lanes: TypeAlias = Any

_DOUBLE = ir.DoubleType()
_INDEX = ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)
_ZERO = ir.Constant(_VECTOR, [0.0] * WIDTH)
_ONE = ir.Constant(_VECTOR, [1.0] * WIDTH)
_FUSE = ("contract",)  # The one fast-math flag that leaves NaN and the order of sums alone.


class _LanesType(types.Type):  # type: ignore[misc]  # Numba has no annotations.
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, front_type: Any) -> None:
        super().__init__(manager, front_type, _VECTOR)


def _shuffle(builder: Any, vector: Any, picks: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, len(picks)), picks)
    return builder.shuffle_vector(vector, vector, mask)


def _as_vectors(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """The operands as vectors, with each plain number copied to every lane."""
    vectors = []
    for kind, value in zip(kinds, values, strict=True):
        if kind != _lanes:
            number = context.cast(builder, value, kind, types.float64)
            in_first_lane = builder.insert_element(_ZERO, number, _INDEX(0))
            value = _shuffle(builder, in_first_lane, [0] * WIDTH)
        vectors.append(value)
    return vectors


def _define_operator(symbols: list[Any], emit: Callable[[Any, Any, Any], Any]) -> None:
    def type_of(left: Any, right: Any) -> Any:
        return _lanes if _lanes in (left, right) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = _as_vectors(context, builder, signature.args, values)
        return emit(builder, left, right)

    for symbol in symbols:
        type_callable(symbol)(lambda _: type_of)
        for left, right in [(_lanes, _lanes), (_lanes, types.Number), (types.Number, _lanes)]:
            lower_builtin(symbol, left, right)(lower)


def _function(emit: Callable[..., Any], result: Any = _lanes) -> Any:
    """A function of lanes and plain numbers, from the instructions that `emit` writes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = cgutils.unpack_tuple(builder, values[0])
        return emit(builder, *_as_vectors(context, builder, signature.args[0], operands))

    def type_of(_: Any, *operands: Any) -> Any:
        return result(types.StarArgTuple.from_types(operands)), lower

    return intrinsic(type_of)


def _call(builder: Any, name: str, operands: list[Any]) -> Any:
    kind = ir.FunctionType(operands[0].type, [each.type for each in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)


def _instruction(name: str) -> Callable[..., Any]:
    return lambda builder, vector: _call(builder, f"llvm.{name}.v{WIDTH}f64", [vector])


def _lane_by_lane(name: str) -> Any:
    """A function of the C maths library, which has no vector form."""

    def emit(builder: Any, *vectors: Any) -> Any:
        result = _ZERO
        for lane in map(_INDEX, range(WIDTH)):
            operands = [builder.extract_element(vector, lane) for vector in vectors]
            value = _call(builder, name, operands)
            result = builder.insert_element(result, value, lane)
        return result

    return _function(emit)


def _comparison(symbol: str) -> Any:
    """1 where a comparison holds, and 0 where it does not."""

    def emit(builder: Any, left: Any, right: Any) -> Any:
        return builder.select(builder.fcmp_ordered(symbol, left, right), _ONE, _ZERO)

    return _function(emit)


def _extreme(symbol: str) -> Any:
    """The larger or the smaller of two. A NaN in either comes through, so it is never hidden."""

    def emit(builder: Any, left: Any, right: Any) -> Any:
        right_wins = builder.fcmp_ordered(symbol, right, left)
        right_is_nan = builder.fcmp_unordered("!=", right, right)
        return builder.select(builder.or_(right_wins, right_is_nan), right, left)

    return _function(emit)


def _emit_where(builder: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    return builder.select(builder.fcmp_unordered("!=", condition, _ZERO), if_true, if_false)


def _emit_ratio(builder: Any, top: Any, bottom: Any) -> Any:
    """Division in which 0/0 is 0, as in a model's expressions."""
    return _emit_where(builder, top, builder.fdiv(top, bottom), _ZERO)


def _emit_flush(builder: Any, vector: Any) -> Any:
    limit = ir.Constant(_VECTOR, [NEGLIGIBLE] * WIDTH)
    tiny = builder.fcmp_ordered("<", _instruction("fabs")(builder, vector), limit)
    return builder.select(tiny, _ZERO, vector)


def _emit_total(builder: Any, vector: Any) -> Any:
    """The sum of the lanes, by adding the upper half to the lower until one is left."""
    half = WIDTH // 2
    while half:
        low = _shuffle(builder, vector, list(range(half)))
        high = _shuffle(builder, vector, list(range(half, 2 * half)))
        vector = builder.fadd(low, high)
        half //= 2
    return builder.extract_element(vector, _INDEX(0))


_define_operator([operator.add, operator.iadd], lambda b, x, y: b.fadd(x, y, flags=_FUSE))
_define_operator([operator.sub, operator.isub], lambda b, x, y: b.fsub(x, y, flags=_FUSE))
_define_operator([operator.mul, operator.imul], lambda b, x, y: b.fmul(x, y, flags=_FUSE))
_define_operator([operator.truediv], lambda b, x, y: b.fdiv(x, y))

spread = _function(lambda _, vector: vector)
total = _function(_emit_total, types.float64)
where = _function(_emit_where)
flush = _function(_emit_flush)
ratio = _function(_emit_ratio)
maximum = _extreme(">")
minimum = _extreme("<")
less = _comparison("<")
less_equal = _comparison("<=")
equal = _comparison("==")
absolute = _function(_instruction("fabs"))
sqrt = _function(_instruction("sqrt"))
floor = _function(_instruction("floor"))
exp = _lane_by_lane("exp")
log = _lane_by_lane("log")
sin = _lane_by_lane("sin")
cos = _lane_by_lane("cos")
tanh = _lane_by_lane("tanh")
power = _lane_by_lane("pow")


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    offset = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(values[0], [offset]), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, pointer: Any, offset: Any) -> Any:
    """The eight numbers from `pointer[offset]` on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _lanes(pointer, offset), lower


@intrinsic
def store(_: Any, pointer: Any, offset: Any, value: Any) -> Any:
    """Write eight numbers from `pointer[offset]` on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (vector,) = _as_vectors(context, builder, signature.args[2:], values[2:])
        builder.store(vector, _address(context, builder, signature, values), align=8)

    return types.void(pointer, offset, value), lower
