"""A mesh's cells as VTK's polyhedra."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from romcore.fv.mesh.polymesh import PolyMesh, ragged_rows

_POLYHEDRON = 42


def polyhedron_arrays(mesh: PolyMesh) -> dict[str, NDArray[Any]]:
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
