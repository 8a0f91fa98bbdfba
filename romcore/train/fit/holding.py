"""One more equation for a thin manifold: the parameters do not change along a run.

Where the runs are alike, as at their start, the flow's equations hardly tell one from its
neighbour, and a solve may slip across them. A flow that forgets its past comes back; waves in a
closed tube never do.
"""

from dataclasses import replace

import numpy as np

from romcore.bundle.model import Chart, Kriging
from romcore.kernels.arrays import Floats
from romcore.manifold.network import Autoencoder, carrying
from romcore.train.fit.remainders import manifold_tangents

_WEIGHT = 3.0  # times the change of the flow that comes with the same move across the runs


def can_hold(chart: Chart) -> bool:
    return all(own.activation == "silu" and not own.carried for own in chart.autoencoder.hidden)


def with_latent_features(chart: Chart) -> Chart:
    """The same manifold, whose first features are the latent variables themselves."""
    old = chart.autoencoder
    hidden = carrying(old.hidden, np.eye(old.latent_size))
    readout = np.pad(old.readout, [(0, 0), (old.latent_size, 0)])
    return replace(chart, autoencoder=Autoencoder(old.encoder, hidden, readout))


def held(kriging: Kriging, chart: Chart, places: Floats) -> Kriging:
    """With a row of the residual for each parameter. `places` are the runs' (runs, parameters)."""
    latent = np.concatenate(chart.paths).astype(np.float64)
    values = np.repeat(places - places.mean(axis=0), chart.paths.shape[1], axis=0)
    reading = np.linalg.lstsq(latent - latent.mean(axis=0), values, rcond=None)[0].T
    tangents = manifold_tangents(
        chart.autoencoder, kriging.metric, latent[:: 1 + len(latent) // 200]
    )
    lengths = np.sqrt(np.square(tangents @ np.linalg.pinv(reading)).sum(axis=1).mean(axis=0))
    rows = np.zeros((len(reading), kriging.metric.shape[1]), np.float32)
    rows[:, : reading.shape[1]] = _WEIGHT * lengths[:, None] * reading
    return replace(
        kriging,
        metric=np.vstack([kriging.metric, rows]),
        responses=np.pad(kriging.responses, [(0, 0), (0, len(rows))]),
        held=True,
    )
