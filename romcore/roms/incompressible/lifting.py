"""The lifting function of an input: the potential flow with which the fluid at first answers it."""

import numpy as np

from romcore.fv.boundary import FIXED, SLIP
from romcore.fv.mesh.fluxes import FaceFluxes
from romcore.fv.problem import Problem
from romcore.kernels.arrays import Floats


def lifting(
    problem: Problem, given: Floats, strengths: Floats, anchor: int
) -> tuple[Floats, Floats, Floats]:
    """The velocity, the flux and the potential, for velocities on the boundary and sources."""
    mesh, axes = problem.mesh, list(problem.mesh.solved_axes)
    faces, geometry, fluxes = mesh.open_faces, mesh.geometry, FaceFluxes(mesh)
    velocity, flux, potential = _potential_flow(
        problem, fluxes, given, np.zeros(len(faces)), anchor
    )
    for source, strength in zip(problem.sources, strengths, strict=True):
        inside = np.isin(np.arange(mesh.n_cells), problem.cells_of(source))
        shares = np.mean([inside[fluxes.owner], inside[fluxes.beyond]], axis=0)
        if source.kind == "MRF":  # the solver's flux is relative to the frame
            origin = [problem.properties[f"{source.name}.{axis}"].table[0, 0] for axis in "xyz"]
            frame = np.cross(strength, geometry.face_centres[faces] - origin)
            flux = flux - (shares > 0) * (frame * geometry.face_areas[faces]).sum(axis=1)
        elif source.kind == "meanVelocityForce" and strength.any():
            driven = shares * (geometry.face_areas[faces] @ strength)
            more = _potential_flow(problem, fluxes, 0 * given, driven, anchor)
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
    problem: Problem, fluxes: FaceFluxes, given: Floats, driven: Floats, anchor: int
) -> tuple[Floats, Floats, Floats]:
    """The velocity, the flux and the potential that meet the `given` velocity where it is fixed.

    `driven` is a flux that a force would give the other faces.
    """
    axes, inner = list(problem.mesh.solved_axes), len(problem.mesh.neighbour)
    kinds = problem.kinds[fluxes.faces[inner:] - inner, problem.columns("U")[0]]
    imposed, areas = np.zeros(len(fluxes.faces)), fluxes.areas(slice(inner, None))
    imposed[inner:] = (kinds == FIXED) * (given * areas[:, axes]).sum(axis=1)
    shut = fluxes.outer & np.append(np.zeros(inner, bool), np.isin(kinds, (FIXED, SLIP)))
    flux, potential = fluxes.without_divergence(imposed + driven * ~shut, shut)
    is_closed = (shut == fluxes.outer).all()
    return fluxes.vectors(flux)[:, axes], flux, potential - is_closed * potential[anchor]
