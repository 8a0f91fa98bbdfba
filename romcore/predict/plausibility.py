"""Whether a predicted state is one that a fluid can have."""

import numpy as np

from romcore.kernels.arrays import Floats
from romcore.predict.fields import FieldDecoder
from romcore.predict.request import Request

_STEPS, _CELLS = 24, 192
_NAMES = {"p": "absolute pressure", "T": "absolute temperature"}
_KELVIN = 100.0  # an incompressible flow's T may be on any scale, unless it starts above this


def impossible_states(request: Request, latent: Floats) -> list[str]:
    """A few steps are searched in all cells, and then the lowest cells at all steps."""
    problem, found = request.model.problem, []
    is_gas = problem.physics_name == "compressible"
    rows = np.unique(np.linspace(0, len(latent) - 1, _STEPS).round().astype(int))
    for field in (own for own in _NAMES if own in problem.fields and (is_gas or own == "T")):
        if not is_gas and problem.initial.at(request.blend, 0)[problem.columns("T")[0]] < _KELVIN:
            continue
        lowest = FieldDecoder(request).decode(field, request.steps[rows], latent[rows]).min(axis=0)
        if lowest.min() > 0.5 * np.median(lowest):
            continue
        cells = np.sort(np.argsort(lowest)[:_CELLS])
        values = FieldDecoder(request, cells).decode(field, request.steps, latent)
        row, place = np.unravel_index(np.argmin(values), values.shape)
        if values[row, place] <= 0:
            found.append(
                f"the {_NAMES[field]}{', and so the density,' * is_gas} is negative, which is "
                f"impossible: {field} falls to {values[row, place]:.3g} in cell {cells[place]} at "
                f"step {request.steps[row]}"
            )
    return found
