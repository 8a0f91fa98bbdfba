"""A manifold with as few variables as its runs have: their progress, and their parameters.

Runs at constant parameters that never come back to a state lie on such a surface. Further latent
variables would lower the floor a little, but a solve strays along them, where there is no data.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from romcore.kernels.arrays import Floats
from romcore.parameters.interpolation import Interpolant
from romcore.roms.compressible.augmentation import Extra

_PACE = 3.0  # the flow changes faster along a run than across the runs


class Coordinates(NamedTuple):
    states: Floats  # (count, modes), of the runs and the extra ones
    coordinates: Floats  # (count, latent)
    starts: Floats  # (runs, latent). All runs may start in one state, which no encoder can place.


def with_coordinates(
    coefficients: Floats, first: int, interpolant: Interpolant, extra: Sequence[Extra]
) -> Coordinates:
    """Progress is the length of the way that the runs have come, so it stops where they settle."""
    lengths = np.linalg.norm(np.diff(coefficients, axis=1), axis=2).mean(axis=0)
    progress, kept = np.append(0, np.cumsum(lengths)), len(extra[0].steps)
    steps = np.unique((np.linspace(0, 1, 2 * kept) ** 1.5 * len(lengths)).round().astype(int))
    runs = [
        (own[steps], steps, at) for own, at in zip(coefficients, interpolant.nodes, strict=True)
    ]
    runs += [(run.coefficients, run.steps - first, run.blend.point) for run in extra]
    coordinates = np.vstack(
        [
            np.column_stack([progress[steps], np.tile(interpolant.place(point), (len(steps), 1))])
            for _, steps, point in runs
        ]
    )
    coordinates = (coordinates - coordinates.mean(axis=0)) / (coordinates.std(axis=0) + 1e-30)
    coordinates[:, 0] *= _PACE
    coordinates = coordinates.astype(np.float32)
    starts = coordinates[:: len(steps)][: len(coefficients)]
    return Coordinates(np.vstack([states for states, *_ in runs]), coordinates, starts)
