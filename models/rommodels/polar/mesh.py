"""An O-mesh around a symmetric Kármán-Trefftz airfoil of chord 1, about 12% thick.

It is the image of a polar grid under the airfoil's conformal map, so it is orthogonal.
"""

import numpy as np

from romcore.fv.mesh.planar import extrude, graded, grid_quads
from romcore.fv.mesh.polymesh import PolyMesh

_OFFSET, _EDGE_ANGLE = 0.06, np.radians(15)  # of the circle's centre, and at the trailing edge
_RADII = 120.0  # of the circle, to the far field: about 30 chords


def polar_mesh(around: int, outward: int) -> PolyMesh:
    turns = np.linspace(0, 1, around + 1)[:-1]
    turns += 0.3 * np.sin(4 * np.pi * turns) / (4 * np.pi)  # the map crowds the edges by itself
    radii = (1 + _OFFSET) * _RADII ** graded(outward, 48.0)
    circle = np.outer(radii, np.exp(2j * np.pi * turns)) - _OFFSET
    power = 2 - _EDGE_ANGLE / np.pi
    ratio = ((circle - 1) / (circle + 1)) ** power
    plane = (1 + ratio) / (1 - ratio)
    plane = (plane - plane[0].real.min()) / np.ptp(plane[0].real)
    numbers = np.arange(plane.size).reshape(plane.shape)
    quads = grid_quads(np.column_stack([numbers, numbers[:, 0]])[::-1])
    nodes = np.column_stack([plane.real.ravel(), plane.imag.ravel()])
    patches = {"airfoil": "wall", "farField": "patch"}
    return extrude(
        nodes, quads, patches, lambda x, y: "airfoil" if np.hypot(x, y) < 2 else "farField"
    )
