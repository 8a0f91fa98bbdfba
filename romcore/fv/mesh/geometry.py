"""Areas, centroids and volumes of polyhedra whose faces need not be flat."""

from typing import NamedTuple

import numpy as np

from romcore.fv.mesh.vectors import add, cross, dot, row, scale, set_row, subtract
from romcore.kernels.arrays import Floats, Ints, read_only
from romcore.kernels.blocks import scratch
from romcore.kernels.compiled import formula, kernel


class Polyhedra(NamedTuple):
    """Cells as lists of faces, and faces as lists of points."""

    face_offsets: Ints
    face_points: Ints
    cell_offsets: Ints
    cell_faces: Ints
    owner: Ints  # (faces,), the cell that the normal leaves, or -1 if it is not among these


class Geometry(NamedTuple):
    face_centres: Floats  # (faces, 3)
    face_areas: Floats  # (faces, 3), the normal times the area
    cell_centres: Floats  # (cells, 3)
    volumes: Floats  # (cells,), negative for an inverted cell


def measure(shapes: Polyhedra, points: Floats) -> Geometry:
    """Split faces into triangles and cells into pyramids about their mean points, and sum."""
    faces, cells = len(shapes.owner), len(shapes.cell_offsets) - 1
    sizes = (faces, 3), (faces, 3), (cells, 3), (cells,)
    geometry = Geometry(*(scratch(*own, dtype=np.float64) for own in sizes))
    uniform = Polyhedra(*(read_only(labels, np.int64) for labels in shapes))
    _measure(uniform, read_only(points, np.float64), geometry)
    return geometry


@kernel
def _measure(shapes: Polyhedra, points: Floats, geometry: Geometry) -> None:
    for face in range(len(shapes.owner)):
        _measure_face(shapes, points, face, geometry)
    for cell in range(len(geometry.volumes)):
        _measure_cell(shapes, cell, geometry)


@formula
def _measure_face(shapes: Polyhedra, points: Floats, face: int, geometry: Geometry) -> None:
    first, end = shapes.face_offsets[face], shapes.face_offsets[face + 1]
    apex = area = moment = (0.0, 0.0, 0.0)
    for entry in range(first, end):
        apex = add(apex, row(points, shapes.face_points[entry]))
    apex = scale(1.0 / (end - first), apex)
    total = 1e-300  # a collapsed face keeps its mean point as centre
    previous = subtract(row(points, shapes.face_points[end - 1]), apex)
    for entry in range(first, end):
        corner = subtract(row(points, shapes.face_points[entry]), apex)
        triangle = scale(0.5, cross(previous, corner))
        size = np.sqrt(dot(triangle, triangle))
        area = add(area, triangle)
        moment = add(moment, scale(size / 3.0, add(previous, corner)))
        total += size
        previous = corner
    set_row(geometry.face_areas, face, area)
    set_row(geometry.face_centres, face, add(apex, scale(1.0 / total, moment)))


@formula
def _measure_cell(shapes: Polyhedra, cell: int, geometry: Geometry) -> None:
    first, end = shapes.cell_offsets[cell], shapes.cell_offsets[cell + 1]
    apex = moment = (0.0, 0.0, 0.0)
    for entry in range(first, end):
        apex = add(apex, row(geometry.face_centres, shapes.cell_faces[entry]))
    apex = scale(1.0 / (end - first), apex)
    volume = 0.0
    for entry in range(first, end):
        face = shapes.cell_faces[entry]
        height = subtract(row(geometry.face_centres, face), apex)
        pyramid = dot(row(geometry.face_areas, face), height) / 3.0
        if shapes.owner[face] != cell:
            pyramid = -pyramid
        volume += pyramid
        moment = add(moment, scale(0.75 * pyramid, height))
    geometry.volumes[cell] = volume
    set_row(geometry.cell_centres, cell, add(apex, scale(1.0 / volume, moment)))
