"""Two-dimensional meshes: quadrilaterals extruded one cell deep, between empty patches."""

from collections.abc import Callable

import numpy as np

from romcore.fv.mesh.polymesh import Patch, PolyMesh
from romcore.kernels.arrays import Floats, Ints


def graded(cells: int, expansion: float) -> Floats:
    """Nodes on [0, 1] whose last cell is `expansion` times as long as the first."""
    nodes = np.concatenate([[0.0], np.cumsum(np.geomspace(1.0, expansion, cells))])
    return nodes / nodes[-1]


def grid_quads(nodes: Ints) -> Ints:
    """The anticlockwise quadrilaterals (cells, 4) of a (rows, columns) array of node numbers."""
    corners = [nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, 1:], nodes[1:, :-1]]
    return np.stack(corners, axis=-1).reshape(-1, 4)


def extrude(
    nodes: Floats,
    quads: Ints,
    patch_types: dict[str, str],
    patch_of: Callable[[float, float], str],
    depth: float = 1.0,
) -> PolyMesh:
    """Build a mesh from nodes (n, 2); `patch_of(x, y)` names the patch at an edge's midpoint."""
    n_nodes, n_cells = len(nodes), len(quads)
    edges = np.stack([quads, np.roll(quads, -1, axis=1)], axis=-1).reshape(-1, 2)
    keys = edges.min(axis=1) * n_nodes + edges.max(axis=1)
    order = np.argsort(keys, kind="stable")
    shared = np.flatnonzero(np.diff(keys[order]) == 0)
    inner, across = order[shared], order[shared + 1]
    upper_triangular = np.lexsort((across // 4, inner // 4))
    inner, across = inner[upper_triangular], across[upper_triangular]
    outer = np.setdiff1d(order, np.concatenate([inner, across]))
    names = np.array([patch_of(x, y) for x, y in nodes[edges[outer]].mean(axis=1)])

    sides, patches, start = [inner], [], len(inner)
    for name, patch_type in patch_types.items():
        sides.append(outer[names == name])
        patches.append(Patch(name, patch_type, start, len(sides[-1])))
        start += len(sides[-1])
    patches.append(Patch("frontAndBack", "empty", start, 2 * n_cells))

    side = np.concatenate(sides)
    walls = np.column_stack([edges[side], edges[side, ::-1] + n_nodes])
    faces = np.concatenate([walls, quads[:, ::-1], quads + n_nodes])
    return PolyMesh(
        points=np.concatenate([np.insert(nodes, 2, z, axis=1) for z in (0.0, depth)]),
        face_offsets=4 * np.arange(len(faces) + 1),
        face_points=faces.ravel(),
        owner=np.concatenate([side // 4, np.arange(n_cells), np.arange(n_cells)]),
        neighbour=across // 4,
        patches=tuple(patches),
    )
