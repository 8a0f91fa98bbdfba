"""A trajectory in pieces, and the part of it that is given and not solved for."""

from typing import NamedTuple

import numpy as np

from romcore.kernels.arrays import Floats, Ints
from romcore.predict.request import Request
from romcore.reduction.model import LocalRom
from romcore.roms.table import kind_of


class Piece(NamedTuple):
    """Consecutive saved steps of a trajectory, all on one local ROM."""

    first: int
    latent: Floats  # (steps, `LocalRom.row_size`)
    residuals: Floats  # (steps,)
    evaluations: int = 0  # of the residual
    cells: Ints | None = None  # the sample that found these steps


def join(pieces: list[Piece]) -> Piece:
    """One piece from consecutive ones. Shorter latent states are padded with zeros."""
    latent = np.zeros(
        (sum(len(p.latent) for p in pieces), max(p.latent.shape[1] for p in pieces)), np.float32
    )
    for piece in pieces:
        start = piece.first - pieces[0].first
        latent[start : start + len(piece.latent), : piece.latent.shape[1]] = piece.latent
    residuals = np.concatenate([piece.residuals for piece in pieces])
    return Piece(pieces[0].first, latent, residuals, sum(piece.evaluations for piece in pieces))


def encode(rom: LocalRom, linear: bool, coefficients: Floats) -> Floats:
    """Rows of a trajectory, from the modes' coefficients and then the pressure's own, if any."""
    count = rom.modes.shape[-1]
    return np.hstack(
        [rom.manifold(linear).encode(coefficients[:, :count]), coefficients[:, count:]]
    )


def decode(rom: LocalRom, linear: bool, rows: Floats) -> Floats:
    """The reverse of `encode`."""
    manifold = rom.manifold(linear)
    size = manifold.latent_size
    return np.hstack([manifold.decode(rows[:, :size]), rows[:, size:]])


def opening(request: Request) -> tuple[Piece, Floats]:
    """The given steps, and the last two states of them, one time step apart."""
    if start := request.query.start:
        before, now = np.array(start.latent)
        recent = np.array([now + (before - now) / request.options.substeps, now])
        return Piece(start.step, now[None].astype(np.float32), np.zeros(1, np.float32)), recent
    rom, problem = request.region.roms[0], request.model.problem
    row = request.weights @ rom.training_states(slice(None), slice(1))[:, 0]
    latent = kind_of(request.model).first_state(request, row)[None].astype(np.float32)
    count = problem.first_step + 1
    return Piece(0, latent.repeat(count, axis=0), np.zeros(count, np.float32)), latent[[0, 0]]


def change_rom(old: LocalRom, new: LocalRom, linear: bool, latent: Floats) -> Floats:
    """Decode on one local ROM, change the basis, and encode on the next. No cell is touched."""
    assert new.change_of_basis is not None
    return new.manifold(linear).encode(old.manifold(linear).decode(latent) @ new.change_of_basis.T)
