"""A matrix in 16-bit integers, for products with a few vectors, whose time goes on reading it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.compiled import formula, kernel
from romcore.kernels.dots import COLUMNS, ROWS, VECTORS, with_one, with_several
from romcore.kernels.ensembles import member, members, size
from romcore.kernels.lanes import aligned_zeros

_STEPS = np.iinfo(np.int16).max
_HELD = 2048  # columns, whose factors lie on the stack together


class Quantised(NamedTuple):
    """matrix @ vector = row_sizes * (rows @ (column_sizes * vector[sources]))"""

    rows: Any
    row_sizes: Floats
    column_sizes: Floats
    sources: Ints


def quantise(matrix: Floats, finer: Sequence[int] = ()) -> Quantised:
    """Each entry is exact to 1 / 65,000 of the largest in its row, once columns are of one size.

    The `finer` columns are stored again, with what rounding took from them.
    """
    twice, width = np.array(finer, np.int64), matrix.shape[1]
    column_sizes = np.abs(matrix).max(axis=0).astype(np.float32)
    scaled = matrix / (column_sizes + 1e-30)
    row_sizes = np.abs(scaled).max(axis=1).astype(np.float32) / _STEPS
    scaled /= row_sizes[:, None] + 1e-30
    used, spare = width + len(twice), -(width + len(twice)) % COLUMNS
    rows = aligned_zeros((len(matrix), used + spare), np.int16)
    rows[:, :width] = np.rint(scaled)
    rows[:, width:used] = np.rint(_STEPS * (scaled[:, twice] - rows[:, twice]))
    sizes, sources = np.zeros(used + spare, np.float32), np.zeros(used + spare, np.int64)
    sizes[:used] = np.append(column_sizes, column_sizes[twice] / _STEPS)
    sources[:used] = np.append(np.arange(width), twice)
    return Quantised(rows, row_sizes, sizes, sources)


def quantise_nonzero(matrix: Floats, finer: Sequence[int], first: int = 0) -> Quantised:
    """Without its columns of zeros, and for the entries of a vector from the `first` on."""
    used = np.flatnonzero(matrix.any(axis=0) | (np.arange(matrix.shape[1]) == 0))
    found = quantise(matrix[:, used], np.flatnonzero(np.isin(used, finer)).tolist())
    return found._replace(sources=first + used[found.sources])


def rounded(matrix: Quantised) -> Floats:
    """The matrix that the products really use, for one with no `finer` columns."""
    width = matrix.sources.max() + 1
    return np.asarray(matrix.row_sizes[:, None] * (matrix.rows * matrix.column_sizes)[:, :width])


@kernel
def multiply(matrix: Quantised, vector: Floats, product: Floats) -> None:
    """Each may be an ensemble."""
    _multiply_rows(matrix, _on_stack(0, np.int64), vector, product)


@kernel
def multiply_upwind(matrix: Quantised, flux: Floats, vector: Floats, product: Floats) -> None:
    """The rows are (faces, 2, values): for a flux of zero or more, and for a negative one.

    Only those that `flux` (faces,) chooses, in any member, are read and written.
    """
    faces, rows = len(member(flux, 0)), len(member(product, 0))
    backward, picks = _on_stack(faces, np.int64), _on_stack(rows + 1, np.int64)
    for face in range(faces):
        backward[face] = 0
    for own in members(flux):
        for face in range(faces):
            backward[face] += own[face] < 0
    count, values = 0, rows // (2 * faces)
    for face in range(faces):
        first, end = 2 * face + (backward[face] == size(flux)), 2 * face + 1 + (backward[face] > 0)
        for row in range(first * values, end * values):
            picks[count] = row
            count += 1
    _multiply_rows(matrix, picks[:count], vector, product)


@kernel
def _multiply_rows(matrix: Quantised, picks: Ints, vector: Floats, product: Floats) -> None:
    """With no `picks`, all rows in turn. Matrices that share their rows are the same."""
    together, columns = size(vector), min(_HELD, len(member(matrix, 0).sources))
    for own in members(matrix):
        if own.rows.ctypes.data != member(matrix, 0).rows.ctypes.data:
            together, columns = 1, _HELD
    held = _on_stack((together + 1) * columns, np.float32)
    for first in range(0, size(vector), together):
        own = member(matrix, first)
        for start in range(0, len(own.sources), _HELD):
            columns = min(_HELD, len(own.sources) - start)
            for place in range(together + (together % VECTORS == VECTORS - 1)):
                given = member(vector, first + min(place, together - 1))
                _scale(own, start, given, held[place * columns : (place + 1) * columns])
            _add_products(own, picks, held, (start, columns), product, (first, together))


@formula
def _scale(matrix: Quantised, start: int, vector: Floats, held: Floats) -> None:
    """As `romcore.kernels.dots` takes a vector."""
    sources, sizes, half = matrix.sources[start:], matrix.column_sizes[start:], len(held) // 2
    odd = held[half:]
    for pair in range(half):
        held[pair] = sizes[2 * pair] * vector[np.uint64(sources[2 * pair])] * np.float32(2**-16)
        odd[pair] = sizes[2 * pair + 1] * vector[np.uint64(sources[2 * pair + 1])]


@formula
def _add_products(
    matrix: Quantised,
    picks: Ints,
    held: Floats,
    span: tuple[int, int],
    product: Floats,
    chosen: tuple[int, int],
) -> None:
    """`span` is the first column and their number, and `chosen` the same for the members."""
    last, (start, columns), (first, count) = (len(picks) or len(matrix.rows)) - 1, span, chosen
    several = (count + 1) // VECTORS * VECTORS  # three take less time with a fourth than alone
    for done in range(0, last + 1, 2 * ROWS):
        now = _some(picks, done, last), _some(picks, done + ROWS, last)
        later = _some(picks, done + 2 * ROWS, last), _some(picks, done + 3 * ROWS, last)
        halves = 1 + (done + ROWS <= last)
        for place in range(0, several, VECTORS):
            for half in range(halves):
                vectors = held[place * columns :]
                sums = with_several(matrix.rows, now[half], later[half], vectors, start, columns)
                for own in range(min(VECTORS, count - place)):
                    target = member(product, first + place + own)
                    _write(matrix, now[half], sums, own * ROWS, start > 0, target)
        for place in range(several, count):
            rows, coming = now[0] + now[1], later[0] + later[1]
            alone = with_one(matrix.rows, rows, coming, held[place * columns :], start, columns)
            for half in range(halves):
                target = member(product, first + place)
                _write(matrix, now[half], alone, half * ROWS, start > 0, target)


@formula
def _write(matrix: Quantised, rows: Any, sums: Any, first: int, adds: bool, found: Floats) -> None:
    for place in range(ROWS):
        row = np.uint64(rows[place])
        value = sums[first + place] * matrix.row_sizes[row]
        if not adds:
            found[row] = value
        elif place == 0 or rows[place] != rows[place - 1]:
            found[row] += value


@formula
def _some(picks: Ints, first: int, last: int) -> tuple[int, int, int, int]:
    """Past the end, the last comes again."""
    a, b, c, d = min(first, last), min(first + 1, last), min(first + 2, last), min(first + 3, last)
    if not len(picks):
        return a, b, c, d
    return picks[a], picks[b], picks[c], picks[d]


@intrinsic
def _on_stack(typing, count, kind):  # type: ignore[no-untyped-def]
    """An array that lasts until the function that asks for it returns."""
    array = types.Array(kind.instance_type, 1, "C")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        memory = builder.alloca(context.get_value_type(array.dtype), values[0])
        memory.align, found = 64, context.make_array(array)(context, builder)
        size = context.get_constant(types.intp, array.dtype.bitwidth // 8)
        layout = {"shape": [values[0]], "strides": [size], "itemsize": size}
        context.populate_array(found, data=memory, meminfo=None, **layout)
        return found._getvalue()

    return array(types.intp, kind), emit
