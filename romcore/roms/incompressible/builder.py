"""From the runs to a linear model of their equations, and its extra runs."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from romcore.fv.problem import Problem
from romcore.io.inputs.study import Study
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats
from romcore.kernels.blocks import blocks
from romcore.parameters.interpolation import fit_interpolant, fit_regression
from romcore.progress import Progress, tracked
from romcore.reduction.manifold.network import linear_autoencoder
from romcore.reduction.model import FaceModes, LocalRom, Model, Region
from romcore.reduction.sampling.sample import Sample
from romcore.resources import release_memory
from romcore.roms.incompressible.examples import RateExamples, Scatter, Track
from romcore.roms.incompressible.inputs import find_inputs
from romcore.roms.incompressible.linear_part import linearised
from romcore.roms.incompressible.modes import Compressor, FlowModes
from romcore.roms.incompressible.operators import Dynamics
from romcore.roms.incompressible.rollouts import (
    HELD_OUT,
    ExtraRuns,
    extra_runs,
    replayed,
    short_rollout_error,
    substep_choices,
)
from romcore.roms.incompressible.saved_steps import SavedSteps
from romcore.roms.incompressible.scales import Scales
from romcore.roms.incompressible.whole_mesh import WholeMesh
from romcore.train.data.remeshing import as_solved
from romcore.train.data.rest import at_rest
from romcore.train.data.scope import boundary_parameters
from romcore.train.ranks import Ranks
from romcore.train.stages import Stages, fingerprint
from romcore.train.tuning import refined

EXTRA_RUNS = 80
_AROUND_RUNS, AROUND_MANIFOLD = Scatter(0.15, 0.08, 0.2), Scatter(0.02, 0.0, 0.06)
_LEAST_SPREAD = 0.01  # see `_fit_linear`


@dataclass(frozen=True)
class Linear:
    dynamics: Dynamics
    ranking: Sample
    substeps: int
    deviation: float | None  # of the runs' change; None if the solve diverges
    error: float | None = None  # along whole runs; likewise
    least: float = 0.0  # as in `Scatter`


@dataclass
class DynamicsBuilder:
    study: Study
    skeleton: Model
    problem: Problem  # with every field of the runs
    runs: list[Run]
    stages: Stages
    ranks: Ranks
    progress: Progress
    most: int  # modes, unless the study gives their number
    like: Linear | None = None  # whose choices it takes over untested

    @cached_property
    def _resting(self) -> Problem:
        return at_rest(self.skeleton, self.problem, self.runs)

    @cached_property
    def _scales(self) -> Scales:
        model = replace(self.skeleton, problem=self._resting)
        return Scales(model, self.runs, self.ranks, self.progress)

    @cached_property
    def _bare(self) -> Model:
        """The model before its modes."""
        problem, skeleton = self._resting, self.skeleton
        nodes = skeleton.interpolant.nodes
        nodes = nodes if skeleton.histories is None else np.concatenate(skeleton.histories)
        free = {*skeleton.scheduled, *boundary_parameters(problem, skeleton.parameters, nodes)}
        return replace(
            skeleton,
            problem=problem,
            state_weights=self._scales.weights,
            scheduled=tuple(name for name in skeleton.parameters if name in free),
            defaults={"hyper_reduction": "kriging", "damping": 1e-6, "tolerance": 1.0}
            | ({"method": "linear-lspg"} if problem.turbulence else {})
            | skeleton.defaults
            | {"defect": False},
        )

    def eddy_miss(self) -> float:
        """As `SavedSteps` has it, early in a run."""
        run = as_solved(self.runs)[0]
        saved = SavedSteps(self._resting, self.runs[run], self.skeleton.training_blend(run))
        return saved.eddy_miss(1 + self.problem.n_steps // 20)

    def key(self, *more: object) -> str:
        return fingerprint(
            self.study.manifold.model_dump(include={"modes", "tolerance", "seed"}),
            self.problem.stored_fields,
            self.most,
            *more,
        )

    @cached_property
    def _modes(self) -> FlowModes:
        def compress(folder: Path) -> FlowModes:
            inputs = find_inputs(self._bare, self._scales, self.runs, self.ranks, self.progress)
            release_memory()
            return Compressor(
                self._bare,
                self.runs,
                inputs,
                self.study.manifold,
                self.most,
                self._scales.sketch(),
                folder,
                self.ranks,
                self.progress,
            ).compress()

        self.stages.folder.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(".partial", ".blocks-", self.stages.folder.resolve()) as folder:
            return self.stages.run("modes", self.key(), FlowModes, partial(compress, Path(folder)))

    @cached_property
    def _rom(self) -> LocalRom:
        """With the modes, but nothing yet that follows from the equations."""
        modes, first, nothing = self._modes, self.problem.first_step, np.empty(0)
        space = linear_autoencoder(modes.cells.shape[-1], float(np.abs(modes.coefficients).max()))
        rates = np.empty((0, modes.cells.shape[-1] - len(modes.places)))
        return LocalRom(
            first=first,
            takes_over=first,
            modes=modes.cells,
            singular_values=modes.singular_values,
            energy=modes.energy,
            coefficients=modes.coefficients,
            autoencoder=space,
            paths=modes.coefficients,
            change_of_basis=None,
            operators=Dynamics(modes.places, modes.scaling, nothing, rates, nothing),
            faces=FaceModes(modes.given, modes.flux, modes.strengths),
            pressures=modes.pressures,
        )

    @cached_property
    def whole(self) -> WholeMesh:
        return WholeMesh(self._bare, self._rom, self.ranks, self.progress)

    def model_with(self, rom: LocalRom, substeps: int) -> Model:
        model, nodes = self._bare, self._bare.interpolant.nodes
        # It blends the first state, and the case's own values.
        fit = fit_interpolant if model.histories is None else fit_regression
        interpolant = fit(nodes, rom.coefficients[:, 0])
        points = len(rom.operators.estimator(linear=True).cells)
        return replace(
            model,
            interpolant=interpolant,
            regions=(Region(tuple(range(len(nodes))), interpolant, (rom,)),),
            candidates=np.union1d(rom.samples["leverage"][0].cells, model.forced),
            linear_defaults={"hyper_reduction": "kriging", "points": points, "substeps": substeps},
        )

    def _with(self, dynamics: Dynamics, ranking: Sample) -> LocalRom:
        return replace(self._rom, operators=dynamics, samples={"leverage": (ranking,)})

    def tracks(self) -> list[Track]:
        runs = enumerate(self._rom.coefficients)
        return [
            Track(self._bare.training_blend(run), states, np.ones(len(states)))
            for run, states in runs
        ]

    @cached_property
    def linear(self) -> Linear:
        return self.stages.run("linear", self.key(), Linear, self._fit_linear)

    def _fit_linear(self) -> Linear:
        """The estimate's slopes along the weakest modes may be noise, and then the solve diverges.

        Examples that stray further along those modes cure that. A changing shape always makes such
        noise, since no trend predicts its effect.
        """
        dynamics = linearised(self._bare, self._rom, self.whole, self._stiffness())
        ranking = self.whole.ranking()
        if self.problem.turbulence:  # far from the runs, the exponentials drown all other examples
            return self._sampled(
                replace(dynamics, order=2),
                ranking,
                AROUND_MANIFOLD,
                _LEAST_SPREAD,
            )
        if self.like:
            return self._sampled(dynamics, ranking, _AROUND_RUNS, self.like.least)
        close = None if self.whole.moves else self._sampled(dynamics, ranking, _AROUND_RUNS, 0.0)
        if close and close.error is not None:
            return close
        wide = self._sampled(dynamics, ranking, _AROUND_RUNS, _LEAST_SPREAD)
        return close if close and wide.error is None else wide

    def _stiffness(self) -> Floats:
        """(runs, steps): how much each state counts in the one at which the linear part is taken.

        A stage is stable if that part holds too much diffusion, and not if it holds too little.
        """
        shape, volumes = self._rom.coefficients.shape[:2], self.problem.mesh.geometry.volumes
        if not self.problem.turbulence:
            return np.ones(shape)
        steps, parts = (
            slice(self._rom.first, self.problem.n_steps),
            blocks(len(volumes), 8 * shape[1]),
        )
        means = [
            sum(run.read("nut", steps, own) @ volumes[own] for own in parts) for run in self.runs
        ]
        return np.square(np.array(means)) + 1e-300

    def _sampled(
        self, dynamics: Dynamics, ranking: Sample, scatter: Scatter, least: float
    ) -> Linear:
        model, rom, seed = self._bare, self._with(dynamics, ranking), self.study.manifold.seed
        scatter = scatter._replace(least=least)
        examples = RateExamples(model, rom, self.whole, self.tracks(), scatter, seed)
        dynamics = replace(dynamics, estimators=(examples.fit(),))
        if self.like:
            return replace(self.like, dynamics=dynamics, ranking=ranking)
        rom, options = self._with(dynamics, ranking), {"method": "linear-lspg"}
        substeps, short = refined(
            tracked(substep_choices(model), "Testing the equations", self.progress),
            lambda count: short_rollout_error(self.model_with(rom, count), options),
        )
        whole = np.inf
        if short < np.inf:
            substeps, whole = replayed(partial(self.model_with, rom), substeps, options)
        finite = (error if error < np.inf else None for error in (short, whole))
        return Linear(dynamics, ranking, substeps, next(finite), next(finite), least)

    @cached_property
    def linear_model(self) -> Model:
        linear = self.linear
        return self.model_with(self._with(linear.dynamics, linear.ranking), linear.substeps)

    @cached_property
    def extra(self) -> ExtraRuns:
        settings = self.study.manifold
        count = HELD_OUT + (EXTRA_RUNS if settings.extra_runs is None else settings.extra_runs)

        def make() -> ExtraRuns:
            return extra_runs(self.linear_model, count, settings.seed, self.ranks, self.progress)

        return self.stages.run("extra", self.key(count), ExtraRuns, make)
