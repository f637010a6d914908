"""What numba lacks for threads that work together within compiled code: atomics, and calls by address."""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

CALL_WORDS = 6  # a kernel's address, and its arguments
_WORD, _BYTE = ir.IntType(64), ir.IntType(8)


def _first(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.make_array(signature.args[0])(context, builder, values[0]).data


@intrinsic  # type: ignore[untyped-decorator]
def atomic_read(_: Any, cell: Any) -> Any:
    """The first element of an int64 array, as with the other atomics."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_first(context, builder, signature, values), "acquire", 8)

    return types.int64(cell), generate


@intrinsic  # type: ignore[untyped-decorator]
def atomic_write(_: Any, cell: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store_atomic(values[1], _first(context, builder, signature, values), "release", 8)

    return types.void(cell, types.int64), generate


def _atomic_change(operation: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw(operation, _first(context, builder, signature, values), values[1], "acq_rel")

    return intrinsic(lambda _, cell, value: (types.int64(cell, types.int64), generate))


atomic_add, atomic_swap = _atomic_change("add"), _atomic_change("xchg")  # both return the value before


@intrinsic  # type: ignore[untyped-decorator]
def copy_bytes(_: Any, target_address: Any, source_address: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        target, source = (builder.inttoptr(address, _BYTE.as_pointer()) for address in values[:2])
        cgutils.raw_memcpy(builder, target, source, values[2], 1)

    return types.void(types.int64, types.int64, types.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def pause(_: Any) -> Any:
    """Leaves the core to its other hardware thread for a moment."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        if platform.machine().lower() in ("x86_64", "amd64"):
            kind = ir.FunctionType(ir.VoidType(), [])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse2.pause"), [])

    return types.void(), generate


@intrinsic  # type: ignore[untyped-decorator]
def call_words(_: Any, words: Any) -> Any:
    """Calls a kernel that `as_words` describes. Returns its result, if that is a bool.

    numba's functions take places for a result and an exception, and then their arguments. Where those are
    all integers, every 64-bit calling convention lets the caller pass more than are read.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = _first(context, builder, signature, values)
        address, *arguments = (builder.load(builder.gep(first, [_WORD(word)])) for word in range(CALL_WORDS))
        places = [cgutils.alloca_once_value(builder, _WORD(0)) for _ in range(2)]
        kind = ir.FunctionType(ir.IntType(32), [value.type for value in (*places, *arguments)])
        builder.call(builder.inttoptr(address, kind.as_pointer()), [*places, *arguments])
        return builder.icmp_unsigned("!=", builder.trunc(builder.load(places[0]), _BYTE), _BYTE(0))

    return types.boolean(words), generate


def as_words(bound: Any) -> list[int]:
    """Of a call from `bind` whose arguments are structs, integers and bools."""
    if len(bound.args) >= CALL_WORDS or not all(isinstance(argument, int) for argument in bound.args):
        raise TypeError(f"a step takes fewer than {CALL_WORDS} structs, integers and bools")
    address = bound.compiled.library.get_pointer_to_function(bound.compiled.fndesc.llvm_func_name)
    return [address, *bound.args, *[0] * (CALL_WORDS - 1 - len(bound.args))]
