"""Trees of dataclasses as a JSON manifest and named arrays, in an HDF5 file. Nothing is pickled."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import h5py
import numpy as np
from numpy.typing import NDArray
from pydantic import ConfigDict, TypeAdapter

Tree = TypeVar("Tree")
_BLOCK_BYTES = 16 * 2**20
_MAPPED_BYTES = 2**20  # larger arrays are memory-mapped, so that processes share them
_MAX_MANIFEST_BYTES = 64 * 2**20


class Place(NamedTuple):
    """Where a float32 array lies in a file. Several processes may write rows of it at once."""

    path: str
    offset: int

    def write(self, first: int, rows: NDArray[Any]) -> None:
        rows = np.ascontiguousarray(rows, np.float32)
        with Path(self.path).open("r+b") as file:
            file.seek(self.offset + first * rows[0].nbytes)
            file.write(rows.data)


class Streamed(NamedTuple):
    """Stands in a tree for a float32 array that is made while it is written, and never held."""

    shape: tuple[int, ...]
    fill: Callable[[Place], object]


def write_tree(file: h5py.File, tree: object, *, signed: bool = False) -> str:
    """Store `tree`. Returns the digest of its content, if it is to be `signed`."""
    arrays: dict[str, Any] = {}
    manifest = json.dumps(_flatten(tree, "arrays", arrays), allow_nan=False).encode()
    file["manifest"] = np.frombuffer(manifest, np.uint8)
    for name, array in arrays.items():
        if isinstance(array, Streamed):
            array.fill(_reserved(file.create_dataset(name, array.shape, np.float32)))
            continue
        dataset = file.create_dataset(name, array.shape, array.dtype)
        for rows in _blocks(array):
            dataset[rows] = array[rows]
    return _digest(manifest, arrays) if signed else ""


def _reserved(dataset: h5py.Dataset) -> Place:
    dataset[-1] = 0  # HDF5 gives it room at the first write
    dataset.file.flush()
    return Place(str(Path(dataset.file.filename).resolve()), dataset.id.get_offset())


def read_tree(file: h5py.File, kind: type[Tree]) -> Tree:
    return validated(read_plain(file), kind)


def validated(tree: Any, kind: type[Tree]) -> Tree:
    """Dictionaries as the dataclasses that `kind` names. Raises ValueError if they do not fit."""
    adapter: Any = TypeAdapter(tuple[kind], config=ConfigDict(arbitrary_types_allowed=True))  # type: ignore[valid-type]
    return adapter.validate_python((tree,))[0]


def read_plain(file: h5py.File, digest: str | None = None) -> Any:
    """Dictionaries, lists and arrays. Raises ValueError if they do not have the `digest`."""
    stored = _plain_dataset(file, "manifest")
    if stored.nbytes > _MAX_MANIFEST_BYTES:
        raise ValueError("its manifest is too large")
    manifest = stored[()].tobytes()
    datasets: dict[str, h5py.Dataset] = {}

    def restore(node: dict[str, Any]) -> Any:
        return array(node["$array"]) if set(node) == {"$array"} else node

    @cache  # an array that the tree holds twice is stored, and read, once
    def array(name: str) -> Any:
        datasets[name] = dataset = _plain_dataset(file, name)
        return dataset[()] if dataset.nbytes < _MAPPED_BYTES else mapped(dataset)

    tree = json.loads(manifest, object_hook=restore)
    if digest is not None and digest != _digest(manifest, datasets):
        raise ValueError("its content does not match its digest")
    return tree


def mapped(dataset: h5py.Dataset) -> NDArray[Any]:
    """For one that lies in its file in one piece."""
    layout: Any = (dataset.dtype, "r", dataset.id.get_offset(), dataset.shape)
    return np.asarray(np.memmap(dataset.file.filename, *layout))


def _flatten(node: Any, path: str, arrays: dict[str, Any]) -> Any:
    if isinstance(node, np.ndarray | Streamed):
        for name, seen in arrays.items():
            if seen is node:
                return {"$array": name}
        arrays[path] = node
        return {"$array": path}
    if dataclasses.is_dataclass(node):
        node = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
    if isinstance(node, dict):
        return {key: _flatten(value, f"{path}/{key}", arrays) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_flatten(value, f"{path}/{index}", arrays) for index, value in enumerate(node)]
    return node.item() if isinstance(node, np.generic) else node


def _plain_dataset(file: h5py.File, name: str) -> h5py.Dataset:
    """A numeric array whose bytes are all in this file, in one piece.

    HDF5's links, external storage and virtual datasets could make a reader open other files, and
    compression could make a small file fill the memory.
    """
    path = b""
    for part in str(name).encode().split(b"/"):
        path += b"/" + part
        try:
            plain = file.id.links.get_info(path).type == h5py.h5l.TYPE_HARD
        except (KeyError, RuntimeError, ValueError):
            plain = False
        if not plain:
            raise ValueError(f"{name} is missing, or is a link")
    node = file[path]
    if not isinstance(node, h5py.Dataset) or node.dtype.kind not in "iuf" or not node.shape:
        raise ValueError(f"{name} is not an array of numbers")
    contiguous = node.id.get_create_plist().get_layout() == h5py.h5d.CONTIGUOUS
    if not (contiguous and node.external is None and node.dtype.isnative) or (
        node.id.get_storage_size() != node.nbytes or node.nbytes > file.id.get_filesize()
    ):
        raise ValueError(f"{name} is not stored plainly in the file")
    return node


def _blocks(array: Any) -> Iterator[slice]:
    if array.size:
        rows = max(1, _BLOCK_BYTES * len(array) // array.nbytes)
        yield from (slice(start, start + rows) for start in range(0, len(array), rows))


def _digest(manifest: bytes, arrays: dict[str, Any]) -> str:
    digest = hashlib.sha256(manifest)
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {list(array.shape)}".encode())
        for rows in _blocks(array):
            digest.update(np.ascontiguousarray(array[rows]).data)
    return digest.hexdigest()
