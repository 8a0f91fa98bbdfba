"""Making the residual's rows comparable across equations and cell sizes."""

import numpy as np

from romcore.fv.fluxes.residual import Discretisation, allocate_flow, evaluate
from romcore.fv.fluxes.state import WIDTH
from romcore.fv.problem import Problem
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.blocks import scratch
from romcore.kernels.lanes import LANES, aligned_zeros
from romcore.parameters.laws import Blend
from romcore.reduction.sampling.sketch import mesh_parts

_ROUNDS = 4
_DIFFERENCE_STEP = 1e-6
_STIFF = 3.0  # about the Courant number above which a cell would drown out the others


def row_weights(problem: Problem, blend: Blend, state: Floats, state_weights: Floats) -> Floats:
    """(cells, 5): the root of the volume, over how strongly each row answers a change of state.

    The answers are measured with random changes of `state` (cells, 5). Equations that all evolve in
    time are balanced by their physics already, so there only stiff cells are turned down. With a
    constraint among them, each row is scaled by itself.
    """
    volumes = problem.mesh.geometry.volumes / problem.mesh.geometry.volumes.sum()
    sizes = np.sqrt(volumes).sum() / state_weights.sum(axis=0)
    random, parts = np.random.default_rng(0), mesh_parts(problem.mesh)
    squares = np.hstack([_answers(problem, blend, own, state, sizes, random) for own in parts])
    storage, whole = squares[:, :, problem.equations]
    if problem.physics.algebraic:
        norms = np.sqrt(whole)
    else:
        stiffness = np.sqrt(whole.sum(axis=1) / storage.sum(axis=1))[:, None]
        norms = np.sqrt(volumes @ storage.mean(axis=1)) * np.maximum(1, stiffness / _STIFF)
    weights: Floats = scratch(len(volumes), WIDTH)
    weights[:, problem.equations] = np.sqrt(volumes)[:, None] / np.where(norms > 0, norms, np.inf)
    return weights


def _answers(
    problem: Problem,
    blend: Blend,
    cells: Ints,
    state: Floats,
    sizes: Floats,
    random: np.random.Generator,
) -> Floats:
    """(2, cells, 5): the mean squares of those of the stored amounts, and of a whole step."""
    submesh = problem.submesh(cells)
    scheme = problem.discretisation(submesh, problem.stencil(submesh, blend), blend)
    assert isinstance(scheme, Discretisation)
    # A limiter is not differentiable in a uniform stream, and changes a row's norm little.
    scheme = scheme._replace(limiter=0)
    flow = allocate_flow(scheme, True)
    flow.given[:] = problem.boundary.at(blend, submesh.boundary_faces)[:, :, None]
    amounts, outflow = (aligned_zeros((len(cells), WIDTH, LANES)) for _ in range(2))
    step, thetas = problem.time_stepping(blend, 1)
    squares = np.zeros((2, len(cells), WIDTH))
    for _ in range(_ROUNDS):
        flow.state[:] = state[submesh.cells, :, None]
        for component, size in zip(problem.components, sizes, strict=True):
            signs = random.choice([-1.0, 1.0], (len(submesh.cells), LANES - 1))
            flow.state[:, component, 1:] += _DIFFERENCE_STEP * size * signs
        evaluate(scheme, flow, amounts, outflow)
        whole = amounts + step * thetas[:, None] * outflow
        for total, rows in zip(squares, (amounts, whole), strict=True):
            answers = np.moveaxis(rows[:, :, 1:] - rows[:, :, :1], -1, 0) / _DIFFERENCE_STEP
            total += np.square(problem.balanced(blend, cells, answers)).mean(axis=0) / _ROUNDS
    return squares
