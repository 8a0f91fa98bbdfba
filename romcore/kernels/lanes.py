"""Eight doubles that Numba treats as one number, so that a formula runs on vector instructions.

The residual is written once, for plain numbers. Given lanes, the same code evaluates it at a state
and at seven perturbations of it (a Jacobian), or at eight time steps, for the price of about one.
An array holds lanes when it has a last axis of length 8; `load` and `store` hide that axis.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable

import romcore.kernels.compiled  # noqa: F401  (ties the kernel cache to this file)

LANES = 8
_LOG_OF_TWO = 0.6931471803691238, 1.9082149292705877e-10  # a whole number times the first is exact
_INDEX = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float) else None


lanes = LanesType()


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def splat(builder: Any, scalar: Any, count: int) -> Any:
    """Emit a vector with `scalar` in every lane."""
    empty = ir.Constant(ir.VectorType(scalar.type, count), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, count), None))


def shuffle(builder: Any, a: Any, b: Any, picks: Any) -> Any:
    """Emit a vector of some entries of two, which are counted on from the first."""
    picks = list(picks)
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, len(picks)), picks))


def has_wide_registers(context: Any) -> bool:
    """Whether the processor has 32 of 512 bits."""
    return "+avx512f" in context.codegen().magic_tuple()[2]


def prefetch(builder: Any, address: Any) -> None:
    byte = builder.bitcast(address, cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [byte.type, _INDEX, _INDEX, _INDEX])
    function = builder.module.declare_intrinsic("llvm.prefetch", [byte.type], kind)
    builder.call(function, [byte, _INDEX(0), _INDEX(3), _INDEX(1)])  # to read, kept near, data


@lower_cast(types.Float, LanesType)
def _widen(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    return splat(builder, context.cast(builder, value, source, types.float64), LANES)


def _elementwise(function: Any, arity: int, emit: Callable[..., Any], *, floats: bool) -> None:
    """Teach Numba `function` on lanes, and on plain numbers too if `floats`."""

    def result(*given: Any) -> Any:
        if all(kind == lanes or isinstance(kind, types.Float | types.Integer) for kind in given):
            return lanes if lanes in given else types.float64 if floats else None
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = []
        for value, kind in zip(values, signature.args, strict=True):
            if kind != lanes:
                value = context.cast(builder, value, kind, types.float64)
                value = splat(builder, value, LANES) if signature.return_type == lanes else value
            operands.append(value)
        return emit(builder, *operands)

    typers = {
        1: lambda a: result(a),
        2: lambda a, b: result(a, b),
        3: lambda a, b, c: result(a, b, c),
    }
    type_callable(function)(lambda context: typers[arity])
    for mask in range(0 if floats else 1, 2**arity):
        kinds = [LanesType if mask >> place & 1 else types.Number for place in range(arity)]
        lower_builtin(function, *kinds)(lower)


def _instruction(name: str) -> Callable[..., Any]:
    return lambda builder, *operands: getattr(builder, name)(*operands, flags=["contract"])


def _intrinsic(name: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        suffix = f"v{LANES}f64" if value.type == _VECTOR else "f64"
        signature = ir.FunctionType(value.type, [value.type])
        function = cgutils.get_or_insert_function(
            builder.module, signature, f"llvm.{name}.{suffix}"
        )
        return builder.call(function, [value])

    return emit


def _exponential(builder: Any, x: Any) -> Any:
    """2 ** n exp(r), to double precision between -708 and 708. The library's is a call a lane."""
    is_wide, whole = x.type == _VECTOR, ir.IntType(64)
    whole = ir.VectorType(whole, LANES) if is_wide else whole

    def constant(value: float, kind: Any = x.type) -> Any:
        return ir.Constant(kind, [value] * LANES if is_wide else value)

    def times_plus(a: Any, b: Any, c: Any) -> Any:
        return _instruction("fadd")(builder, _instruction("fmul")(builder, a, b), c)

    x = _choose("<")(builder, constant(708.0), _choose(">")(builder, constant(-708.0), x))
    shift = constant(
        1.5 * 2**52 + 1023
    )  # adding it rounds, and leaves the biased n in the last bits
    rounded = times_plus(x, constant(1 / math.log(2)), shift)
    n = builder.fsub(rounded, shift)
    for piece in _LOG_OF_TWO:
        x = times_plus(n, constant(-piece), x)
    series = constant(1 / math.factorial(12))
    for power in reversed(range(12)):
        series = times_plus(series, x, constant(1 / math.factorial(power)))
    bits = builder.shl(builder.bitcast(rounded, whole), constant(52, whole))
    return builder.fmul(series, builder.bitcast(bits, x.type))


