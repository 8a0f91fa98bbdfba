"""Making the residual's rows comparable across equations and cell sizes."""

import numpy as np

from romcore.arrays import Floats
from romcore.lanes import LANES, aligned_zeros
from romcore.parameters.laws import Blend
from romcore.physics.problem import Problem
from romcore.physics.residual import allocate_flow, evaluate
from romcore.physics.state import WIDTH

_ROUNDS = 4
_NUDGE = 1e-6


def row_weights(problem: Problem, blend: Blend, state: Floats, state_weights: Floats) -> Floats:
    """(cells, 5): the root of the volume over the norm of each row of the residual's Jacobian.

    A weighted residual is then about as large as the error in the scaled state that would cause it,
    whatever the cell's Courant number and the equation's units. The norms come from the response to
    random changes of `state` (cells, 5), so this knows nothing of the physics.
    """
    volumes = problem.mesh.geometry.volumes / problem.mesh.geometry.volumes.sum()
    sizes = np.sqrt(volumes).sum() / state_weights.sum(axis=0)
    submesh = problem.submesh(np.arange(len(volumes)))
    scheme = problem.discretisation(submesh, problem.stencil(submesh, blend), blend)
    # A limiter is not differentiable in a uniform stream, and changes a row's norm little.
    scheme = scheme._replace(limiter=0)
    flow = allocate_flow(scheme, lanes=True)
    flow.given[:] = problem.boundary.at(blend, submesh.boundary_faces)[:, :, None]
    amounts, outflow = (aligned_zeros((len(volumes), WIDTH, LANES)) for _ in range(2))
    step, thetas = problem.time_stepping(blend, 1)
    random, squares = np.random.default_rng(0), np.zeros((len(volumes), WIDTH))
    for _ in range(_ROUNDS):
        flow.state[:] = state[:, :, None]
        for component, size in zip(problem.components, sizes, strict=True):
            signs = random.choice([-1.0, 1.0], (len(volumes), LANES - 1))
            flow.state[:, component, 1:] += _NUDGE * size * signs
        evaluate(scheme, flow, amounts, outflow)
        amounts += step * thetas[:, None] * outflow
        squares += np.square(amounts[:, :, 1:] - amounts[:, :, :1]).mean(axis=2) / _ROUNDS
    norms = np.sqrt(squares) / _NUDGE
    norms[:, np.setdiff1d(np.arange(WIDTH), problem.equations)] = 0
    weights = np.divide(np.sqrt(volumes)[:, None], norms, out=np.zeros_like(norms), where=norms > 0)
    return weights.astype(np.float32)
