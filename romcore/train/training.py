"""What every kind of model is given to fit: the runs, and the case as a law of the parameters."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from romcore.fv.problem import Problem
from romcore.io.inputs.study import Study, read_study
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats
from romcore.kernels.blocks import scratch
from romcore.parameters.laws import Blend
from romcore.progress import Progress
from romcore.reduction.model import Model
from romcore.roms.interface import Declined
from romcore.roms.table import KINDS, find_kind
from romcore.train.carrying import with_carried
from romcore.train.compression import state_weights
from romcore.train.data.dataset import (
    Dataset,
    Member,
    open_dataset,
    resolve,
    run_physics,
    stored_dataset,
)
from romcore.train.data.discovery import discover_problem, read_states
from romcore.train.data.outline import check_points, forced_cells, middle_run, outline
from romcore.train.data.remeshing import on_one_mesh
from romcore.train.needs import Allowance
from romcore.train.ranks import Ranks
from romcore.train.stages import Stages, files_fingerprint, fingerprint
from romcore.train.weights import row_weights


@dataclass
class Training:
    study: Study
    dataset: Dataset
    problem: Problem  # with the fields that romserve's own fluxes read
    stages: Stages
    ranks: Ranks
    progress: Progress
    declined: Declined | None = None  # by the last kind that was tried

    @cached_property
    def members(self) -> list[Member]:
        """The training runs, with their parameters."""
        return self.dataset.with_role("train")

    @cached_property
    def runs(self) -> list[Run]:
        return [member.run for member in self.members]

    @cached_property
    def nodes(self) -> Floats:
        """(runs, parameters)"""
        return np.array([member.point for member in self.members])

    @cached_property
    def references(self) -> list[Floats]:
        law, count = self.problem.reference, len(self.nodes)
        found = scratch(count, *law.table.shape[1:], dtype=np.float64)
        for state, blend in zip(found, map(Blend, self.nodes, np.eye(count)), strict=True):
            state[:] = law.at(blend)
        return list(found)

    @cached_property
    def weights(self) -> Floats:
        normalisation = self.study.manifold.normalisation
        return state_weights(self.problem, self.runs, self.references, normalisation)

    def outline(self, kind: str) -> Model:
        """A model of the `kind`, without its modes and its weights."""
        companions = (name for name in KINDS if kind in find_kind(name).accompanies)
        return replace(self._outline, kinds=(kind, *companions))

    def skeleton(self, kind: str) -> Model:
        """The outline, with the weights that romserve's own fluxes need."""
        return replace(
            self.outline(kind), state_weights=self.weights, row_weights=self._row_weights
        )

    @cached_property
    def _outline(self) -> Model:
        study, problem = self.study, self.problem
        forced = forced_cells(problem.mesh, study.sampling.forced)
        check_points(study.sampling, problem.mesh.n_cells, forced)
        unread = scratch(problem.mesh.n_cells, problem.physics.width(["U"]))
        found = outline(study, self.dataset, problem)
        return replace(found, row_weights=unread, candidates=forced, forced=forced)

    @cached_property
    def _row_weights(self) -> Floats:
        problem, middle = self.problem, middle_run(self._outline)
        halfway = slice(problem.n_steps // 2, problem.n_steps // 2 + 1)
        state = read_states(problem.physics, self.runs[middle], problem.stored_fields, halfway)[0]
        return row_weights(problem, self._outline.training_blend(middle), state, self.weights)

    def without(self, runs: Collection[int]) -> "Training":
        """The same study with fewer training runs."""
        members = [own for run, own in enumerate(self.members) if run not in runs]
        study = self.study.model_copy(update={"runs": tuple(own.entry for own in members)})
        dataset = replace(self.dataset, members=members)
        problem = discover_problem(dataset, study, self.problem.stored_fields)
        stages = Stages(self.stages.folder / f"without-{fingerprint(sorted(runs))}")
        return Training(study, dataset, problem, stages, self.ranks, self.progress)

    def hurried(self) -> "Training":
        """With a short training of the network, and few extra runs."""
        given = self.study.manifold
        most = {"iterations": 1000, "extra_runs": 16}
        quick = {
            n: own if getattr(given, n) is None else min(own, getattr(given, n))
            for n, own in most.items()
        }
        manifold = given.model_copy(update=quick | {"schedules": False})
        return replace(self, study=self.study.model_copy(update={"manifold": manifold}))

    def carrying(self, model: Model) -> Model:
        return with_carried(model, self.dataset, self.study.carry, self.progress)


def prepare(
    study_path: Path,
    work: Path,
    ranks: Ranks,
    progress: Progress,
    allowance: Allowance | None = None,
) -> Training:
    """Read and check everything. Stages go in a folder of `work` that is named after the runs."""
    study = read_study(study_path)
    paths = [resolve(study_path.parent, run.case) for run in study.runs]
    runs = [run.model_dump() for run in study.runs]
    chosen = study.model_dump(include={"times", "carry"}, exclude_defaults=True).items()
    stages = Stages(work / fingerprint(files_fingerprint(paths), runs, study.physics, *chosen))
    dataset = open_dataset(study, study_path.parent)
    (allowance or Allowance()).check(study, dataset, stages.folder, ranks.size)
    dataset = stored_dataset(dataset, stages.folder, ranks, progress)
    dataset = on_one_mesh(dataset, stages.folder, progress)
    fields = run_physics(study.physics, dataset.members[0].run).read_by_fluxes(dataset.fields)
    problem = discover_problem(dataset, study, fields)
    return Training(study, dataset, problem, stages, ranks, progress)
