"""Building the local manifolds: modes on all ranks, then an autoencoder for each on rank 0."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from romcore.bundle.model import Chart, Region
from romcore.errors import InputError
from romcore.inputs.study import Manifold, Study, Window
from romcore.kernels.arrays import Floats
from romcore.parameters.interpolation import Interpolant, fit_interpolant
from romcore.parameters.laws import Blend
from romcore.physics.problem import Problem
from romcore.progress import Progress
from romcore.snapshots.run import Run
from romcore.train.fit.alignment import period
from romcore.train.fit.compression import (
    Basis,
    Snapshots,
    change_of_basis,
    projection_errors,
    state_weights,
)
from romcore.train.fit.coordinates import Charted, charted_states
from romcore.train.fit.exploration import (
    Exploration,
    Explorer,
    Extra,
    lagging_faces,
    with_own_schemes,
)
from romcore.train.fit.remainders import Encoded, fit_remainders
from romcore.train.ranks import Ranks
from romcore.train.stages import Stages, fingerprint

_SCHEDULED, _EXPLORED = {"latent": 14, "width": 128}, {"latent": 27, "width": 256}
_FEW_MODES = 128
_FINE = 1e-3  # of the disturbance: a projection error that a decoder need not get below


@dataclass
class ChartBuilder:
    study: Study
    problem: Problem
    runs: list[Run]
    nodes: Floats  # (runs, parameters)
    histories: Floats | None  # (runs, steps, parameters), with schedules
    stages: Stages
    ranks: Ranks
    progress: Progress

    @cached_property
    def references(self) -> list[Floats]:
        blends = map(Blend, self.nodes, np.eye(len(self.nodes)))
        return [self.problem.reference.at(blend) for blend in blends]

    @cached_property
    def weights(self) -> Floats:
        normalisation = self.study.manifold.normalisation
        return state_weights(self.problem, self.runs, self.references, normalisation)

    @cached_property
    def exploration(self) -> Exploration:
        return self.explorer.explore(self.stages, self.ranks, self.progress)

    @cached_property
    def explorer(self) -> Explorer:
        constant = np.repeat(self.nodes[:, None], self.problem.n_steps, axis=1)
        histories = constant if self.histories is None else self.histories
        return Explorer(self.study, self.problem, self.runs, histories, self.weights)

    def extra(self, runs: tuple[int, ...], window: Window) -> list[Extra]:
        """The extra runs whose nearest training run is one of `runs`, within the window."""
        plain = Interpolant.plain(self.nodes)
        found = self.exploration.runs(self._steps(window))
        return [own for own in found if plain.distances(own.blend.point).argmin() in runs]

    def projected(self, runs: tuple[int, ...], window: Window) -> list[Extra]:
        """As `extra`, with their coefficients."""
        basis, extra = self.basis(runs, window), self.extra(runs, window)
        if basis.extra is not None:
            found = np.split(basis.extra, np.cumsum([len(run.steps) for run in extra])[:-1])
        else:
            found = [np.tensordot(run.states * self.weights**2, basis.modes, 2) for run in extra]
        return [replace(run, coefficients=own) for run, own in zip(extra, found, strict=True)]

    def _with_remainders(self, chart: Chart, extra: list[Extra]) -> Chart:
        problem, first = with_own_schemes(self.problem, self.runs[0]), self.runs[0]
        found = fit_remainders(Encoded(extra, chart), problem, chart, lagging_faces(problem, first))
        return replace(chart, remainders=found)

    def _steps(self, window: Window) -> range:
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
        modes, extra = window.modes or self.study.manifold.modes, self.exploration.key
        return fingerprint(runs, window.span, modes, settings, extra)

    def compress(self) -> None:
        """Store the basis of every chart that has none yet. Every rank must call this."""
        assert self.takeovers  # refuses windows that are too short, before the work
        for region in self.study.regions:
            runs = self.study.region_runs(region)
            for window in self.study.windows:
                key = self._key(runs, window)
                missing = self.ranks.total(np.array(not self.stages.path("rsvd", key).exists()))
                if missing:
                    self._store(key, self._compress(runs, window))
                else:
                    self.stages.reused.append("rsvd")

    def _compress(self, runs: tuple[int, ...], window: Window) -> Basis:
        steps, learned = self._steps(window), self.exploration.learned
        own = [self.runs[run] for run in runs], [self.references[run] for run in runs]
        settings = self.study.manifold
        extra = tuple(run.states for run in self.extra(runs, window) if learned)
        return Snapshots(self.problem, *own, self.weights, steps, extra).compress(
            window.modes or settings.modes,
            settings.tolerance,
            settings.seed,
            self.ranks,
            self.progress,
        )

    def _store(self, key: str, own: Basis) -> None:
        """The ranks' rows meet through files, so that none is sent as one huge message."""
        if self.ranks.rank > 0:
            self.stages.save(f"rank{self.ranks.rank}", key, own)
        self.ranks.wait()
        if self.ranks.rank == 0:
            others = [f"rank{rank}" for rank in range(1, self.ranks.size)]
            if others:
                rows = [own.modes, *(self.stages.load(name, key, Basis).modes for name in others)]
                own = replace(own, modes=np.concatenate(rows))
            self.stages.save("rsvd", key, own)
            for name in others:
                self.stages.path(name, key).unlink()

    def basis(self, runs: tuple[int, ...], window: Window) -> Basis:
        return self.stages.load("rsvd", self._key(runs, window), Basis)

    def regions(self) -> tuple[tuple[Region, ...], Interpolant, list[Floats]]:
        """The regions, an interpolant over all runs, and each autoencoder's validation errors."""
        histories: list[Floats] = []
        regions = tuple(
            self._region(self.study.region_runs(r), histories) for r in self.study.regions
        )
        largest = max(regions, key=lambda region: len(region.runs))
        return regions, replace(largest.interpolant, nodes=self.nodes), histories

    def _region(self, runs: tuple[int, ...], histories: list[Floats]) -> Region:
        from romcore.train.fit.autoencoder import (  # torch
            Fit,
            blended_trajectories,
            fit_autoencoder,
            fit_charted,
        )

        settings, windows = self.study.manifold, self.study.windows
        bases = [self.basis(runs, window) for window in windows]
        joined = np.hstack([basis.coefficients.reshape(len(runs), -1) for basis in bases])
        if self.study.scheduled:
            interpolant = Interpolant.plain(self.nodes, regression=True)
            is_rich = self.exploration.count and bases[0].modes.shape[-1] > _FEW_MODES
            defaults = _EXPLORED if is_rich else _SCHEDULED
            defaults = defaults | ({"iterations": 8000} if settings.schedule == "soap" else {})
        else:
            interpolant = fit_interpolant(self.nodes[list(runs)], joined)
            defaults = {"latent": 3 + self.nodes.shape[1], "width": 64}
            if self.exploration.count and settings.schedule == "soap":
                defaults["iterations"] = 8000
        settings = Manifold.model_validate(defaults | settings.model_dump(exclude_none=True))
        if (self.nodes <= 0).any():  # another region's runs must fit the same coordinates
            warps = np.where((self.nodes > 0).all(axis=0), interpolant.warps, "linear")
            interpolant = replace(interpolant, warps=tuple(warps.tolist()))

        def fit(basis: Basis, latent: int, charted: Charted | None) -> Fit:
            data = basis.coefficients
            if basis.extra is None or self.study.scheduled:
                if settings.blend and not self.study.scheduled:
                    more = blended_trajectories(data, interpolant, settings.seed)
                    data = np.concatenate([data, more])
                return fit_autoencoder(data, settings, latent, self.progress, basis.extra)
            features = max(settings.width or 0, _features(basis))
            if charted:
                return fit_charted(*charted[:2], settings, features, self.progress)
            return fit_autoencoder(
                data, settings, latent, self.progress, basis.extra, None, features
            )

        charts: list[Chart] = []
        for window, basis, takes_over in zip(windows, bases, self.takeovers, strict=True):
            latent = min(window.latent or settings.latent or 1, basis.modes.shape[-1])
            key = fingerprint(self._key(runs, window), settings.model_dump(), latent)
            charted = self._charted(runs, window, interpolant)
            found = self.stages.run("autoencoder", key, Fit, partial(fit, basis, latent, charted))
            paths = np.array([found.autoencoder.encode(run) for run in basis.coefficients])
            if charted:  # the encoder's last layer whitens the coordinates
                paths[:, 0] = found.autoencoder.encoder[-1](charted.starts)
            histories.append(found.validation_errors)
            change = (
                change_of_basis(charts[-1].modes, basis.modes, self.weights) if charts else None
            )
            charts.append(
                Chart(
                    first=self._step(window.span[0]),
                    takes_over=takes_over,
                    modes=basis.modes,
                    singular_values=basis.singular_values,
                    energy=basis.energy,
                    coefficients=basis.coefficients,
                    autoencoder=found.autoencoder,
                    paths=paths,
                    change_of_basis=change,
                )
            )
            if self.exploration.batches and self.runs[0].setup.coupling:
                charts[-1] = self._with_remainders(charts[-1], self.projected(runs, window))
        return Region(runs, interpolant, tuple(charts))

    def _charted(
        self, runs: tuple[int, ...], window: Window, interpolant: Interpolant
    ) -> Charted | None:
        """None unless the states' coordinates are known, and the study leaves the choice open."""
        basis, chosen = self.basis(runs, window), self.study.manifold
        if basis.extra is None or self.study.scheduled or any(map(period, basis.coefficients)):
            return None
        if window.latent or chosen.latent or chosen.network != "dense":
            return None
        first, extra = self._steps(window).start, self.projected(runs, window)
        return charted_states(basis.coefficients, first, interpolant, extra)


def _features(basis: Basis) -> int:
    """As many as the runs need modes, in whole panels of the compiled product, and 256 at most."""
    needed = np.count_nonzero(projection_errors(basis.singular_values, basis.energy) > _FINE)
    return min(256, -(-int(needed) // 16) * 16)
