"""The training runs' coefficients or latent paths, weighted. No equation is solved."""

from collections.abc import Iterator

import numpy as np

from romcore.kernels.arrays import Floats
from romcore.predict.request import Request
from romcore.predict.trajectory import Piece, encode, opening
from romcore.reduction.model import LocalRom


def interpolate(request: Request) -> Iterator[Piece]:
    yield opening(request)[0]  # which is all of a steady model's
    runs, alignment = np.flatnonzero(request.weights), request.region.alignment
    for rom, start, end in request.region.spans(request.steps[-1]):
        steps = slice(start + 1 - rom.first, end + 1 - rom.first)
        if alignment:
            every = alignment.blend(rom.all_states, rom.first, request.blend.point)
            coefficients = every[steps]
        else:
            own = rom.training_states(runs, steps)
            coefficients = np.tensordot(request.weights[runs], own, axes=1)
        latent = encode(rom, True, coefficients).astype(np.float32)
        yield Piece(start + 1, latent, np.zeros(end - start, np.float32))


def interpolate_latent(request: Request) -> Iterator[Piece]:
    """What the manifold gives with no solve: a control for what the solve adds to it."""
    first = opening(request)[0]
    yield first._replace(
        latent=latent_rows(request, request.region.roms[0], slice(1)).repeat(
            len(first.latent), axis=0
        )
    )
    for rom, start, end in request.region.spans(request.steps[-1]):
        rows = latent_rows(request, rom, slice(start + 1 - rom.first, end + 1 - rom.first))
        yield Piece(start + 1, rows, np.zeros(end - start, np.float32))


def latent_rows(request: Request, rom: LocalRom, steps: slice) -> Floats:
    parts = [rom.paths] if rom.pressures is None else [rom.paths, rom.pressures]
    blended = [np.tensordot(request.weights, part[:, steps], axes=1) for part in parts]
    return np.hstack(blended, dtype=np.float32)
