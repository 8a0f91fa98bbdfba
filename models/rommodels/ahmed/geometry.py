"""The Ahmed body without its stilts, and the morphing that changes its slant. Lengths in metres."""

from pathlib import Path

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import ConvexHull

from romcore.errors import InputError
from romcore.fv.mesh.polymesh import PolyMesh
from romcore.kernels.arrays import Floats

LENGTH, WIDTH, HEIGHT = 1.044, 0.389, 0.288
CLEARANCE, NOSE_RADIUS, SLANT_LENGTH = 0.05, 0.1, 0.222
ROOF = CLEARANCE + HEIGHT
MESHED_SLANT = 25.0  # degrees; the middle of the range, so that no cell is deformed by much
REACH = 0.35  # from the body's rear, beyond which no point moves


def _slant(degrees: float) -> tuple[float, float]:
    """Where the slant leaves the roof (x), and where it meets the base (z)."""
    angle = np.radians(degrees)
    return LENGTH - SLANT_LENGTH * np.cos(angle), ROOF - SLANT_LENGTH * np.sin(angle)


def write_surface(path: Path) -> None:
    """Write the body as an STL file. It is convex, so the hull of its sections is its surface."""
    turn = np.linspace(0, np.pi / 2, 9)
    start, base_top = _slant(MESHED_SLANT)
    sections = [(x, inset, ROOF - inset) for x, inset in
                NOSE_RADIUS * (1 - np.column_stack([np.cos(turn), np.sin(turn)]))]  # fmt: skip
    sections += [(start, 0.0, ROOF), (LENGTH, 0.0, base_top)]
    corners = [
        (x, side * (WIDTH / 2 - inset), z)
        for x, inset, top in sections
        for side in (-1, 1)
        for z in (CLEARANCE + inset, top)
    ]
    hull = ConvexHull(corners)
    lines = ["solid body"]
    for triangle, plane in zip(hull.points[hull.simplices], hull.equations, strict=True):
        outward = np.cross(triangle[1] - triangle[0], triangle[2] - triangle[0]) @ plane[:3] > 0
        lines += ["facet normal {} {} {}".format(*plane[:3]), "outer loop"]
        lines += ["vertex {} {} {}".format(*point) for point in triangle[:: 1 if outward else -1]]
        lines += ["endloop", "endfacet"]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join([*lines, "endsolid body", ""]))


def _surface_shift(points: Floats, degrees: float) -> Floats:
    """Slide the body's points so that its edges land on those of the body with another slant."""
    (start, base_top), (new_start, new_top) = _slant(MESHED_SLANT), _slant(degrees)
    x, z = points[:, 0], points[:, 2]
    top = np.interp(x, [start, LENGTH], [ROOF, base_top])
    lift = np.interp(x, [start, LENGTH], [0.0, new_top - base_top])
    along = np.interp(x, [start - 0.2, start, LENGTH], [0.0, new_start - start, 0.0])
    return np.column_stack([along, np.zeros_like(x), lift * (z - CLEARANCE) / (top - CLEARANCE)])


def morph(mesh: PolyMesh, degrees: float) -> PolyMesh:
    """Carry the body's movement into the volume with radial basis functions."""
    if not 0 < degrees < 90:
        raise InputError(f"slant={degrees:g} is not an angle between 0 and 90 degrees")
    body = mesh.patch("body").faces
    on_body = np.unique(mesh.face_points[slice(*mesh.face_offsets[[body.start, body.stop]])])
    # Every point of the rear is a centre: with fewer, the thin cells at its corners fold over.
    centres = mesh.points[on_body[mesh.points[on_body, 0] > 0.5]]
    spread = RBFInterpolator(centres, _surface_shift(centres, degrees), kernel="linear")

    corner = np.array([[0.6, -WIDTH / 2, CLEARANCE], [LENGTH, WIDTH / 2, ROOF]])
    distance = np.linalg.norm(mesh.points - np.clip(mesh.points, *corner), axis=1)
    fade = np.cos(np.pi / 2 * np.minimum(distance / REACH, 1)) ** 2
    fade *= np.clip(mesh.points[:, 2] / CLEARANCE, 0, 1)  # the floor stays where it is
    near = distance < REACH
    shift = np.zeros_like(mesh.points)
    shift[near] = fade[near, None] * spread(mesh.points[near])
    shift[on_body] = _surface_shift(mesh.points[on_body], degrees)

    moved = mesh.moved(mesh.points + shift)
    if inverted := moved.inverted_cells():
        raise InputError(
            f"slant={degrees:g} would invert {len(inverted)} cell(s), first cell {inverted[0]}; "
            f"stay nearer the meshed slant of {MESHED_SLANT:g} degrees"
        )
    return moved
