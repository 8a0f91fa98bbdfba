"""Training from end to end."""

import shutil
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from re import sub
from typing import Any

import numpy as np

from romcore.bundle.file import save_bundle
from romcore.bundle.model import Model
from romcore.errors import InputError
from romcore.inputs.schemas import Force, Quantities
from romcore.inputs.study import Study, read_study
from romcore.parameters.interpolation import Interpolant
from romcore.physics.problem import Problem
from romcore.physics.systems import PHYSICS
from romcore.predict.predictor import Predictor
from romcore.predict.quantities import Gauges
from romcore.progress import Progress, silent
from romcore.snapshots.run import Run
from romcore.train.data.dataset import Dataset, load_dataset, resolve
from romcore.train.data.discovery import describe_variation, discover_problem, read_states
from romcore.train.fit.charts import ChartBuilder
from romcore.train.fit.manoeuvres import manoeuvres, schedulable
from romcore.train.fit.samples import check_points, forced_cells
from romcore.train.fit.weights import row_weights
from romcore.train.ranks import Ranks
from romcore.train.report.assessment import (
    Outcome,
    assess,
    defect_size,
    overall_errors,
    quality_warnings,
)
from romcore.train.report.page import write_report
from romcore.train.routes import Fitted, Verdict, by_charts, by_equations, describe, gas_verdict
from romcore.train.stages import Stages, files_fingerprint, fingerprint, release

SEGMENT = 50


@dataclass(frozen=True)
class Trained:
    model: Model
    digest: str
    report: Path
    reused: list[str]  # stages that an earlier, interrupted training had finished


def prepare(
    study_path: Path, work: Path, ranks: Ranks, progress: Progress
) -> tuple[ChartBuilder, Dataset]:
    """Read and check everything. Stages go in a folder of `work` that is named after the runs."""
    study = read_study(study_path)
    paths = [resolve(study_path.parent, run.case) for run in study.runs]
    runs = [run.model_dump() for run in study.runs]
    stages = Stages(work / fingerprint(files_fingerprint(paths), runs, study.physics))
    if ranks.rank > 0:
        ranks.wait()  # for rank 0 to convert the OpenFOAM cases
    dataset = load_dataset(study, study_path.parent, stages.folder, progress)
    if ranks.rank == 0:
        ranks.wait()
    fields = PHYSICS[study.physics].read_by_fluxes(dataset.fields)
    problem, members = discover_problem(dataset, study, fields), dataset.with_role("train")
    nodes = np.array([member.point for member in members])
    histories = np.array([member.history for member in members]) if study.scheduled else None
    training: list[Run] = [member.run for member in members]
    builder = ChartBuilder(study, problem, training, nodes, histories, stages, ranks, progress)
    return builder, dataset


def train(
    study_path: Path,
    bundle: Path,
    *,
    work: Path | None = None,
    ranks: Ranks | None = None,
    progress: Progress = silent,
) -> Trained | None:
    """Write `bundle` and a report beside it. Ranks other than 0 only help, and get None.

    Finished stages go in `work` and stay there. Without it they go beside the bundle, and are
    removed once it is written.
    """
    if bundle.is_dir():
        raise InputError(f"{bundle} is a folder; name the bundle file to write")
    ranks, scratch = ranks or Ranks(), bundle.with_name(f".{bundle.name}.work")
    builder, dataset = prepare(study_path, work or scratch, ranks, progress)
    skeleton = _skeleton(builder, dataset)
    verdict, fitted = (
        by_equations(skeleton, builder, dataset) if ranks.rank == 0 else (Verdict(), None)
    )
    ranks.wait()
    if not ranks.total(np.array(fitted is not None)):
        builder.compress()
    if ranks.rank > 0:
        return None

    fitted = fitted or by_charts(skeleton, builder, dataset)
    if builder.study.physics == "compressible":
        verdict, fitted = gas_verdict(fitted.model, builder), _with_schedules(fitted, builder)
    model, equations = fitted.model, describe(fitted.model, verdict)
    outcomes = assess(Predictor(replace(model, card={"equations": equations})), dataset, progress)
    card = _card(model, builder.study, dataset, outcomes) | {
        "equations": equations,
        "defect_size": verdict.miss if model.has_dynamics else defect_size(model),
        "tuning": fitted.trials,
        "notes": [*dataset.notes, *fitted.notes],
    }
    model = replace(model, card=card)
    digest = save_bundle(model, bundle)
    report = bundle.with_name(f"{bundle.stem}.report.html")
    write_report(report, model, outcomes, fitted.validation_errors)
    shutil.rmtree(scratch, ignore_errors=True)
    return Trained(model, digest, report, builder.stages.reused)


