"""Local ROMs that learn from the extra runs as well."""

from dataclasses import replace

import numpy as np

from romcore.io.inputs.study import Window
from romcore.kernels.arrays import Floats
from romcore.kernels.blocks import blocks
from romcore.parameters.alignment import period
from romcore.parameters.interpolation import Interpolant
from romcore.reduction.manifold.network import Fit
from romcore.reduction.model import LocalRom
from romcore.roms.compressible.augmentation import Augmenter, Extra, lagging_faces, with_own_schemes
from romcore.roms.compressible.coordinates import Coordinates, with_coordinates
from romcore.roms.compressible.flux_correction import Encoded, FluxCorrection
from romcore.roms.defect.builder import LocalRomBuilder, Part
from romcore.train.compression import Basis, projection_errors
from romcore.train.training import Training

_FEW_MODES = 128
_FINE = 1e-3  # of the disturbance: a projection error that a decoder need not get below


class AugmentedBuilder(LocalRomBuilder):
    def __init__(self, training: Training) -> None:
        """Makes the extra runs."""
        super().__init__(training)
        self.augmenter, self.runs = Augmenter(training), training.runs
        self.augmentation = self.augmenter.augment(self.stages, self.ranks, self.progress)
        self.extra_key = self.augmentation.key

    def extra(self, runs: tuple[int, ...], window: Window) -> list[Extra]:
        """The extra runs whose nearest training run is one of `runs`, within the window."""
        plain = Interpolant.plain(self.nodes)
        found = self.augmentation.runs(self.steps(window))
        return [own for own in found if plain.distances(own.blend.point).argmin() in runs]

    def projected(self, runs: tuple[int, ...], window: Window) -> list[Extra]:
        """As `extra`, with their coefficients."""
        basis, extra = self.basis(runs, window), self.extra(runs, window)
        if basis.extra is not None:
            found = np.split(basis.extra, np.cumsum([len(run.steps) for run in extra])[:-1])
        else:
            found = [_projected(run.states, self.training.weights, basis.modes) for run in extra]
        return [replace(run, coefficients=own) for run, own in zip(extra, found, strict=True)]

    def _with_flux_correction(self, rom: LocalRom, extra: list[Extra]) -> LocalRom:
        problem, first = with_own_schemes(self.problem, self.runs[0]), self.runs[0]
        fit = FluxCorrection(Encoded(extra, rom), problem, rom, lagging_faces(problem, first))
        return replace(rom, flux_correction=fit.table(self.ranks, self.progress))

    def extra_states(self, runs: tuple[int, ...], window: Window) -> tuple[Floats, ...]:
        return tuple(run.states for run in self.extra(runs, window) if self.augmentation.learned)

    def usual_settings(self, basis: Basis) -> dict[str, int]:
        usual = super().usual_settings(basis)
        if not self.augmentation.count:
            return usual
        is_rich = self.study.scheduled and basis.modes.shape[-1] > _FEW_MODES
        return usual | self.longer_training() | ({"latent": 27, "width": 256} if is_rich else {})

    def fit(self, part: Part) -> Fit:
        from romcore.reduction.manifold import autoencoder  # torch

        basis, settings = part.basis, autoencoder.Settings.of(part.settings.model_dump())
        if basis.extra is None or self.study.scheduled:
            return super().fit(part)
        features = max(settings.width or 0, _features(basis))
        if known := self._coordinates(part):
            return autoencoder.fit_on_coordinates(*known[:2], settings, features, self.progress)
        return autoencoder.fit_autoencoder(
            basis.coefficients, settings, part.latent, self.progress, basis.extra, None, features
        )

    def finished(self, rom: LocalRom, part: Part) -> LocalRom:
        if known := self._coordinates(part):  # the encoder's last layer whitens the coordinates
            rom.paths[:, 0] = rom.autoencoder.encoder[-1](known.starts)
        if self.runs[0].setup.coupling:
            return self._with_flux_correction(rom, self.projected(part.runs, part.window))
        return rom

    def _coordinates(self, part: Part) -> Coordinates | None:
        """None unless the states' coordinates are known, and the study leaves the choice open."""
        basis, chosen = part.basis, self.study.manifold
        if basis.extra is None or self.study.scheduled or any(map(period, basis.coefficients)):
            return None
        if part.window.latent or chosen.latent or chosen.network != "dense":
            return None
        first, extra = self.steps(part.window).start, self.projected(part.runs, part.window)
        return with_coordinates(basis.coefficients, first, part.interpolant, extra)


def _projected(states: Floats, weights: Floats, modes: Floats) -> Floats:
    parts = blocks(len(modes), states[:, 0].nbytes)
    return np.sum(
        [np.tensordot(states[:, c] * weights[c] ** 2, modes[c], 2) for c in parts], axis=0
    )


def _features(basis: Basis) -> int:
    """As many as the runs need modes, in whole panels of the compiled product, and 256 at most."""
    needed = np.count_nonzero(projection_errors(basis.singular_values, basis.energy) > _FINE)
    return min(256, -(-int(needed) // 16) * 16)
