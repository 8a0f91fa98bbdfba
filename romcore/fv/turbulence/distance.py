"""The distance of each cell from the nearest wall, as OpenFOAM's meshWave has it."""

import numpy as np

from romcore.fv.mesh.polymesh import PolyMesh, faces_of, ragged_rows
from romcore.kernels.arrays import Floats, Ints

_NEAREST = 9  # wall faces that are tried for a cell that touches a wall
_NO_WALL = 1e15


def wall_distance(mesh: PolyMesh) -> Floats:
    """To the nearest face's centre; for a cell that touches a wall, to the face itself."""
    from scipy.spatial import KDTree  # slow to import

    faces, geometry = faces_of(own for own in mesh.patches if own.type == "wall"), mesh.geometry
    if not len(faces):
        return np.full(mesh.n_cells, _NO_WALL)
    tree = KDTree(geometry.face_centres[faces])
    distances = tree.query(geometry.cell_centres)[0]
    on_wall = np.zeros(len(mesh.points), bool)
    on_wall[mesh.face_points[ragged_rows(mesh.face_offsets, faces)[1]]] = True
    cells = np.flatnonzero(mesh.in_cells(on_wall))
    centres = geometry.cell_centres[cells]
    for near in tree.query(centres, range(1, 1 + min(_NEAREST, len(faces))))[1].T:
        distances[cells] = np.minimum(distances[cells], _to_faces(mesh, faces[near], centres))
    return distances


def _to_faces(mesh: PolyMesh, faces: Ints, points: Floats) -> Floats:
    """Each point's distance from its face, which is taken as flat and convex."""
    offsets, ends = mesh.edges(faces)
    own, (start, end) = np.repeat(np.arange(len(faces)), np.diff(offsets)), mesh.points[ends]
    side, arm, areas = end - start, points[own] - start, mesh.geometry.face_areas[faces]
    share = np.clip((arm * side).sum(axis=1) / ((side * side).sum(axis=1) + 1e-300), 0, 1)
    to_sides = np.minimum.reduceat(
        np.linalg.norm(arm - share[:, None] * side, axis=1), offsets[:-1]
    )
    inside = np.logical_and.reduceat(
        (np.cross(side, arm) * areas[own]).sum(axis=1) >= 0, offsets[:-1]
    )
    heights = ((points - mesh.geometry.face_centres[faces]) * areas).sum(axis=1)
    return np.where(inside, np.abs(heights) / (np.linalg.norm(areas, axis=1) + 1e-300), to_sides)