def _with_schedules(fitted: Fitted, builder: ChartBuilder) -> Fitted:
    model = fitted.model
    wanted = builder.study.manifold.schedules and builder.exploration.count and model.follows_runs
    if not wanted or model.has_defect or not schedulable(model):
        return fitted
    note = "it takes no schedules, because our steps diverge under them"
    if prepared := manoeuvres(model, builder):
        skeleton = _skeleton(*prepared)
        prepared[0].compress()
        second = by_charts(skeleton, *prepared).model
        model = replace(model, for_schedules=second)
        count = len(prepared[0].runs) + prepared[0].exploration.count
        note = f"schedules are solved on a second manifold, from {count} runs of the same equations"
    return replace(fitted, model=model, notes=(*fitted.notes, note))


def _skeleton(builder: ChartBuilder, dataset: Dataset) -> Model:
    """The model without its manifolds. Mistakes in the study show here, before the long stages."""
    study, problem, members = builder.study, builder.problem, dataset.with_role("train")
    forced = forced_cells(problem.mesh, study.sampling.forced)
    check_points(study.sampling, problem.mesh.n_cells, forced)
    quantities = study.quantities or _wall_forces(problem)
    model = Model(
        name=study.name,
        parameters=study.parameters,
        problem=problem,
        interpolant=Interpolant.plain(builder.nodes),
        regions=(),
        state_weights=builder.weights,
        row_weights=np.empty(0),
        candidates=forced,
        forced=forced,
        segment=SEGMENT,
        defaults=_defaults(study),
        quantities=quantities.model_dump(mode="json"),
        scheduled=study.scheduled,
        histories=builder.histories,
    )
    middle = int(model.interpolant.distances(np.median(builder.nodes, axis=0)).argmin())
    blend = model.training_blend(middle)
    for probe in Gauges.place(model, quantities).probes:
        probe.cell(blend)
    halfway = slice(problem.n_steps // 2, problem.n_steps // 2 + 1)
    state = read_states(problem.physics, members[middle].run, problem.stored_fields, halfway)
    return replace(model, row_weights=row_weights(problem, blend, state[0], builder.weights))


def _defaults(study: Study) -> dict[str, Any]:
    given = study.solve.model_dump(exclude_unset=True)
    return {"defect": False} | given if study.solve.hyper_reduction == "kriging" else given


def _wall_forces(problem: Problem) -> Quantities:
    walls = [patch.name for patch in problem.mesh.patches if patch.type == "wall" and patch.size]
    return Quantities(
        forces={sub(r"\W|^(?=\d)", "_", name)[:64]: Force(patch=name) for name in walls[:16]}
    )


def _card(model: Model, study: Study, dataset: Dataset, outcomes: list[Outcome]) -> dict[str, Any]:
    members = dataset.with_role("train")
    setup = members[0].run.setup
    return {
        "provenance": {
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "romserve": release(),
            "solver": setup.solver,
            "training_runs": [Path(member.entry.case).name for member in members],
            "manifold": study.manifold.model_dump(exclude_none=True),
        },
        "varying": describe_variation(
            model.problem, model.interpolant.nodes, scheduled=bool(study.scheduled)
        ),
        "aligned_baseline": any(r.alignment and r.alignment.shifts for r in model.regions),
        "scored_on": "test" if dataset.with_role("test") else "train",
        "errors": overall_errors(outcomes),
        "runs": [
            outcome.summary() | {"case": Path(outcome.member.entry.case).name}
            for outcome in outcomes
        ],
        "warnings": quality_warnings(outcomes, builds_up=not model.has_defect),
    }