def _choose(comparison: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


def _choose_by_sign(builder: Any, test: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", test, ir.Constant(test.type, None)), a, b)


# Outside Numba these take NumPy arrays or torch tensors, so the formulas run on a GPU as well.
def root(a: Any) -> Any:
    return a**0.5


def exp(a: Any) -> Any:
    return np.exp(a) if isinstance(a, np.ndarray | float) else a.exp()


def log(a: Any) -> Any:
    return np.log(a) if isinstance(a, np.ndarray | float) else a.log()


def maximum(a: Any, b: Any) -> Any:
    return np.maximum(a, b) if isinstance(a, np.ndarray | float) else a.clamp(min=b)


def minimum(a: Any, b: Any) -> Any:
    return np.minimum(a, b) if isinstance(a, np.ndarray | float) else a.clamp(max=b)


def if_positive(test: Any, a: Any, b: Any) -> Any:
    """`a` where `test` is above zero, and `b` elsewhere."""
    if not hasattr(test, "where"):
        return np.where(test > 0, a, b)[()]
    a, b = (value if hasattr(value, "where") else test.new_full((), value) for value in (a, b))
    return a.where(test > 0, b)


for _operator, _name in [
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
]:
    _elementwise(_operator, 2, _instruction(_name), floats=False)
_elementwise(operator.neg, 1, _instruction("fneg"), floats=False)
_elementwise(abs, 1, _intrinsic("fabs"), floats=False)
_elementwise(root, 1, _intrinsic("sqrt"), floats=True)
_elementwise(exp, 1, _exponential, floats=True)
_elementwise(log, 1, _intrinsic("log"), floats=True)
_elementwise(maximum, 2, _choose(">"), floats=True)
_elementwise(minimum, 2, _choose("<"), floats=True)
_elementwise(if_positive, 3, _choose_by_sign, floats=True)


def lane_sum(value: Any) -> Any:
    return value.sum(dim=-1, keepdim=True)


def first_lane(value: Any) -> Any:
    return value[..., :1]


@type_callable(first_lane)
def _type_first_lane(context: Any) -> Any:
    return lambda value: types.float64


@lower_builtin(first_lane, types.Any)
def _lower_first_lane(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    many = signature.args[0] == lanes
    return builder.extract_element(values[0], _INDEX(0)) if many else values[0]


@type_callable(lane_sum)
def _type_lane_sum(context: Any) -> Any:
    return lambda value: types.float64 if value == lanes else None


@lower_builtin(lane_sum, LanesType)
def _lower_lane_sum(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    total = values[0]
    for half in (4, 2, 1):
        total = builder.fadd(total, shuffle(builder, total, total, range(half, LANES + half)))
    return builder.extract_element(total, _INDEX(0))


def load(array: Any, row: int, column: int) -> Any:
    """array[row, column]: a number, or lanes if the array has three axes."""
    return array[slice(row, row + 1) if isinstance(row, int) else row, column]


def store(array: Any, row: int, column: int, value: Any) -> None:
    array[row, column] = value


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, values[0])
    indices = [context.cast(builder, values[i], signature.args[i], types.intp) for i in (1, 2)]
    indices += [context.get_constant(types.intp, 0)] * (kind.ndim - 2)
    pointer = cgutils.get_item_pointer(context, builder, kind, array, indices)
    element = context.get_value_type(kind.dtype)
    held = ir.VectorType(element, LANES) if kind.ndim == 3 else element
    return builder.bitcast(pointer, held.as_pointer())


@type_callable(load)
def _type_load(context: Any) -> Any:
    def typer(array: Any, row: Any, column: Any) -> Any:
        return {2: types.float64, 3: lanes}[array.ndim] if array.layout == "C" else None

    return typer


@type_callable(store)
def _type_store(context: Any) -> Any:
    def typer(array: Any, row: Any, column: Any, value: Any) -> Any:
        return types.none if array.layout == "C" and array.dtype == types.float64 else None

    return typer


@lower_builtin(load, types.Array, types.Integer, types.Integer)
def _lower_load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = builder.load(_address(context, builder, signature, values), align=4)
    wanted = context.get_value_type(signature.return_type)
    return value if value.type == wanted else builder.fpext(value, wanted)


@lower_builtin(store, types.Array, types.Integer, types.Integer, types.Any)
def _lower_store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    held = lanes if signature.args[0].ndim == 3 else types.float64
    value = context.cast(builder, values[3], signature.args[3], held)
    builder.store(value, _address(context, builder, signature, values), align=8)
    return context.get_dummy_value()


def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float64) -> Any:
    """An array that starts on a cache line, so that no load of lanes straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)
