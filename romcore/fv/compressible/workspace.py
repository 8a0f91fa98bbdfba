"""The arrays that a step of a pressure-based gas solver works in."""

from typing import NamedTuple

from romcore.fv.compressible.layout import COLUMNS, Equations, allocate_terms, zeros
from romcore.fv.compressible.matrix import (
    Matrix,
    allocate_matrix,
)
from romcore.fv.schemes import Coupling
from romcore.fv.terms.flow import Flow, Level, with_flux
from romcore.kernels.arrays import Floats


class Pimple(NamedTuple):
    equations: Equations
    flow: Flow
    old: Level
    memory: Floats  # (inner faces, 1): what ddtCorr keeps of the old flux
    boundary_memory: Floats
    boundary_mass: Floats  # the part of the flux that does not follow p
    carrier: Flow  # the flow with another flux
    momentum: Matrix
    matrix: Matrix  # for the scalars
    scratch: Floats  # (cells, 10): H / A, grad p, 1 / A, dp/dt, psi, rho / A
    counts: tuple[int, int, int]  # outer, pressure and non-orthogonal correctors
    predicts: bool
    transonic: bool
    sonic: bool


def allocate_pimple(equations: Equations, coupling: Coupling) -> Pimple:
    stencil = equations.stencil
    flow, spare = (allocate_terms(stencil, lanes=True) for _ in range(2))
    return Pimple(
        equations,
        flow,
        spare.now,
        zeros(len(flow.flux), 1, True),
        zeros(len(flow.boundary_flux), 1, True),
        zeros(len(flow.boundary_flux), 1, True),
        with_flux(flow, spare.flux, spare.boundary_flux),
        allocate_matrix(stencil, COLUMNS),
        allocate_matrix(stencil, COLUMNS),
        zeros(len(flow.now.cells), 10, True),
        (coupling.outer, coupling.correctors, coupling.non_orthogonal),
        coupling.predictor,
        coupling.transonic,
        coupling.sonic,
    )
