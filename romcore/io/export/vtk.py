"""A time series for ParaView: a .pvd index, and a .vtu file of polyhedra for each step."""

from collections.abc import Iterator
from typing import Any

from romcore.fv.mesh.polymesh import PolyMesh
from romcore.fv.mesh.streams import polyhedron_arrays
from romcore.io.export.frames import Frames

_TYPES = {"f4": "Float32", "f8": "Float64", "i4": "Int32", "u1": "UInt8"}


def vtk_files(frames: Frames) -> Iterator[tuple[str, bytes]]:
    name, mesh = frames.request.model.name, frames.mesh()
    geometry = {"Points": {"Points": mesh.points.astype("<f8")}, "Cells": polyhedron_arrays(mesh)}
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
