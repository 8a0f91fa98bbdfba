"""Training from end to end."""

import shutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

from romcore.errors import InputError
from romcore.files import atomic_path
from romcore.io.bundle.file import save_bundle
from romcore.io.foam.survey import LEFT_OUT
from romcore.io.inputs.study import Study
from romcore.kernels.blocks import spilling
from romcore.predict.predictor import Predictor
from romcore.predict.request import Query, resolve_options
from romcore.progress import Progress, silent
from romcore.reduction.model import Model
from romcore.roms.interface import Equations, Fitted, Validation
from romcore.roms.table import KINDS, find_kind
from romcore.train.data.dataset import Dataset
from romcore.train.data.discovery import (
    describe_variation,
    unexplained,
)
from romcore.train.needs import Allowance
from romcore.train.ranks import Ranks
from romcore.train.report.assessment import (
    Outcome,
    assess,
    divergence_warnings,
    overall_errors,
    quality_warnings,
    refuse_absurd,
)
from romcore.train.report.left_out import summarise_checks
from romcore.train.report.page import report_page
from romcore.train.report.verdict import verdict_of
from romcore.train.stages import fingerprint, release
from romcore.train.training import Training, prepare
from romcore.train.validation import Check, own_checks, validated


@dataclass(frozen=True)
class Trained:
    model: Model
    digest: str
    report: Path
    reused: list[str]  # stages that an earlier, interrupted training had finished


def train(
    study_path: Path,
    bundle: Path,
    *,
    work: Path | None = None,
    ranks: Ranks | None = None,
    progress: Progress = silent,
    allowance: Allowance | None = None,
    amend: Callable[[Model], dict[str, Any]] = lambda model: {},
) -> Trained | None:
    """Write `bundle` and a report beside it. Ranks other than 0 only help, and get None.

    Finished stages go in `work` and stay there. Without it they go beside the bundle, and are
    removed once it is written. `amend` gives changes to the finished model's card.
    """
    if bundle.is_dir():
        raise InputError(f"{bundle} is a folder; name the bundle file to write")
    ranks, beside = ranks or Ranks(), bundle.with_name(f".{bundle.name}.work")
    work = work or beside
    with spilling(work), ranks.led(work / f"parcels-{fingerprint(bundle.resolve())}") as leads:
        if not leads:
            return None
        training = prepare(study_path, work, ranks, progress, allowance)
        trained = _finish(_fit(training), training, bundle, amend)
    shutil.rmtree(beside, ignore_errors=True)
    return trained


def _finish(
    fitted: Fitted, training: Training, bundle: Path, amend: Callable[[Model], dict[str, Any]]
) -> Trained:
    (model, checks, how), dataset = validated(fitted, training), training.dataset
    refuse_absurd(model, checks)
    equations = _describe(model, fitted.equations)
    predictor = Predictor(replace(model, card={"equations": equations}))
    outcomes = assess(predictor, dataset, training.ranks, training.progress)
    card: dict[str, Any] = _card(model, training.study, dataset, outcomes) | {
        "equations": equations,
        "defect_size": fitted.defect_size,
        "tuning": fitted.trials,
        "cross_validation": summarise_checks(model, checks, how),
        "notes": [
            *dataset.notes,
            *unexplained(model),
            *fitted.notes,
            *_left_out(model, dataset),
            *_probe_doubts(model),
        ],
    }
    card["warnings"] += divergence_warnings(checks)
    card["verdict"] = verdict_of(model, outcomes, card)
    model = replace(model, card=card)
    model = replace(model, card=card | amend(model))
    report = bundle.with_name(f"{bundle.stem}.report.html")
    draw = partial(report_page, model, outcomes, fitted.validation_errors)
    with training.ranks.aside(draw, training.progress) as page:
        digest = save_bundle(model, bundle)
        with atomic_path(report) as unfinished:
            unfinished.write_text(page(), encoding="utf-8")
    return Trained(model, digest, report, list(dict.fromkeys(training.stages.reused)))


def draft(
    study_path: Path, work: Path, earlier: Callable[[Model], Iterable[Check]], progress: Progress
) -> Model:
    """A quick model. Unless its kind has a cheap way to leave runs out, `earlier` checks serve."""

    def checks(model: Model) -> list[Check]:
        return [*own_checks(model, training, [resolve_options(model, {}).method]), *earlier(model)]

    with spilling(work):
        training = prepare(study_path, work, Ranks(), progress)
        fitted = _fit(training, quickly=True)
        validation = fitted.validation or Validation(checks, "")
        return validated(replace(fitted, validation=validation), training)[0]


def _fit(training: Training, *, quickly: bool = False) -> Fitted:
    """By the first kind in the table that can."""
    for kind in map(find_kind, KINDS):
        if isinstance(found := (kind.draft if quickly else kind.fit)(training), Fitted):
            return found
        training.declined = found or training.declined
    raise InputError("no kind of model fits these runs")


def _describe(model: Model, equations: Equations) -> dict[str, Any]:
    return {
        "own": equations.own,
        "defect": model.has_defect,
        "miss": equations.error,
        "reason": equations.reason,
        "rules_out": list(equations.rules_out),
        "summary": equations.summary,
    }


def _left_out(model: Model, dataset: Dataset) -> list[str]:
    """What was read of the case, but has no equation in this model."""
    setup, problem = dataset.members[0].run.setup, model.problem
    notes = [
        f"{own.name} ({own.kind}) {LEFT_OUT}" for own in setup.sources if own not in problem.sources
    ]
    if setup.turbulence and not problem.turbulence:
        notes.append(f"nut is learned from the runs: this model does not solve {setup.turbulence}")
    note = "no equation in this model; carried along with the fields that have one"
    return notes + [f"{', '.join(model.carried)}: {note}"] * bool(model.carried)


def _probe_doubts(model: Model) -> list[str]:
    predictor = Predictor(model)
    request = predictor.check(Query(parameters=model.named(model.interpolant.nodes[0])))
    return predictor.gauges(request).doubts(request)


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
