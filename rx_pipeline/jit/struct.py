"""Named arrays and numbers that reach a kernel as one pointer.

numba unpacks a named tuple of arrays at every call, which would cost more than the kernels do.
A `Struct` writes its arrays' addresses and shapes down once. Python and the kernels then share
the arrays' contents; the fields themselves never change.
"""

import dataclasses
from typing import Any, dataclass_transform

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import NativeValue, infer_getattr, lower_getattr_generic, models, register_model, unbox

from rx_pipeline.jit.lanes import BLOCK, block_type

_WORD = ir.IntType(64)


class _StructType(types.Type):  # type: ignore[misc]
    def __init__(self, name: str, layout: dict[str, tuple[int, Any]]) -> None:
        self.layout = layout  # field: (first word, type)
        super().__init__(name)

    @property
    def key(self) -> Any:
        return self.name, tuple(self.layout.items())


def _describe(value: Any) -> tuple[Any, list[int]]:
    """A field's numba type, and the words that stand for it."""
    if isinstance(value, Struct):
        return value._numba_type_, [value._address]
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise TypeError("a struct's arrays must be contiguous")
        element = block_type if value.dtype == BLOCK else numba.from_dtype(value.dtype)
        return types.Array(element, value.ndim, "C"), [value.ctypes.data, *value.shape]
    if isinstance(value, float):
        return types.float64, [int(np.float64(value).view(np.int64))]
    return types.int64, [int(value)]


@dataclass_transform(frozen_default=True)
class Struct:
    """Subclasses are frozen dataclasses of arrays, rows, numbers and other structs."""

    _numba_type_: Any
    _address: int

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)

    def __post_init__(self) -> None:
        layout, words = {}, list[int]()
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            kind, described = _describe(float(value) if field.type is float else value)
            layout[field.name] = len(words), kind
            words += described
        memory = np.array(words, np.int64)
        kind = _StructType(type(self).__name__, layout)
        vars(self).update(_memory=memory, _address=memory.ctypes.data, _numba_type_=kind)


register_model(_StructType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _WORD))


class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _StructType

    def generic_resolve(self, struct: _StructType, name: str) -> Any:
        return struct.layout[name][1] if name in struct.layout else None


def _load_field(context: Any, builder: Any, struct: _StructType, address: Any, name: str) -> Any:
    first, kind = struct.layout[name]

    def word(offset: int) -> Any:
        value = builder.load(builder.gep(builder.inttoptr(address, _WORD.as_pointer()), [_WORD(first + offset)]))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))  # lets LLVM hoist it from loops
        return value

    if not isinstance(kind, types.Array):
        return builder.bitcast(word(0), context.get_value_type(kind))
    array = context.make_array(kind)(context, builder)
    shape = [word(1 + axis) for axis in range(kind.ndim)]
    strides = [_WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(word(0), array.data.type)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()


def _unbox(struct: _StructType, instance: Any, unboxing: Any) -> Any:
    """Takes a struct, or its address, which is quicker."""
    python, builder = unboxing.pyapi, unboxing.builder
    number = cgutils.alloca_once_value(builder, instance)
    is_address = builder.icmp_unsigned("==", python.get_type(instance), python.get_c_object("PyLong_Type"))
    with builder.if_then(builder.not_(is_address)):
        builder.store(python.object_getattr_string(instance, "_address"), number)
        python.decref(builder.load(number))  # the struct still holds it
    address = python.long_as_longlong(builder.load(number))
    return NativeValue(address, is_error=cgutils.is_not_null(builder, python.err_occurred()))


infer_getattr(_Fields)
lower_getattr_generic(_StructType)(_load_field)
unbox(_StructType)(_unbox)
