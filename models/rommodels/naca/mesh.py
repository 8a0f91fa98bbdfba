"""An H-mesh around a NACA 0012 airfoil of chord 1, in [-0.5, 2.5] x [-1.25, 1.25]."""

import numpy as np

from romcore.fv.mesh.planar import extrude, graded, grid_quads
from romcore.fv.mesh.polymesh import PolyMesh
from romcore.kernels.arrays import Floats

UPSTREAM, DOWNSTREAM, HALF_HEIGHT = -0.5, 2.5, 1.25


def half_thickness(x: Floats) -> Floats:
    """The four-digit profile with a closed trailing edge; zero off the chord."""
    s = np.clip(x, 0.0, 1.0)
    shape = 0.2969 * np.sqrt(s) - 0.1260 * s - 0.3516 * s**2 + 0.2843 * s**3 - 0.1036 * s**4
    return np.where((x > 0) & (x < 1), 5 * 0.12 * shape, 0.0)


def airfoil_mesh(columns: int, rows: int) -> PolyMesh:
    """`columns` by `rows` cells, finest at the leading edge; `rows` is even."""
    ahead, along = round(columns / 6), round(columns * 4 / 9)
    x = np.concatenate(
        [
            UPSTREAM * graded(ahead, 4.0)[:0:-1],
            graded(along, 2.0),
            1 + (DOWNSTREAM - 1) * graded(columns - ahead - along, 1.6)[1:],
        ]
    )
    surface = half_thickness(x)
    y = surface + (HALF_HEIGHT - surface) * graded(rows // 2, 6.0)[:, None]
    half = np.column_stack([np.broadcast_to(x, y.shape).ravel(), y.ravel()])

    upper = np.arange(len(half)).reshape(y.shape)
    lower = upper + len(half)
    lower[0, surface == 0] = upper[0, surface == 0]  # the halves meet ahead and in the wake
    quads = np.concatenate([grid_quads(lower[::-1]), grid_quads(upper)])
    used, numbers = np.unique(quads, return_inverse=True)
    nodes = np.concatenate([half, half * [1, -1]])[used]
    patches = {"inflow": "patch", "outflow": "patch", "airfoil": "wall"}
    return extrude(nodes, numbers.reshape(-1, 4), patches, _patch_at)


def _patch_at(x: float, y: float) -> str:
    if np.isclose(x, UPSTREAM):
        return "inflow"
    return "outflow" if np.isclose(x, DOWNSTREAM) or np.isclose(abs(y), HALF_HEIGHT) else "airfoil"
