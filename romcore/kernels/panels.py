"""A float32 matrix times eight vectors: the product that the online loop spends most time in.

The matrix is stored in panels of 16 rows, column by column. A panel times one lane's number is then
one wide multiply-add, and the running sums never leave their registers. Several panels go together
where those hold them, which saves loads and hides the multiply-add's latency.
"""

from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from romcore.kernels.arrays import Floats
from romcore.kernels.compiled import formula, kernel
from romcore.kernels.lanes import LANES, aligned_zeros, has_wide_registers, prefetch, shuffle, splat

PANEL = 16
_FEW = 5  # lanes: a value and the tangents of the usual four latent variables
_AHEAD = 48  # columns: the processor's own prefetching stops at the end of each page
_INDEX = ir.IntType(32)
_COLUMN = ir.VectorType(ir.FloatType(), PANEL)


def pack(matrix: Floats) -> Floats:
    """(rows, columns) to (panels, columns, 16), padded with zero rows."""
    rows, columns = matrix.shape
    panels: Floats = aligned_zeros((-(-rows // PANEL), columns, PANEL), np.float32)
    whole = rows // PANEL
    panels[:whole] = matrix[: whole * PANEL].reshape(whole, PANEL, columns).transpose(0, 2, 1)
    panels[whole:, :, : rows % PANEL] = matrix[whole * PANEL :].T
    return panels


@kernel
def multiply(matrix: Floats, used: int, vectors: Floats, product: Floats) -> None:
    """product (rows, 8) = packed `matrix` @ vectors (columns, 8), in the first `used` lanes."""
    for row in range(len(product)):
        for lane in range(LANES):
            product[row, lane] = 0.0
    multiply_add(matrix[0, 0], (len(matrix), matrix.shape[1], used), vectors, product)


@formula
def multiply_add(
    panels: Floats, shape: tuple[int, int, int], vectors: Floats, sums: Floats
) -> None:
    """sums (rows, 8) += matrix @ vectors (columns, 8).

    `shape` is the number of panels, which lie end to end, of columns, and of lanes in use.
    """
    count, columns, used = shape
    if used == 1:
        _one_lane(panels, count, columns, vectors, sums)
    elif used <= _FEW:
        _few_lanes(panels, count, columns, vectors, sums)
    else:
        _all_lanes(panels, count, columns, vectors, sums)


def _transposed(builder: Any, by_lane: list[Any]) -> list[Any]:
    """From a vector for each lane to vectors of rows, by three rounds of interleaving."""
    half = PANEL // 2
    low = [place for i in range(half) for place in (i, PANEL + i)]
    for _ in range(3):
        pairs = zip(by_lane[: LANES // 2], by_lane[LANES // 2 :], strict=True)
        by_lane = [
            shuffle(builder, a, b, (place + shift for place in low))
            for a, b in pairs
            for shift in (0, half)
        ]
    return by_lane


def _emit(used: int, context: Any, builder: Any, signature: Any, values: Any) -> Any:
    panels, vectors, sums = (
        context.make_array(signature.args[i])(context, builder, values[i]).data for i in (0, 3, 4)
    )
    panels, sums = (builder.bitcast(pointer, _COLUMN.as_pointer()) for pointer in (panels, sums))
    count, columns = values[1:3]
    together = max(1, min(4, (24 if has_wide_registers(context) else 6) // used))
    whole = builder.sub(count, builder.urem(count, count.type(together)))
    for start, end, size in ((count.type(0), whole, together), (whole, count, 1))[:together]:
        with cgutils.for_range_slice(builder, start, end, count.type(size)) as (first, _):
            numbers = [builder.add(first, first.type(place)) for place in range(size)]
            starts = [builder.gep(panels, [builder.mul(own, columns)]) for own in numbers]
            found = _products(builder, starts, columns, vectors, used)
            for number, by_lane in zip(numbers, found, strict=True):
                _add(builder, builder.gep(sums, [builder.mul(number, number.type(LANES))]), by_lane)
    return context.get_dummy_value()


def _products(builder: Any, panels: list[Any], columns: Any, vectors: Any, used: int) -> list[Any]:
    """For each panel and lane, a vector of the panel's rows."""
    zero = ir.Constant(_COLUMN, None)
    running = [[cgutils.alloca_once_value(builder, zero) for _ in range(LANES)] for _ in panels]
    with cgutils.for_range(builder, columns) as loop:
        entries = [builder.load(builder.gep(own, [loop.index]), align=4) for own in panels]
        for own in panels:
            prefetch(builder, builder.gep(own, [builder.add(loop.index, loop.index.type(_AHEAD))]))
        numbers = builder.gep(vectors, [builder.mul(loop.index, loop.index.type(LANES))])
        for lane in range(used):
            number = splat(builder, builder.load(builder.gep(numbers, [_INDEX(lane)])), PANEL)
            for column, totals in zip(entries, running, strict=True):
                product = builder.fmul(column, number, flags=["contract"])
                total = builder.fadd(builder.load(totals[lane]), product, flags=["contract"])
                builder.store(total, totals[lane])
    return [[builder.load(total) for total in totals] for totals in running]


def _add(builder: Any, sums: Any, by_lane: list[Any]) -> None:
    for place, rows in enumerate(_transposed(builder, by_lane)):
        target = builder.gep(sums, [_INDEX(place)])
        builder.store(builder.fadd(builder.load(target, align=4), rows), target, align=4)


def _panel_product(used: int) -> Any:
    @intrinsic
    def product(context, panels, count, columns, vectors, sums):  # type: ignore[no-untyped-def]
        if all(a.dtype == types.float32 and a.layout == "C" for a in (panels, vectors, sums)):
            signature = types.none(panels, types.intp, types.intp, vectors, sums)
            return signature, partial(_emit, used)
        return None

    return product


_one_lane, _few_lanes, _all_lanes = map(_panel_product, (1, _FEW, LANES))
