"""Choosing the number of modes."""

from dataclasses import replace

import numpy as np

from romcore.roms.incompressible.builder import DynamicsBuilder
from romcore.roms.incompressible.rollouts import SOUND

_FEWER = 0.7 ** np.arange(4, 0, -1)  # shares of the modes; a turbulent model tries every other


def with_best_modes(builder: DynamicsBuilder) -> DynamicsBuilder:
    """Fewer modes, for as long as they follow the training runs better.

    The weakest modes of a coarse case hold the solver's splitting errors, and may be unstable.
    Where they only slow the solve they stay, since interpolation and histories need them.
    """
    settings, model, dynamics = (
        builder.study.manifold,
        builder.linear_model,
        builder.linear.dynamics,
    )
    values, inputs = model.regions[0].roms[0].singular_values, len(dynamics.inputs)

    def dropped(rates: int) -> float:
        """What the other modes held of the runs."""
        return float(np.linalg.norm(values[rates:]) / np.linalg.norm(values))

    def error(own: DynamicsBuilder) -> float:
        found = np.inf if own.linear.error is None else own.linear.error
        return float(np.hypot(found, dropped(own.linear.dynamics.n_rates)))

    best, least = builder, error(builder)
    sound = np.inf if builder.problem.turbulence else SOUND  # its errors are those of truncation
    if settings.modes or (dynamics.n_modes >= builder.most and least < sound):
        return builder
    for share in _FEWER[:: 2 if builder.problem.turbulence else 1][::-1]:
        modes = round(share * dynamics.n_modes)
        if modes < inputs + 3 or dropped(modes - inputs) >= least:
            break
        changed = {"manifold": settings.model_copy(update={"modes": modes})}
        fewer = replace(builder, study=builder.study.model_copy(update=changed))
        if (found := error(fewer)) < least:
            best, least = fewer, found
        elif least < np.inf:
            break
    return best
