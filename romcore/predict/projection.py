"""From whole fields to the coefficients that come nearest to them."""

import numpy as np

from romcore.kernels.arrays import Floats, Ints
from romcore.predict.request import Request
from romcore.reduction.model import LocalRom, Model
from romcore.roms.table import kind_of


def project(request: Request, rom: LocalRom, steps: Ints, disturbances: Floats) -> Floats:
    """Rows as in `LocalRom.training_states`, for `disturbances` (steps, cells, components)."""
    return imposed(request, rom, steps, products(request.model, rom, disturbances))


def products(model: Model, rom: LocalRom, states: Floats, cells: slice = slice(None)) -> Floats:
    """The part of the projection that some `cells` give, for disturbances in those."""
    modes, problem = rom.modes[cells], model.problem
    coefficients = np.tensordot(states * np.square(model.state_weights[cells]), modes, axes=2)
    if rom.pressures is None:
        return coefficients
    slot, volumes = problem.slots("p")[0], problem.mesh.geometry.volumes
    pressures = states[:, :, slot] * (volumes[cells] / volumes.sum()).astype(np.float32)
    return np.hstack([coefficients, pressures @ modes[:, slot]])


def imposed(request: Request, rom: LocalRom, steps: Ints, rows: Floats) -> Floats:
    """With what the request itself says of the coefficients."""
    kind_of(request.model).impose(request, steps, rows[:, : rom.modes.shape[-1]])
    return rows
