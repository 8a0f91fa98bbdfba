"""The parameter penalty: one more equation, that the parameters do not change along a run.

Where the runs are alike, as at their start, the flow's equations hardly tell one from its
neighbour, and a solve may slip across them. A flow that forgets its past comes back; waves in a
closed tube never do.
"""

from dataclasses import replace

import numpy as np

from romcore.kernels.arrays import Floats
from romcore.reduction.manifold.network import Autoencoder, carrying
from romcore.reduction.model import LocalRom
from romcore.roms.compressible.flux_correction import manifold_tangents
from romcore.roms.compressible.operators import StepEstimate

_WEIGHT = 3.0  # times the change of the flow that comes with the same move across the runs


def can_penalise(rom: LocalRom) -> bool:
    return all(own.activation == "silu" and not own.carried for own in rom.autoencoder.hidden)


def penalised(rom: LocalRom, places: Floats) -> LocalRom:
    """With a row of the residual for each parameter. `places` are the runs' (runs, parameters).

    Those rows read the latent variables, which therefore become the manifold's first features.
    """
    old, estimate = rom.autoencoder, rom.operators
    latent = np.concatenate(rom.paths).astype(np.float64)
    values = np.repeat(places - places.mean(axis=0), rom.paths.shape[1], axis=0)
    reading = np.linalg.lstsq(latent - latent.mean(axis=0), values, rcond=None)[0].T
    tangents = manifold_tangents(old, estimate.metric, latent[:: 1 + len(latent) // 200])
    lengths = np.sqrt(np.square(tangents @ np.linalg.pinv(reading)).sum(axis=1).mean(axis=0))
    rows = np.pad(_WEIGHT * lengths[:, None] * reading, [(0, 0), (0, old.readout.shape[1])])
    readout, metric, pressures = (
        np.pad(own, [(0, 0), (old.latent_size, 0)])
        for own in (old.readout, estimate.metric, estimate.pressures)
    )
    responses = np.pad(estimate.kriging.responses, [(0, 0), (0, len(rows))])
    estimate = StepEstimate(
        replace(estimate.kriging, responses=responses),
        estimate.lagging,
        np.vstack([metric, rows], dtype=np.float32),
        pressures,
        penalised=True,
    )
    hidden = carrying(old.hidden, np.eye(old.latent_size))
    return replace(rom, autoencoder=Autoencoder(old.encoder, hidden, readout), operators=estimate)
