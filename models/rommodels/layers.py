"""A 3-D mesh from a flat one."""

import numpy as np

from romcore.fv.mesh.polymesh import Patch, PolyMesh
from romcore.kernels.arrays import Floats, Ints


def layered(flat: PolyMesh, heights: Floats, end_type: str) -> tuple[PolyMesh, Ints]:
    """A flat mesh of hexahedra, repeated between the `heights` along z.

    Its empty patch, which is its last, gets the `end_type`. Also returns for each face the flat
    mesh's that it is a copy of.
    """
    *sides, ends = flat.patches
    places, plan = np.unique(flat.points[:, :2], axis=0, return_inverse=True)
    points = np.concatenate([np.insert(places, 2, z, axis=1) for z in heights])
    is_above = flat.points[:, 2] > flat.points[:, 2].min()
    corners = (plan.ravel() + len(places) * is_above)[flat.face_points.reshape(-1, 4)]

    numbers, layers = np.arange(len(flat.owner)), np.arange(len(heights) - 1)
    upward = flat.geometry.face_areas[ends.faces, 2] > 0
    bottom, top = numbers[ends.faces][~upward], numbers[ends.faces][upward]
    groups = [(numbers[: len(flat.neighbour)], layers), (top, layers[:-1])]
    groups += [(numbers[patch.faces], layers) for patch in sides]
    groups += [(bottom, layers[:1]), (top, layers[-1:])]
    faces = np.concatenate([np.tile(own, len(levels)) for own, levels in groups])
    level = np.concatenate([np.repeat(levels, len(own)) for own, levels in groups])

    inner = len(flat.neighbour) * len(layers) + len(top) * (len(layers) - 1)
    beyond = np.append(flat.neighbour, flat.owner[len(flat.neighbour) :] + flat.n_cells)
    owner, neighbour = (own[faces] + flat.n_cells * level for own in (flat.owner, beyond))
    order = np.arange(len(faces))
    order[:inner] = np.lexsort((neighbour[:inner], owner[:inner]))  # as OpenFOAM's matrices need
    faces, level = faces[order], level[order]

    patches, start = [], inner
    for patch in sides:
        patches.append(Patch(patch.name, patch.type, start, patch.size * len(layers)))
        start += patches[-1].size
    mesh = PolyMesh(
        points=points,
        face_offsets=4 * np.arange(len(faces) + 1),
        face_points=(corners[faces] + len(places) * level[:, None]).ravel(),
        owner=owner[order],
        neighbour=neighbour[order[:inner]],
        patches=(*patches, Patch(ends.name, end_type, start, ends.size)),
    )
    return mesh, faces
