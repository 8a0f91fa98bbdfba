"""Building the local ROMs: the modes of each, and then its autoencoder."""

from dataclasses import replace
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np

from romcore.errors import InputError
from romcore.io.inputs.study import Manifold, Window
from romcore.kernels.arrays import Floats
from romcore.parameters.interpolation import Interpolant, fit_interpolant
from romcore.reduction.manifold.network import Fit
from romcore.reduction.model import LocalRom, Model, Region
from romcore.roms.defect.blended import blended_trajectories
from romcore.train.compression import (
    Basis,
    Snapshots,
    change_of_basis,
)
from romcore.train.data.outline import check_quantities
from romcore.train.stages import fingerprint
from romcore.train.training import Training


class Part(NamedTuple):
    """One window of time in one region of the parameters."""

    runs: tuple[int, ...]
    window: Window
    basis: Basis
    interpolant: Interpolant
    settings: Manifold
    latent: int


class LocalRomBuilder:
    def __init__(self, training: Training) -> None:
        self.training, self.study, self.problem = training, training.study, training.problem
        self.stages, self.ranks, self.progress = training.stages, training.ranks, training.progress
        self.nodes, self.extra_key = training.nodes, fingerprint([])

    def extra_states(self, runs: tuple[int, ...], window: Window) -> tuple[Floats, ...]:
        """More for the modes to hold, each (states, cells, components)."""
        return ()

    def usual_settings(self, basis: Basis) -> dict[str, int]:
        if not self.study.scheduled:
            return {"latent": 3 + self.nodes.shape[1], "width": 64}
        return {"latent": 14, "width": 128} | self.longer_training()

    def longer_training(self) -> dict[str, int]:
        return {"iterations": 8000} if self.study.manifold.schedule == "soap" else {}

    def fit(self, part: Part) -> Fit:
        from romcore.reduction.manifold.autoencoder import Settings, fit_autoencoder  # torch

        data, settings = part.basis.coefficients, part.settings
        if settings.blend and not self.study.scheduled:
            data = np.concatenate(
                [data, blended_trajectories(data, part.interpolant, settings.seed)]
            )
        own = Settings.of(settings.model_dump())
        return fit_autoencoder(data, own, part.latent, self.progress, part.basis.extra)

    def finished(self, rom: LocalRom, part: Part) -> LocalRom:
        return rom

    def steps(self, window: Window) -> range:
        return range(self._step(window.span[0]), self._step(window.span[1]) + 1)

    @cached_property
    def takeovers(self) -> list[int]:
        steps = [self._step(fraction) for fraction in self.study.switches()]
        if np.diff([*steps, self.problem.n_steps - 1]).min() < 2:
            raise InputError(
                f"the windows switch at steps {steps[1:]} of {self.problem.n_steps - 1}, which "
                "leaves one of them under two steps; use fewer windows"
            )
        return steps

    def _step(self, fraction: float) -> int:
        return max(self.problem.first_step, round(fraction * (self.problem.n_steps - 1)))

    def _key(self, runs: tuple[int, ...], window: Window) -> str:
        settings = self.study.manifold.model_dump(include={"tolerance", "normalisation", "seed"})
        modes, extra = window.modes or self.study.manifold.modes, self.extra_key
        return fingerprint(runs, window.span, modes, settings, extra)

    def compress(self) -> None:
        """Store the basis of every local ROM that has none yet."""
        assert self.takeovers  # refuses windows that are too short, before the work
        for region, window in product(self.study.regions, self.study.windows):
            key = self._key(runs := self.study.region_runs(region), window)
            self.stages.run("rsvd", key, Basis, partial(self._compress, runs, window))

    def _compress(self, runs: tuple[int, ...], window: Window) -> Basis:
        training, settings = self.training, self.study.manifold
        own = [training.runs[run] for run in runs], [training.references[run] for run in runs]
        extra = self.extra_states(runs, window)
        return Snapshots(self.problem, *own, training.weights, self.steps(window), extra).compress(
            window.modes or settings.modes,
            settings.tolerance,
            settings.seed,
            self.ranks,
            self.progress,
        )

    def basis(self, runs: tuple[int, ...], window: Window) -> Basis:
        return self.stages.load("rsvd", self._key(runs, window), Basis)

    def _region(self, runs: tuple[int, ...], histories: list[Floats]) -> Region:
        windows, given = self.study.windows, self.study.manifold.model_dump(exclude_none=True)
        bases = [self.basis(runs, window) for window in windows]
        settings = Manifold.model_validate(self.usual_settings(bases[0]) | given)
        interpolant = self._interpolant(runs, bases)
        roms: list[LocalRom] = []
        for window, basis, takes_over in zip(windows, bases, self.takeovers, strict=True):
            latent = min(window.latent or settings.latent or 1, basis.modes.shape[-1])
            key = fingerprint(self._key(runs, window), settings.model_dump(), latent)
            part = Part(runs, window, basis, interpolant, settings, latent)
            found = self.stages.run("autoencoder", key, Fit, partial(self.fit, part))
            histories.append(found.validation_errors)
            weights = self.training.weights
            rom = LocalRom(
                first=self._step(window.span[0]),
                takes_over=takes_over,
                modes=basis.modes,
                singular_values=basis.singular_values,
                energy=basis.energy,
                coefficients=basis.coefficients,
                autoencoder=found.autoencoder,
                paths=np.array([found.autoencoder.encode(run) for run in basis.coefficients]),
                change_of_basis=change_of_basis(roms[-1].modes, basis.modes, weights)
                if roms
                else None,
            )
            roms.append(self.finished(rom, part))
        return Region(runs, interpolant, tuple(roms))

    def _interpolant(self, runs: tuple[int, ...], bases: list[Basis]) -> Interpolant:
        if self.study.scheduled:
            return Interpolant.plain(self.nodes, regression=True)
        joined = np.hstack([basis.coefficients.reshape(len(runs), -1) for basis in bases])
        found = fit_interpolant(self.nodes[list(runs)], joined)
        # Another region's runs must fit the same coordinates.
        warps = np.where((self.nodes > 0).all(axis=0), found.warps, "linear")
        return replace(found, warps=tuple(warps.tolist()))

    def model(self, kind: str) -> tuple[Model, list[Floats]]:
        """With its manifolds but no samples, and each autoencoder's validation errors."""
        skeleton = self.training.skeleton(kind)
        check_quantities(skeleton)
        histories: list[Floats] = []
        regions = tuple(
            self._region(self.study.region_runs(r), histories) for r in self.study.regions
        )
        largest = max(regions, key=lambda region: len(region.runs))
        interpolant = replace(largest.interpolant, nodes=self.nodes)
        return replace(skeleton, regions=regions, interpolant=interpolant), histories
