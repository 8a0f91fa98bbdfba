"""The free stream, to which coefficients refer."""

from typing import NamedTuple

import numpy as np

from romcore.fv.systems import density
from romcore.kernels.arrays import Floats, Ints
from romcore.predict.request import Request

_SPREAD = 64  # cells that stand for the initial state


class Stream(NamedTuple):
    """The free stream, with a row for each step or one for all."""

    velocity: Floats
    speed: Floats
    pressure: Floats
    density: Floats


def free_stream(request: Request, steps: Ints) -> Stream:
    """From the boundaries that hold it. What they leave open is the initial state's mean."""
    model, problem, blend = request.model, request.model.problem, request.blend_at(steps)
    initial = problem.initial.along(
        blend, np.linspace(0, problem.mesh.n_cells - 1, _SPREAD).astype(int)
    )
    state, columns = initial.mean(axis=1), problem.columns("U")
    speed = np.linalg.norm(state[:, columns], axis=1)
    if (
        model.free_stream is not None
        and np.ptp(initial[0][:, columns], axis=0).max() > 1e-3 * speed[0]
    ):
        speed = 0 * speed  # a developed flow's mean is no free stream
    for name, average in (model.free_stream or {}).items():
        shares = average.shares
        given = problem.boundary.along(blend, average.faces)[:, :, problem.columns(name)]
        state = np.array(np.broadcast_to(state, (max(len(state), len(given)), state.shape[1])))
        state[:, problem.columns(name)] = shares @ given
        speed = np.linalg.norm(given, axis=2) @ shares if name == "U" else speed
    fluid = problem.physics.fluid(*problem.fluid.at(request.blend))
    mass = density(fluid, tuple(state.T)) * np.ones(len(state))
    return Stream(state[:, columns], speed, state[:, problem.columns("p")[0]], mass)
