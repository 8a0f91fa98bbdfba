"""Giving each mode of a gas its part on the faces, from the extra runs' mass flux."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import orth

from romcore.fv.compressible.balance import mass_fluxes
from romcore.fv.fluxes.explicit import (
    Reused,
    lagging_places,
    midpoint_change,
    set_boundaries,
)
from romcore.fv.mesh.polymesh import positions
from romcore.fv.problem import Problem
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.blocks import scratch
from romcore.kernels.lanes import LANES
from romcore.progress import Progress
from romcore.reduction.manifold.decoder import compile_decoder, tangents
from romcore.reduction.manifold.network import Autoencoder
from romcore.reduction.model import LocalRom
from romcore.reduction.sampling.sketch import mesh_parts
from romcore.roms.compressible.augmentation import Extra
from romcore.roms.compressible.marching import marched_faces
from romcore.train.ranks import Ranks

_RANK = 1e-6
_STEADYING = 3.0  # times the autoencoder's error


def manifold_tangents(manifold: Autoencoder, metric: Floats, latent: Floats) -> Floats:
    decoder = compile_decoder(manifold.hidden, manifold.latent_size)
    return np.array([metric @ tangents(decoder, state, metric.shape[1]) for state in latent])


def tangent_bases(manifold: Autoencoder, metric: Floats, latent: Floats) -> Floats:
    """(states, rank, latent), with orthonormal columns."""
    return np.linalg.qr(manifold_tangents(manifold, metric.astype(np.float32), latent))[0]


def tangent_spaces(manifold: Autoencoder, metric: Floats, latent: Floats) -> tuple[Floats, Floats]:
    """The mean projector on them, and a matrix from unit noise to a latent move of length one.

    `metric` takes the features to where lengths count.
    """
    some = latent[:: 1 + len(latent) // 200]
    spaces = manifold_tangents(manifold, metric, some)
    bases = np.hstack(list(np.linalg.qr(spaces)[0]))
    projector = bases @ bases.T / len(some) + 1e-6 * np.eye(len(metric))
    lengths = np.einsum("sri,srj->ij", spaces, spaces) / len(some)
    lengths += 1e-6 * np.trace(lengths) * np.eye(len(lengths))
    return projector, np.linalg.inv(np.linalg.cholesky(len(lengths) * lengths))


class Encoded:
    """Extra runs on a manifold, and regressions on its features.

    The runs do not fill the latent space. Across them a plain fit is arbitrary and steep, which
    makes a solve unstable, so the fit is also asked not to change with a small move of the state.
    """

    def __init__(self, runs: Sequence[Extra], rom: LocalRom) -> None:
        self.runs, manifold = runs, rom.autoencoder
        self.latent = [manifold.encode(run.coefficients) for run in runs]
        self.features = [manifold.features(latent) for latent in self.latent]
        latent, features = np.vstack(self.latent), np.vstack(self.features).astype(np.float64)
        exact = np.vstack([run.coefficients for run in runs])
        error = np.linalg.norm(features @ manifold.readout.T - exact) / np.sqrt(len(exact))
        noise = np.random.default_rng(0).standard_normal(latent.shape) * _STEADYING * error
        moves = noise @ tangent_spaces(manifold, manifold.readout, latent)[1]
        changes = manifold.features(latent + moves) - features
        gram = features.T @ features + changes.T @ changes
        self._gram = gram + 1e-10 * np.trace(gram) / len(gram) * np.eye(len(gram))

    def decoder_of(self, values: Iterable[Floats], within: Floats | None = None) -> Floats:
        """(count, features), for each run's `values` (states, count).

        It reads only the combinations of the features that are the columns of `within`.
        """
        within = np.eye(len(self._gram)) if within is None else within
        inverse = within @ np.linalg.solve(within.T @ self._gram @ within, within.T)
        pairs = zip(self.features, values, strict=True)
        return np.asarray(sum(own.T @ (block @ inverse).astype("f4") for block, own in pairs))


@dataclass(frozen=True)
class FluxCorrection:
    """The true flux less that of the decoded cells, fitted on one part of the mesh at a time."""

    encoded: Encoded
    problem: Problem
    rom: LocalRom
    lagging: Ints

    def table(self, ranks: Ranks, progress: Progress) -> Floats:
        """`LocalRom.flux_correction`"""
        mesh = self.problem.mesh
        table: Floats = scratch(len(mesh.open_faces), self.rom.modes.shape[2] + 1)
        for faces, rows in ranks.map(self._fit, mesh_parts(mesh), "Fluxes on faces", progress):
            table[faces] = rows
        return table

    @cached_property
    def _saved(self) -> Ints:
        """For each face that holds values, its place among a run's fluxes."""
        mesh = self.problem.mesh
        return positions(marched_faces(mesh), np.arange(len(mesh.open_faces)))

    def _fit(self, cells: Ints) -> tuple[Ints, Floats]:
        problem, manifold, encoded = self.problem, self.rom.autoencoder, self.encoded
        submesh, components = problem.submesh(cells), list(problem.components)
        basis, faces = (
            self.rom.basis(problem, submesh, manifold),
            submesh.sampled_faces(problem.mesh),
        )
        saved = self._saved[faces]
        reused = Reused(problem, submesh, self.lagging)

        def flux_correction(run: Extra, features: Floats) -> Floats:
            assert run.blend.history is not None
            explicit = reused.at(run.blend)
            state, found = explicit.flow.state, np.take(run.fluxes, saved, axis=1)
            reference = state[:, components]
            pressures = run.pressures[:, lagging_places(explicit, submesh, self.lagging)]
            for first in range(0, len(features), LANES):
                rows = np.minimum(first + np.arange(LANES), len(features) - 1)
                state[:, components] = reference + (basis @ features[rows].T).reshape(
                    reference.shape
                )
                blend = run.blend._replace(history=run.blend.history[rows])
                given = problem.boundary.along(blend, submesh.boundary_faces)
                set_boundaries(explicit, given, pressures[rows].T)
                midpoint_change(explicit, 0.0)
                own = found[first : first + LANES]
                own -= mass_fluxes(explicit.scheme.stencil, explicit.flow.flow).T[: len(own)]
            return found

        # With fewer modes than features, not every function of the features is one of the modes.
        readout = np.vstack([manifold.readout, np.eye(basis.shape[1])[-1]]).astype(np.float64)
        by_feature = encoded.decoder_of(
            map(flux_correction, encoded.runs, encoded.features), orth(readout.T, _RANK)
        )
        return faces, (by_feature @ np.linalg.pinv(readout, _RANK)).astype(np.float32)
