"""Choosing the number of modes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from romcore.roms.incompressible.builder import DynamicsBuilder
from romcore.roms.incompressible.rollouts import SOUND
from romcore.train.tuning import refined

_FEWER = 0.7 ** np.arange(4, 0, -1)  # shares of the modes; a turbulent model tries every other


def with_best_modes(builder: DynamicsBuilder) -> DynamicsBuilder:
    """Fewer modes, for as long as they follow the training runs better.

    The weakest modes of a coarse case hold the solver's splitting errors, and may be unstable.
    """

    def error(own: DynamicsBuilder) -> float:
        """With what the dropped modes held of the runs."""
        values = builder.linear_model.regions[0].roms[0].singular_values
        dropped = np.linalg.norm(values[own.linear.dynamics.n_rates :]) / np.linalg.norm(values)
        return np.inf if own.linear.error is None else float(np.hypot(own.linear.error, dropped))

    settings = builder.study.manifold
    count, inputs = builder.linear.dynamics.n_modes, len(builder.linear.dynamics.inputs)
    truncated = count >= builder.most
    sound = np.inf if builder.problem.turbulence else SOUND  # its errors are those of truncation
    if settings.modes or (truncated and error(builder) < sound):
        return builder

    def fewer() -> Iterator[DynamicsBuilder]:
        yield builder
        for share in _FEWER[:: 2 if builder.problem.turbulence else 1][::-1]:
            if (modes := round(share * count)) >= inputs + 3:
                changed = {"manifold": settings.model_copy(update={"modes": modes})}
                yield replace(builder, study=builder.study.model_copy(update=changed))

    return refined(fewer(), error, margin=1.0)[0]
