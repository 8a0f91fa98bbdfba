"""Eight rows of 16-bit integers times one vector, or four times four, on vector instructions.

A 32-bit word holds two entries of a row, and a shift brings out either. So a vector is held as its
even entries, divided by 2 ** 16, and then its odd ones.
"""

from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

import romcore.kernels.compiled  # noqa: F401  (ties the kernel cache to this file)
from romcore.kernels.lanes import has_wide_registers, prefetch, shuffle

ROWS, VECTORS, COLUMNS = 4, 4, 32  # that are taken at once; alone, a vector takes twice the rows


def _emit(count: int, context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Every sum is formed in the same order, so it does not depend on `count`."""
    is_wide = has_wide_registers(context)
    # As many rows as the registers hold, each with its entries and a sum for each vector.
    lanes, at_once = (16, 16 // count) if is_wide else (8, max(2, 4 // count))
    whole, real = (ir.VectorType(own, lanes) for own in (ir.IntType(32), ir.FloatType()))
    rows, vectors = (
        context.make_array(signature.args[i])(context, builder, values[i]) for i in (0, 3)
    )
    start, columns, width = values[4], values[5], builder.extract_value(rows.shape, 1)
    words = builder.udiv(columns, columns.type(2 * lanes))

    def starts(picks: Any) -> list[Any]:
        places = (builder.add(builder.mul(row, width), start) for row in picks)
        return [builder.bitcast(builder.gep(rows.data, [at]), whole.as_pointer()) for at in places]

    now, later = (starts(cgutils.unpack_tuple(builder, picks)) for picks in values[1:3])
    numbers = builder.bitcast(vectors.data, real.as_pointer())
    halves = [builder.gep(numbers, [builder.mul(words, words.type(n))]) for n in range(2 * count)]
    parts = [slice(first, first + at_once) for first in range(0, len(now), at_once)]
    by_part = [_sums(builder, now[own], later[own], halves, words) for own in parts]
    sums, found = [own for n in range(count) for part in by_part for own in part[n]], []
    for first in range(0, len(sums), ROWS):
        merged = _side_by_side(builder, sums[first : first + ROWS])
        found += [builder.extract_element(merged, ir.IntType(32)(n)) for n in range(ROWS)]
    return context.make_tuple(builder, signature.return_type, found)


def _sums(builder: Any, now: Any, later: Any, halves: list[Any], words: Any) -> list[list[Any]]:
    """By vector and row: the products, summed lane by lane."""
    whole, real = now[0].type.pointee, halves[0].type.pointee
    zero, sixteen = ir.Constant(real, None), ir.Constant(whole, [16] * whole.count)
    running = [[cgutils.alloca_once_value(builder, zero) for _ in now] for _ in halves[::2]]
    in_line = COLUMNS // (2 * whole.count)  # words of a cache line
    with cgutils.for_range_slice(builder, words.type(0), words, words.type(in_line)) as (first, _):
        for row in later:
            prefetch(builder, builder.gep(row, [first]))
        for word in (builder.add(first, first.type(n)) for n in range(in_line)):
            pairs = [builder.load(builder.gep(row, [word]), align=4) for row in now]
            for parity, shift in enumerate((builder.shl, builder.ashr)):
                entries = [builder.sitofp(shift(own, sixteen), real) for own in pairs]
                for half, totals in zip(halves[parity::2], running, strict=True):
                    factors = builder.load(builder.gep(half, [word]), align=4)
                    for own, total in zip(entries, totals, strict=True):
                        term = builder.fmul(own, factors, flags=["contract"])
                        builder.store(
                            builder.fadd(builder.load(total), term, flags=["contract"]), total
                        )
    return [[builder.load(total) for total in totals] for totals in running]


def _side_by_side(builder: Any, vectors: list[Any]) -> Any:
    """One vector of their sums. Each is halved down to their number, and then pairs are merged."""

    def added(a: Any, b: Any, first: range, second: range) -> Any:
        return builder.fadd(shuffle(builder, a, b, first), shuffle(builder, a, b, second))

    while (half := vectors[0].type.count // 2) >= ROWS:
        vectors = [added(own, own, range(half), range(half, 2 * half)) for own in vectors]
    while len(vectors) > 1:
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [added(a, b, range(0, 2 * ROWS, 2), range(1, 2 * ROWS, 2)) for a, b in pairs]
    return vectors[0]


def _dots(count: int) -> Any:
    @intrinsic
    def dots(typing, rows, now, later, vectors, start, columns):  # type: ignore[no-untyped-def]
        """So many `columns` of the rows `now`, times vectors that lie end to end.

        The sums come vector after vector. The rows `later` are fetched meanwhile, since the
        processor cannot know which are chosen.
        """
        found = types.UniTuple(types.float32, len(now) * count)
        return found(rows, now, later, vectors, types.intp, types.intp), partial(_emit, count)

    return dots


with_one, with_several = _dots(1), _dots(VECTORS)
