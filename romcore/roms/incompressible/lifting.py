"""The lifting function of an input: the potential flow with which the fluid at first answers it."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from romcore.fv.boundary import FIXED, SLIP
from romcore.fv.mesh.polymesh import BOUNDARY, PolyMesh
from romcore.fv.problem import Problem
from romcore.kernels.arrays import Floats, Ints


def lifting(
    problem: Problem, given: Floats, strengths: Floats, anchor: int
) -> tuple[Floats, Floats, Floats]:
    """The velocity, the flux and the potential, for velocities on the boundary and sources."""
    mesh, axes = problem.mesh, list(problem.mesh.solved_axes)
    faces, geometry, beyond = mesh.open_faces, mesh.geometry, _beyond(mesh)[0]
    velocity, flux, potential = _potential_flow(problem, given, np.zeros(len(faces)), anchor)
    for source, strength in zip(problem.sources, strengths, strict=True):
        inside = np.isin(np.arange(mesh.n_cells), problem.cells_of(source))
        shares = np.mean([inside[mesh.owner[faces]], inside[beyond]], axis=0)
        if source.kind == "MRF":  # the solver's flux is relative to the frame
            origin = [problem.properties[f"{source.name}.{axis}"].table[0, 0] for axis in "xyz"]
            frame = np.cross(strength, geometry.face_centres[faces] - origin)
            flux = flux - (shares > 0) * (frame * geometry.face_areas[faces]).sum(axis=1)
        elif source.kind == "meanVelocityForce" and strength.any():
            driven = shares * (geometry.face_areas[faces] @ strength)
            more = _potential_flow(problem, 0 * given, driven, anchor)
            mean, got = (
                np.average(own[inside], axis=0, weights=geometry.volumes[inside]) @ strength[axes]
                for own in (velocity, more[0])
            )
            share = (strength @ strength - mean) / got
            velocity, flux, potential = (
                a + share * b for a, b in zip((velocity, flux, potential), more, strict=True)
            )
    return velocity, flux, potential


def _potential_flow(
    problem: Problem, given: Floats, driven: Floats, anchor: int
) -> tuple[Floats, Floats, Floats]:
    """The velocity, the flux and the potential that meet the `given` velocity where it is fixed.

    `driven` is a flux that a force would give the other faces.
    """
    mesh, axes = problem.mesh, list(problem.mesh.solved_axes)
    faces, inner = mesh.open_faces, len(mesh.neighbour)
    kinds = problem.kinds[faces[inner:] - inner, problem.columns("U")[0]]
    imposed = np.zeros(len(faces))
    imposed[inner:] = (kinds == FIXED) * (
        given * mesh.geometry.face_areas[faces[inner:]][:, axes]
    ).sum(1)
    outer = mesh.twins[faces] == BOUNDARY
    shut = outer & np.append(np.zeros(inner, bool), np.isin(kinds, (FIXED, SLIP)))

    def by_face(own: Floats, other: Floats, cells: Ints) -> sparse.csr_array:
        """(faces, cells), with `own` at each face's owner and `other` at `cells`."""
        rows = np.append(np.arange(len(faces)), np.arange(len(cells)))
        places = rows, np.append(mesh.owner[faces], cells)
        return sparse.csr_array((np.append(own, other), places), (len(faces), mesh.n_cells))

    imposed += driven * ~shut
    beyond, conductance = _beyond(mesh)
    conductance[shut] = 0
    to_flux = by_face(-conductance, conductance * ~outer, beyond)
    divergence = by_face(np.ones(len(faces)), -np.ones(inner), mesh.neighbour).T
    matrix, sources, closed = -divergence @ to_flux, divergence @ imposed, (shut == outer).all()
    jacobi = sparse.diags_array(1 / (matrix.diagonal() + 1e-300))
    potential = cg(matrix, sources - closed * sources.mean(), rtol=1e-9, M=jacobi)[0]
    flux = imposed + to_flux @ potential

    centres, geometry = mesh.geometry.face_centres[faces], mesh.geometry
    sums = []
    for axis in axes:
        own = centres[:, axis] - geometry.cell_centres[mesh.owner[faces], axis]
        other = geometry.cell_centres[mesh.neighbour, axis] - centres[:inner, axis]
        sums.append(by_face(own, other, mesh.neighbour).T @ flux / geometry.volumes)
    return np.column_stack(sums), flux, potential - closed * potential[anchor]


def _beyond(mesh: PolyMesh) -> tuple[Ints, Floats]:
    """The cell behind each open face, and the area over the way from the owner to that cell."""
    faces, inner, geometry = mesh.open_faces, len(mesh.neighbour), mesh.geometry

    def height(faces: Ints, cells: Ints) -> Floats:
        arms = geometry.face_centres[faces] - geometry.cell_centres[cells]
        return np.abs((arms * geometry.face_areas[faces]).sum(axis=1))

    twins = mesh.twins[faces]
    behind = np.where(twins == BOUNDARY, faces, twins)
    cells = np.append(mesh.neighbour, mesh.owner[behind[inner:]])
    heights = height(faces, mesh.owner[faces]) + (twins != BOUNDARY) * height(behind, cells)
    return cells, np.square(geometry.face_areas[faces]).sum(axis=1) / heights
