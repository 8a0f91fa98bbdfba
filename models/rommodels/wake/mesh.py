"""Schäfer and Turek's channel, 2.2 x 0.41, with a body 0.1 across whose centre is at (0.2, 0.2)."""

from typing import Literal, TypeAlias

import numpy as np

from romcore.fv.mesh.planar import extrude, graded, grid_quads
from romcore.fv.mesh.polymesh import PolyMesh
from romcore.kernels.arrays import Floats

LENGTH, HEIGHT, CENTRE, RADIUS = 2.2, 0.41, 0.2, 0.05
_BOX = 0.1  # half the side of the square that the rings of cells fill

Shape: TypeAlias = Literal["circle", "square"]


def channel_mesh(side: int, shape: Shape = "circle") -> PolyMesh:
    """Rings of 4 `side` cells around the body, in a square hole of a graded grid."""
    low, high, margin = CENTRE - _BOX, CENTRE + _BOX, round(0.55 * side)
    box = np.linspace(low, high, side + 1)
    ahead = low * graded(side // 3, 0.6)[:-1]
    behind = high + (LENGTH - high) * graded(round(4.8 * side), 3.2)[1:]
    below = low * graded(margin, 1.8)[:-1]
    above = high + (HEIGHT - high) * graded(margin, 1 / 1.8)[1:]
    x, y = np.meshgrid(np.concatenate([ahead, box, behind]), np.concatenate([below, box, above]))
    nodes, grid = np.column_stack([x.ravel(), y.ravel()]), np.arange(x.size).reshape(x.shape)
    quads = grid_quads(grid)
    quads = quads[np.abs(nodes[quads].mean(axis=1) - CENTRE).max(axis=1) > _BOX]

    hole = grid[margin : margin + side + 1, len(ahead) : len(ahead) + side + 1]
    rim = np.concatenate([hole[0, :-1], hole[:-1, -1], hole[-1, :0:-1], hole[:0:-1, 0]])
    wall = _outline(nodes[rim] - CENTRE, shape) + CENTRE
    rings = wall + graded(round(0.7 * side), 3.5)[:-1, None, None] * (nodes[rim] - wall)
    around = np.vstack([len(nodes) + np.arange(rings[..., 0].size).reshape(len(rings), -1), rim])
    quads = np.concatenate([grid_quads(np.column_stack([around, around[:, 0]])[::-1]), quads])
    used, numbers = np.unique(quads, return_inverse=True)
    nodes = np.concatenate([nodes, rings.reshape(-1, 2)])[used]
    patches = {"inlet": "patch", "outlet": "patch", "walls": "wall", "body": "wall"}
    return extrude(nodes, numbers.reshape(-1, 4), patches, _patch_at)


def _outline(rim: Floats, shape: Shape) -> Floats:
    """The points of the body that face those of the `rim`, both from the centre."""
    if shape == "square":
        return rim * RADIUS / _BOX
    angles = np.arctan2(rim[0, 1], rim[0, 0]) + 2 * np.pi * np.arange(len(rim)) / len(rim)
    return RADIUS * np.column_stack([np.cos(angles), np.sin(angles)])


def _patch_at(x: float, y: float) -> str:
    if np.isclose(x, 0) or np.isclose(x, LENGTH):
        return "inlet" if x < CENTRE else "outlet"
    return "walls" if np.isclose(y, 0) or np.isclose(y, HEIGHT) else "body"
