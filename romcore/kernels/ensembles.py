"""Several problems in one kernel, so that a matrix which they share is read once for all.

An ensemble is a few named tuples of one type. A field of it is the ensemble of its members' fields.
Anything else counts as an ensemble of one, so the same code serves a plain tuple, or a batch of
tensors. The Python bodies here are for those.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
)

import romcore.kernels.compiled  # noqa: F401  (ties the kernel cache to this file)
from romcore.kernels.arrays import Ints

_ROOM = 2**12  # words for each member's tuple, which holds its arrays' addresses and shapes


def members(ensemble: Any) -> Any:
    return [ensemble]


def member(ensemble: Any, number: int) -> Any:
    return ensemble


def size(ensemble: Any) -> int:
    return 1


def part(tuples: Any, place: int) -> Any:
    """Of each member, which is a plain tuple, one entry."""
    return tuples[place]


def make_places(count: int) -> Ints:
    return np.empty((count, _ROOM), np.int64)


class _Members(types.SimpleIteratorType):
    def __init__(self, kind: Any) -> None:
        super().__init__(f"Members({kind})", kind)


class _Ensemble(types.SimpleIterableType):
    def __init__(self, kind: Any) -> None:
        super().__init__(f"Ensemble({kind})", _Members(kind))
        self.kind = kind

    @property
    def instance_class(self) -> Any:
        return self.kind.instance_class

    @property
    def key(self) -> Any:
        return self.kind


@register_model(_Ensemble)
@register_model(_Members)
class _Model(models.StructModel):
    def __init__(self, manager: Any, own: Any) -> None:
        fields = [("first", types.voidptr), ("count", types.intp)]
        fields += [("done", types.EphemeralPointer(types.intp))] * isinstance(own, _Members)
        super().__init__(manager, own, fields)


def _address(context: Any, builder: Any, kind: Any, ensemble: Any, number: Any) -> Any:
    place = builder.gep(
        builder.extract_value(ensemble, 0), [builder.mul(number, number.type(8 * _ROOM))]
    )
    return builder.bitcast(place, context.get_value_type(kind).as_pointer())


def _load(builder: Any, pointer: Any) -> Any:
    """Piece by piece, so that the optimiser drops what is never read."""
    held = pointer.type.pointee
    if not isinstance(held, ir.Aggregate):
        return builder.load(pointer)
    found = ir.Constant(held, ir.Undefined)
    for place in range(len(held.elements)):
        piece = _load(builder, cgutils.gep_inbounds(builder, pointer, 0, place))
        found = builder.insert_value(found, piece, place)
    return found


def _within(context: Any, builder: Any, own: Any, ensemble: Any, place: Any) -> Any:
    first = _address(context, builder, own.kind, ensemble, cgutils.intp_t(0))
    inner = builder.bitcast(cgutils.gep_inbounds(builder, first, 0, place), cgutils.voidptr_t)
    return builder.insert_value(ensemble, inner, 0)


@intrinsic
def enrol(typing, value, places, number):  # type: ignore[no-untyped-def]
    """Note `value` as a member. Returns the ensemble that is whole once all `places` are taken.

    The caller must keep every member's arrays alive for as long as that is in use.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        assert context.get_abi_sizeof(context.get_value_type(value)) <= 8 * _ROOM
        array = context.make_array(places)(context, builder, values[1])
        found = cgutils.create_struct_proxy(signature.return_type)(context, builder)
        found.first = builder.bitcast(array.data, cgutils.voidptr_t)
        found.count = builder.extract_value(array.shape, 0)
        builder.store(values[0], _address(context, builder, value, found._getvalue(), values[2]))
        return found._getvalue()

    return _Ensemble(value)(value, places, types.intp), emit


def _typed(function: Any, typer: Callable[..., Any]) -> Any:
    type_callable(function)(lambda context: typer)
    return lower_builtin(function, types.VarArg(types.Any))


@_typed(members, lambda own: own if isinstance(own, _Ensemble) else types.UniTuple(own, 1))
def _members(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    if isinstance(signature.args[0], _Ensemble):
        return values[0]
    return context.make_tuple(builder, signature.return_type, values)


@_typed(member, lambda own, number: own.kind if isinstance(own, _Ensemble) else own)
def _member(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    if isinstance(signature.args[0], _Ensemble):
        return _load(builder, _address(context, builder, signature.return_type, *values))
    return values[0]


@_typed(size, lambda own: types.intp)
def _size(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    is_plain = not isinstance(signature.args[0], _Ensemble)
    return cgutils.intp_t(1) if is_plain else builder.extract_value(values[0], 1)


@_typed(
    part, lambda own, place: _Ensemble(own.kind.dtype) if isinstance(own, _Ensemble) else own.dtype
)
def _part(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    if isinstance(signature.args[0], _Ensemble):
        return _within(context, builder, signature.args[0], *values)
    return context.get_function(operator.getitem, signature)(builder, values)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Ensemble

    def generic_resolve(self, own: Any, name: str) -> Any:
        return _Ensemble(own.kind[own.kind.fields.index(name)])


@lower_getattr_generic(_Ensemble)
def _field(context: Any, builder: Any, own: Any, ensemble: Any, name: str) -> Any:
    return _within(context, builder, own, ensemble, own.kind.fields.index(name))


@lower_builtin("getiter", _Ensemble)
def _first(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    found = cgutils.create_struct_proxy(signature.return_type)(context, builder)
    found.first, found.count = cgutils.unpack_tuple(builder, values[0], 2)
    found.done = cgutils.alloca_once_value(builder, cgutils.intp_t(0))
    return found._getvalue()


@lower_builtin("iternext", _Members)
@iternext_impl(RefType.UNTRACKED)
def _next(context: Any, builder: Any, signature: Any, values: Any, result: Any) -> None:
    _, count, done = cgutils.unpack_tuple(builder, values[0], 3)
    number, kind = builder.load(done), signature.args[0].yield_type
    result.set_valid(is_left := builder.icmp_signed("<", number, count))
    builder.store(builder.add(number, number.type(1)), done)
    number = builder.select(is_left, number, number.type(0))
    result.yield_(_load(builder, _address(context, builder, kind, values[0], number)))
