"""From whole fields to the coefficients that come nearest to them."""

import numpy as np

from romcore.kernels.arrays import Floats, Ints
from romcore.predict.request import Request
from romcore.reduction.model import LocalRom
from romcore.roms.table import kind_of


def project(request: Request, rom: LocalRom, steps: Ints, disturbances: Floats) -> Floats:
    """Rows as in `LocalRom.training_states`, for `disturbances` (steps, cells, components)."""
    problem = request.model.problem
    weighted = disturbances * np.square(request.model.state_weights)
    coefficients = np.tensordot(weighted, rom.modes, axes=2)
    kind_of(request.model).impose(request, steps, coefficients)
    if rom.pressures is None:
        return coefficients
    slot, volumes = problem.slots("p")[0], problem.mesh.geometry.volumes
    pressures = disturbances[:, :, slot] * (volumes / volumes.sum()).astype(np.float32)
    return np.hstack([coefficients, pressures @ rom.modes[:, slot]])
