"""Making the residual's rows comparable across equations and cell sizes."""

import numpy as np

from romcore.fv.fluxes.residual import Discretisation, allocate_flow, evaluate
from romcore.fv.fluxes.state import WIDTH
from romcore.fv.problem import Problem
from romcore.kernels.arrays import Floats
from romcore.kernels.lanes import LANES, aligned_zeros
from romcore.parameters.laws import Blend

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
    submesh = problem.submesh(np.arange(len(volumes)))
    scheme = problem.discretisation(submesh, problem.stencil(submesh, blend), blend)
    assert isinstance(scheme, Discretisation)
    # A limiter is not differentiable in a uniform stream, and changes a row's norm little.
    scheme = scheme._replace(limiter=0)
    flow = allocate_flow(scheme, True)
    flow.given[:] = problem.boundary.at(blend, submesh.boundary_faces)[:, :, None]
    amounts, outflow = (aligned_zeros((len(volumes), WIDTH, LANES)) for _ in range(2))
    step, thetas = problem.time_stepping(blend, 1)
    random, squares = np.random.default_rng(0), np.zeros((2, len(volumes), WIDTH))
    for _ in range(_ROUNDS):
        flow.state[:] = state[:, :, None]
        for component, size in zip(problem.components, sizes, strict=True):
            signs = random.choice([-1.0, 1.0], (len(volumes), LANES - 1))
            flow.state[:, component, 1:] += _DIFFERENCE_STEP * size * signs
        evaluate(scheme, flow, amounts, outflow)
        for total, rows in zip(
            squares, (amounts, amounts + step * thetas[:, None] * outflow), strict=True
        ):
            answers = np.moveaxis(rows[:, :, 1:] - rows[:, :, :1], -1, 0) / _DIFFERENCE_STEP
            total += (
                np.square(problem.balanced(blend, submesh.cells, answers)).mean(axis=0) / _ROUNDS
            )
    storage, whole = squares[:, :, problem.equations]
    if problem.physics.algebraic:
        norms = np.sqrt(whole)
    else:
        stiffness = np.sqrt(whole.sum(axis=1) / storage.sum(axis=1))[:, None]
        norms = np.sqrt(volumes @ storage.mean(axis=1)) * np.maximum(1, stiffness / _STIFF)
    weights = np.zeros((len(volumes), WIDTH), np.float32)
    weights[:, problem.equations] = np.sqrt(volumes)[:, None] / np.where(norms > 0, norms, np.inf)
    return weights
