"""What compiled code needs to call other compiled code, and to read its arguments."""

from __future__ import annotations

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_WORD = ir.IntType(64)
_HALF_WORD = ir.IntType(32)
_ARGUMENTS = 6  # Of a stage's C function.
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_SUBNORMALS = 0x8040  # The flush-to-zero and denormals-are-zero bits of x86's MXCSR.
# The options of llvm.prefetch.
_TO_READ = _HALF_WORD(0)
_KEEP_IN_CACHE = _HALF_WORD(3)
_AS_DATA = _HALF_WORD(1)


def _pointer_to(element: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

    def type_of(_: Any, address: Any) -> Any:
        return types.CPointer(element)(types.int64), lower

    return intrinsic(type_of)


as_floats = _pointer_to(types.float64)
as_ints = _pointer_to(types.int64)
as_indices = _pointer_to(types.int32)


@intrinsic
def shifted(_: Any, pointer: Any, offset: Any) -> Any:
    """The pointer to `pointer[offset]`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]])

    return pointer(pointer, types.int64), lower


@intrinsic
def prefetch(_: Any, pointer: Any, offset: Any) -> Any:
    """Ask for `pointer[offset]` to be brought into the cache. It need not exist."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind = ir.FunctionType(
            ir.VoidType(), [cgutils.voidptr_t, _HALF_WORD, _HALF_WORD, _HALF_WORD]
        )
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(builder.gep(values[0], [values[1]]), cgutils.voidptr_t)
        builder.call(function, [address, _TO_READ, _KEEP_IN_CACHE, _AS_DATA])

    return types.void(pointer, types.int64), lower


def _enter(builder: Any, values: Any) -> Any:
    """Call the address in `call[0]`, with 0 for any of the caller's arguments that are left out."""
    arguments = [*values, *[_WORD(0)] * (_ARGUMENTS - len(values))]
    kind = ir.FunctionType(_WORD, [each.type for each in arguments])
    address = builder.load(values[0])
    return builder.call(builder.inttoptr(address, kind.as_pointer()), arguments)


@intrinsic
def invoke(_: Any, call: Any, t: Any, dt: Any) -> Any:
    """Run a bound stage: `call[0]` is its address and the rest are its arguments."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _enter(builder, values)

    return types.int64(call, types.float64, types.float64), lower


@intrinsic
def invoke_on(_: Any, call: Any, t: Any, dt: Any, begin: Any, end: Any, worker: Any) -> Any:
    """Run a bound stage on a range."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _enter(builder, values)

    return types.int64(call, *[types.float64] * 2, *[types.int64] * 3), lower


def _control_register(builder: Any, instruction: str, slot: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{instruction}")
    builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])


@intrinsic
def avoid_subnormals(_: Any) -> Any:
    """Treat numbers below 2e-308 as 0 on this thread, and return the mode to restore.

    Ahead of a front the infected pass through that range, where x86 processors can be a hundred
    times slower. Others have no such penalty, and are left alone.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not _IS_X86:
            return _HALF_WORD(0)
        slot = cgutils.alloca_once(builder, _HALF_WORD)
        _control_register(builder, "stmxcsr", slot)
        mode = builder.load(slot)
        builder.store(builder.or_(mode, _HALF_WORD(_FLUSH_SUBNORMALS)), slot)
        _control_register(builder, "ldmxcsr", slot)
        return mode

    return types.int32(), lower


@intrinsic
def restore_mode(_: Any, mode: Any) -> Any:
    """Undo `avoid_subnormals`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        if _IS_X86:
            _control_register(builder, "ldmxcsr", cgutils.alloca_once_value(builder, values[0]))

    return types.void(types.int32), lower
