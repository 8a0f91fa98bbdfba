"""Training from end to end."""

import shutil
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from romcore.bundle.file import save_bundle
from romcore.bundle.model import Model
from romcore.errors import InputError
from romcore.inputs.study import Study, read_study
from romcore.predict.predictor import Predictor
from romcore.progress import Progress, silent
from romcore.snapshots.run import Run
from romcore.train.data.dataset import Dataset, open_dataset, resolve, run_physics, stored_dataset
from romcore.train.data.discovery import (
    describe_variation,
    discover_problem,
    read_states,
    unexplained,
)
from romcore.train.data.outline import middle_run, outline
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
    refuse_absurd,
)
from romcore.train.report.page import write_report
from romcore.train.report.verdict import verdict_of
from romcore.train.routes import (
    Fitted,
    Verdict,
    by_charts,
    by_equations,
    by_span,
    describe,
    gas_verdict,
)
from romcore.train.stages import Stages, files_fingerprint, fingerprint, release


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
    chosen = study.model_dump(include={"times", "carry"}, exclude_defaults=True).items()
    stages = Stages(work / fingerprint(files_fingerprint(paths), runs, study.physics, *chosen))
    if ranks.rank > 0:
        ranks.wait()  # for rank 0 to convert the OpenFOAM cases
    dataset = stored_dataset(open_dataset(study, study_path.parent), stages.folder, progress)
    if ranks.rank == 0:
        ranks.wait()
    fields = run_physics(study.physics, dataset.members[0].run).read_by_fluxes(dataset.fields)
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
    first_try = by_span if dataset.steady else by_equations
    verdict, fitted = (
        first_try(skeleton, builder, dataset) if ranks.rank == 0 else (Verdict(), None)
    )
    ranks.wait()
    if not ranks.total(np.array(fitted is not None)):
        builder.compress()
    if ranks.rank > 0:
        return None

    fitted = fitted or by_charts(skeleton, builder, dataset)
    refuse_absurd(fitted.model)
    if builder.study.physics == "compressible" and not dataset.steady:
        verdict, fitted = gas_verdict(fitted.model, builder), _with_schedules(fitted, builder)
    model, equations = fitted.model, describe(fitted.model, verdict)
    outcomes = assess(Predictor(replace(model, card={"equations": equations})), dataset, progress)
    card: dict[str, Any] = _card(model, builder.study, dataset, outcomes) | {
        "equations": equations,
        "defect_size": verdict.miss if model.has_dynamics or dataset.steady else defect_size(model),
        "tuning": fitted.trials,
        "notes": [*dataset.notes, *unexplained(model), *fitted.notes, *_carried_notes(model)],
    }
    card["verdict"] = verdict_of(model, outcomes, card["warnings"])
    model = replace(model, card=card)
    digest = save_bundle(model, bundle)
    report = bundle.with_name(f"{bundle.stem}.report.html")
    write_report(report, model, outcomes, fitted.validation_errors)
    shutil.rmtree(scratch, ignore_errors=True)
    return Trained(model, digest, report, list(dict.fromkeys(builder.stages.reused)))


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
        second = replace(second, wording=model.wording, free_stream=model.free_stream)
        model = replace(model, for_schedules=second)
        count = len(prepared[0].runs) + prepared[0].exploration.count
        note = f"schedules are solved on a second manifold, from {count} runs of the same equations"
    return replace(fitted, model=model, notes=(*fitted.notes, note))


def _skeleton(builder: ChartBuilder, dataset: Dataset) -> Model:
    """The model without its manifolds."""
    study, problem = builder.study, builder.problem
    forced = forced_cells(problem.mesh, study.sampling.forced)
    check_points(study.sampling, problem.mesh.n_cells, forced)
    model = replace(
        outline(study, dataset, problem),
        state_weights=builder.weights,
        candidates=forced,
        forced=forced,
    )
    middle, halfway = middle_run(model), slice(problem.n_steps // 2, problem.n_steps // 2 + 1)
    state = read_states(problem.physics, builder.runs[middle], problem.stored_fields, halfway)[0]
    weights = row_weights(problem, model.training_blend(middle), state, builder.weights)
    return replace(model, row_weights=weights)


def _carried_notes(model: Model) -> list[str]:
    note = "no equation in this model; carried along with the fields that have one"
    return [f"{', '.join(model.carried)}: {note}"] * bool(model.carried)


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
        "varying": describe_variation(model),
        "aligned_baseline": any(r.alignment and r.alignment.shifts for r in model.regions),
        "scored_on": "test" if dataset.with_role("test") else "train",
        "errors": overall_errors(outcomes),
        "runs": [
            outcome.summary() | {"case": Path(outcome.member.entry.case).name}
            for outcome in outcomes
        ],
        "warnings": [*dataset.warnings, *quality_warnings(outcomes, model)],
    }
