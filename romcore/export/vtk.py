"""A time series for ParaView: a .pvd index, and a .vtu file of polyhedra for each step."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from romcore.export.frames import Frames
from romcore.mesh.polymesh import PolyMesh, ragged_rows

_POLYHEDRON = 42
_TYPES = {"f4": "Float32", "f8": "Float64", "i4": "Int32", "u1": "UInt8"}


def vtk_files(frames: Frames) -> Iterator[tuple[str, bytes]]:
    name, mesh = frames.request.model.name, frames.mesh()
    geometry = {"Points": {"Points": mesh.points.astype("<f8")}, "Cells": _cells(mesh)}
    index = []
    for step, time, fields in frames:
        file = f"{name}_{step:06d}.vtu"
        index.append(f'<DataSet timestep="{time!r}" file="{file}"/>')
        yield file, _grid(mesh, geometry | {"CellData": fields})
    collection = "\n".join(["<Collection>", *index, "</Collection>"])
    yield (
        f"{name}.pvd",
        f'<VTKFile type="Collection">{collection}</VTKFile>\n'.encode(),
    )


def _cells(mesh: PolyMesh) -> dict[str, NDArray[Any]]:
    """A cell is its number of faces, then each face's number of points and those points."""
    cell_offsets, faces = mesh.cell_faces
    owners = np.repeat(np.arange(mesh.n_cells), np.diff(cell_offsets))
    offsets, entries = ragged_rows(mesh.face_offsets, faces)
    sizes = np.diff(offsets)
    # VTK wants every normal to point out of the cell.
    mirrored = (
        np.repeat(mesh.face_offsets[faces] + mesh.face_offsets[faces + 1] - 1, sizes) - entries
    )
    points = mesh.face_points[
        np.where(np.repeat(mesh.owner[faces] == owners, sizes), entries, mirrored)
    ]
    stream = np.insert(points, offsets[:-1], sizes)
    starts = offsets[cell_offsets] + cell_offsets
    distinct = np.unique(np.repeat(owners, sizes) * len(mesh.points) + points)
    arrays = {
        "connectivity": distinct % len(mesh.points),
        "offsets": np.cumsum(np.bincount(distinct // len(mesh.points))),
        "faces": np.insert(stream, starts[:-1], np.diff(cell_offsets)),
        "faceoffsets": starts[1:] + np.arange(1, mesh.n_cells + 1),
    }
    return {n: a.astype("<i4") for n, a in arrays.items()} | {
        "types": np.full(mesh.n_cells, _POLYHEDRON, "u1")
    }


def _grid(mesh: PolyMesh, sections: dict[str, Any]) -> bytes:
    lines, blocks, offset = [], [], 0
    for section, arrays in sections.items():
        lines.append(f"<{section}>")
        for name, array in arrays.items():
            lines.append(
                f'<DataArray Name="{name}" type="{_TYPES[array.dtype.str[1:]]}" format="appended" '
                f'NumberOfComponents="{array[0].size}" offset="{offset}"/>'
            )
            blocks += [array.nbytes.to_bytes(8, "little"), array.tobytes()]
            offset += 8 + array.nbytes
        lines.append(f"</{section}>")
    head = [
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
        'header_type="UInt64">',
        f'<UnstructuredGrid><Piece NumberOfPoints="{len(mesh.points)}" '
        f'NumberOfCells="{mesh.n_cells}">',
        *lines,
        '</Piece></UnstructuredGrid><AppendedData encoding="raw">_',
    ]
    return b"".join(["\n".join(head).encode(), *blocks, b"\n</AppendedData></VTKFile>\n"])
