"""A float32 matrix times eight vectors: the product that the online loop spends most time in.

The matrix is stored in panels of 16 rows, column by column. A panel times one lane's number is then
one wide multiply-add, and the eight running sums never leave their registers.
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
from romcore.kernels.lanes import LANES, aligned_zeros, prefetch, shuffle, splat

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
    for index in range(len(matrix)):
        multiply_add(
            matrix[index, 0], (1, matrix.shape[1], used), vectors, product[index * PANEL :]
        )


@formula
def multiply_add(
    panels: Floats, shape: tuple[int, int, int], vectors: Floats, sums: Floats
) -> None:
    """sums (rows, 8) += matrix @ vectors (columns, 8).

    `shape` is the number of panels, which lie end to end, of columns, and of lanes in use.
    """
    count, columns, used = shape
    for index in range(count):
        panel, rows = panels[index * columns * PANEL :], sums[index * PANEL :]
        if used <= _FEW:
            _few_lanes(panel, columns, vectors, rows)
        else:
            _all_lanes(panel, columns, vectors, rows)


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


def _emit_panel(used: int, context: Any, builder: Any, signature: Any, values: Any) -> Any:
    panel, vectors, sums = (
        context.make_array(signature.args[i])(context, builder, values[i]).data for i in (0, 2, 3)
    )
    panel, sums = (builder.bitcast(pointer, _COLUMN.as_pointer()) for pointer in (panel, sums))
    running = [cgutils.alloca_once_value(builder, ir.Constant(_COLUMN, None)) for _ in range(LANES)]
    with cgutils.for_range(builder, values[1]) as loop:
        column = builder.load(builder.gep(panel, [loop.index]), align=4)
        prefetch(builder, builder.gep(panel, [builder.add(loop.index, loop.index.type(_AHEAD))]))
        numbers = builder.gep(vectors, [builder.mul(loop.index, loop.index.type(LANES))])
        for lane, total in enumerate(running[:used]):
            number = splat(builder, builder.load(builder.gep(numbers, [_INDEX(lane)])), PANEL)
            product = builder.fmul(column, number, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
    for place, rows in enumerate(_transposed(builder, [builder.load(total) for total in running])):
        target = builder.gep(sums, [_INDEX(place)])
        builder.store(builder.fadd(builder.load(target, align=4), rows), target, align=4)
    return context.get_dummy_value()


def _panel_product(used: int) -> Any:
    @intrinsic
    def product(context, panel, columns, vectors, sums):  # type: ignore[no-untyped-def]
        if all(a.dtype == types.float32 and a.layout == "C" for a in (panel, vectors, sums)):
            return types.none(panel, types.intp, vectors, sums), partial(_emit_panel, used)
        return None

    return product


_few_lanes, _all_lanes = _panel_product(_FEW), _panel_product(LANES)
