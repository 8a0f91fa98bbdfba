"""From whole fields to the coefficients that come nearest to them."""

import numpy as np

from romcore.bundle.model import Chart
from romcore.kernels.arrays import Floats, Ints
from romcore.predict.request import Request


def project(request: Request, chart: Chart, steps: Ints, disturbances: Floats) -> Floats:
    """Rows as in `Chart.training_states`, for `disturbances` (steps, cells, components)."""
    problem = request.model.problem
    weighted = disturbances * np.square(request.model.state_weights)
    coefficients = np.tensordot(weighted, chart.modes, axes=2)
    if (dynamics := chart.dynamics) is None:
        return coefficients
    if len(dynamics.inputs):
        inputs = dynamics.inputs_at(problem, request.blend_at(steps), len(steps))
        coefficients[:, dynamics.n_rates :] = inputs
    slot, volumes = problem.slots("p")[0], problem.mesh.geometry.volumes
    pressures = disturbances[:, :, slot] * (volumes / volumes.sum()).astype(np.float32)
    return np.hstack([coefficients, pressures @ chart.modes[:, slot]])
