"""The polygons to draw: a plane section through the cells, or the faces of some patches."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from romcore.errors import InputError
from romcore.fv.mesh.polymesh import Patch, PolyMesh, faces_of, ragged_rows
from romcore.kernels.arrays import Floats, Ints


@dataclass(frozen=True)
class View:
    points: Floats  # (corners, 3), polygon after polygon
    offsets: Ints  # (polygons + 1,)
    cells: Ints  # (polygons,), whose value each shows
    axes: tuple[int, int] = (0, 1)  # those in a section's plane


def default_axis(mesh: PolyMesh) -> int:
    """The normal of a 2-D or wedge mesh; for a 3-D one, y."""
    if len(mesh.solved_axes) < 3:
        return max({0, 1, 2} - set(mesh.solved_axes))
    wedge = any(patch.type == "wedge" for patch in mesh.patches)
    return int(np.ptp(mesh.points, axis=0).argmin()) if wedge else 1


def section(mesh: PolyMesh, axis: int | None = None, position: float | None = None) -> View:
    """Cut the mesh at a coordinate along an axis; by default through its middle."""
    axis = default_axis(mesh) if axis is None else axis
    low, high = mesh.points[:, axis].min(), mesh.points[:, axis].max()
    position = (low + high) / 2 if position is None else position
    if not low <= position < high:
        raise InputError(
            f"the plane {'xyz'[axis]}={position:g} misses the mesh, which spans {low:g} "
            f"to {high:g}",
            field="view",
            allowed={"minimum": float(low), "maximum": float(high)},
        )
    heights = mesh.points[:, axis] - position - 1e-7 * (high - low)  # never exactly through a point
    faces = np.flatnonzero(mesh.on_faces(np.uint8(1) + (heights > 0)) == 3)  # on both sides
    offsets, ends = mesh.edges(faces)
    crossing = np.not_equal(*(heights[ends] > 0))
    faces, ends = np.repeat(faces, np.diff(offsets))[crossing], np.sort(ends[:, crossing], axis=0)
    inner = faces < len(mesh.neighbour)
    cut = np.vstack(
        [np.r_[mesh.owner[faces], mesh.neighbour[faces[inner]]], np.hstack([ends, ends[:, inner]])]
    )
    owners, first, second = np.unique(cut, axis=1)
    share = (heights[first] / (heights[first] - heights[second]))[:, None]
    corners = (1 - share) * mesh.points[first] + share * mesh.points[second]

    cells, starts, polygon, counts = np.unique(
        owners, return_index=True, return_inverse=True, return_counts=True
    )
    u, v = (other for other in range(3) if other != axis)
    arms = corners - (np.add.reduceat(corners, starts) / counts[:, None])[polygon]
    order = np.lexsort((np.arctan2(arms[:, v], arms[:, u]), polygon))
    return View(corners[order], np.append(starts, len(corners)), cells, (u, v))


def surface(mesh: PolyMesh, patches: Sequence[Patch]) -> View:
    """The faces of `patches`, each showing the cell behind it."""
    faces = faces_of(patches)
    offsets, entries = ragged_rows(mesh.face_offsets, faces)
    return View(mesh.points[mesh.face_points[entries]], offsets, mesh.owner[faces])
