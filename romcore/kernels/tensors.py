"""Running kernels as plain Python on torch tensors, for a batch of problems of the same shapes.

A number becomes a tensor (batch, places, lanes), where any axis may have length one. `places` is
the axis of a loop over `romcore.kernels.loops.each`.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from numpy.lib.array_utils import byte_bounds
from torch import Tensor

from romcore.kernels import panels, quantised
from romcore.kernels.compiled import STAND_INS

_NEUTRAL = {"sum": 0.0, "amax": -np.inf, "amin": np.inf}


class Stacked:
    """An array of each problem in the batch, indexed as one of them would be."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor  # (batch or 1, ...)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.tensor.shape[1:])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        index = index if isinstance(index, tuple) else (index,)
        found = self.tensor[:, *index]
        looped = any(not isinstance(part, int) for part in index)
        if len(index) < len(self.shape) and not looped:
            return Stacked(found)
        found = found if looped else found[:, None]
        return (found if len(index) < len(self.shape) else found[..., None]).double()

    def __setitem__(self, index: Any, value: Any) -> None:
        index = index if isinstance(index, tuple) else (index,)
        if isinstance(value, Tensor):
            value = value if len(index) < len(self.shape) else value[..., 0]
            value = value if any(not isinstance(part, int) for part in index) else value[:, 0]
            value = value.to(self.tensor.dtype, copy=True)
        self.tensor[:, *index] = value

    def scatter(self, rows: Any, column: int, values: Tensor, how: str) -> None:
        target = self.tensor[:, :, column]
        target = target if target.ndim == 3 else target[..., None]
        if isinstance(rows, slice):
            rows = torch.arange(rows.stop, device=target.device)
        values = values.expand(len(target), len(rows), target.shape[2])
        inside = rows < len(self)
        rows, values = rows * inside, torch.where(inside[:, None], values, _NEUTRAL[how])
        if how == "sum":
            target.index_add_(1, rows, values)
        else:
            target.scatter_reduce_(1, rows[None, :, None].expand_as(values), values, how)


class Labels:
    """Whole numbers, which all problems share: one is a Python int, and many index a tensor."""

    def __init__(self, array: Any, device: torch.device) -> None:
        self._array, self._tensor = array, torch.tensor(array, device=device)

    def __len__(self) -> int:
        return len(self._array)

    def __getitem__(self, index: Any) -> Any:
        return int(self._array[index]) if isinstance(index, int) else self._tensor[index]


class Batch:
    """Trees of named tuples, as one tree. Arrays that share their memory still do."""

    def __init__(self, device: torch.device, size: int) -> None:
        self._device, self._size = device, size
        self._blocks: dict[tuple[int, ...], tuple[list[Any], Tensor]] = {}

    def stack(self, nodes: Sequence[Any]) -> Any:
        first = nodes[0]
        if isinstance(first, tuple):
            parts = [self.stack(column) for column in zip(*nodes, strict=True)]
            return type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)
        if isinstance(first, np.ndarray):
            if first.dtype.names:
                return first
            return Labels(first, self._device) if first.dtype == np.int64 else self._view(nodes)
        if all(node == first for node in nodes):
            return first
        return torch.tensor(nodes, dtype=torch.float64, device=self._device)[:, None, None]

    def _view(self, arrays: Sequence[Any]) -> Stacked:
        first = arrays[0]
        if not first.size:
            return Stacked(torch.empty((1, *first.shape), device=self._device))
        arrays = [first] if all(array is first for array in arrays) else arrays
        blocks = [_block(array) for array in arrays]
        key = tuple(block.ctypes.data for block in blocks)
        if key not in self._blocks:
            self._blocks[key] = blocks, torch.from_numpy(np.stack(blocks)).to(self._device)
        memory = self._blocks[key][1]
        strides = [stride // first.itemsize for stride in first.strides]
        offset = (first.ctypes.data - blocks[0].ctypes.data) // first.itemsize
        shape = (len(arrays), *first.shape)
        return Stacked(memory.as_strided(shape, (memory.stride(0), *strides), offset))

    def unstack(self) -> None:
        """Copy what the kernels wrote back into each problem's own arrays."""
        for blocks, memory in self._blocks.values():
            if len(blocks) == self._size and blocks[0].flags.writeable:
                for block, values in zip(blocks, memory.cpu().numpy(), strict=True):
                    block[:] = values


def _block(array: Any) -> Any:
    """All the memory that `array` is a view of, flat, from its first cache line on."""
    root = array
    while isinstance(root.base, np.ndarray):
        root = root.base
    if root.dtype != np.uint8:
        return root.ravel(order="K")
    start = -byte_bounds(root)[0] % 64  # as `romcore.kernels.lanes.aligned_zeros` laid it out
    return root[start : start + len(root) - 64].view(array.dtype)


def _multiply_panels(matrix: Stacked, used: int, vectors: Stacked, product: Stacked) -> None:
    count, columns, _ = matrix.shape
    rows = matrix.tensor.transpose(2, 3).reshape(-1, count * panels.PANEL, columns)
    product.tensor[:] = rows @ vectors.tensor[:, :columns]


def _multiply_quantised(matrix: Any, vector: Stacked, product: Stacked) -> None:
    scaled = (matrix.column_sizes.tensor * vector.tensor[:, matrix.sources[:]])[:, None].float()
    rows = matrix.rows.tensor.float().squeeze(0)  # one that all share is read once for all
    product.tensor[:, : len(matrix.rows)] = (scaled @ rows.mT)[:, 0] * matrix.row_sizes.tensor


def _multiply_upwind(matrix: Any, flux: Stacked, vector: Stacked, product: Stacked) -> None:
    _multiply_quantised(matrix, vector, product)


@contextmanager
def on_tensors(stand_ins: Mapping[Any, Callable[..., Any]]) -> Iterator[None]:
    """`stand_ins` replace the kernels whose loops have no meaning on tensors."""
    products: Any = {
        panels.multiply: _multiply_panels,
        quantised.multiply: _multiply_quantised,
        quantised.multiply_upwind: _multiply_upwind,
    }
    token = STAND_INS.set({**products, **stand_ins})
    try:
        yield
    finally:
        STAND_INS.reset(token)
