"""What the finished model achieves: the errors that go on its card and in the report."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from romcore.errors import InputError, SolveError
from romcore.predict.estimate import LARGE
from romcore.predict.fields import FieldDecoder
from romcore.predict.predictor import Prediction, Predictor
from romcore.predict.request import Query, check_request, resolve_options
from romcore.progress import Progress, tracked
from romcore.reduction.model import Model
from romcore.roms.table import kind_of
from romcore.train.data.dataset import Dataset, Member
from romcore.train.ranks import Ranks
from romcore.train.scoring import (
    FAR_WORSE,
    Errors,
    force_errors,
    mapping_errors,
    reconstructions,
    relative_errors,
    score,
)
from romcore.train.validation import Check

_SMALL, _ABSURD = 0.05, 0.9


@dataclass(frozen=True)
class Outcome:
    member: Member
    inside: bool  # the trained range and duration
    errors: dict[str, dict[str, Errors]]  # by label and field
    solve_seconds: float | None = None
    estimate: dict[str, float] | None = None
    failure: str | None = None
    derived: dict[str, dict[str, float | None]] = field(default_factory=dict)
    prediction: Prediction | None = None

    def summary(self) -> dict[str, Any]:
        values = self.member.values.items()
        return {
            "case": self.member.entry.case,
            "parameters": {
                name: v if isinstance(v, float) else v.model_dump() for name, v in values
            },
            "inside": self.inside,
            "failure": self.failure,
            "solve_seconds": self.solve_seconds,
            "solver_seconds": self.member.run.setup.wall_seconds,
            "method": self.prediction and self.prediction.method,
            "estimate": self.estimate,
            "bound": self.prediction and self.prediction.error_bound,
            "derived": self.derived,
            "errors": {
                label: {name: errors.summary() for name, errors in fields.items()}
                for label, fields in self.errors.items()
            },
        }


def assess_run(predictor: Predictor, member: Member, ranks: Ranks) -> Outcome:
    """Step 0 is given, not predicted, so it is left out.

    A training run gets the default solve, since `auto` would hand back the run itself.
    """
    model, last = predictor.model, len(member.run.times) - 1
    last = last if kind_of(model).runs_freely(model) else min(last, model.problem.n_steps - 1)
    options = {"method": resolve_options(model, {}).method} if member.entry.role == "train" else {}
    try:
        request = predictor.check(Query(parameters=member.values, steps=last, options=options))
    except InputError as error:
        return Outcome(member, False, {}, failure=str(error))
    first = int(not model.problem.steady)
    steps, inside = range(first, last + 1), request.inside and last < model.problem.n_steps
    trajectories = reconstructions(request, member.run, steps, ranks)
    with suppress(InputError):  # it takes no schedule and no longer run
        query = request.query.model_copy(update={"options": {"method": "interpolation"}})
        baseline = check_request(model, query)
        trajectories["interpolation"] = (
            baseline,
            predictor.solve(baseline).trajectory.latent[first:],
        )
    try:
        prediction = predictor.solve(request)
    except SolveError as error:
        return Outcome(member, inside, score(member.run, steps, trajectories), failure=str(error))
    trajectories["rom"] = (request, prediction.trajectory.latent[first:])
    errors = score(member.run, steps, trajectories) | mapping_errors(model, member.run, steps)
    derived = {"p.differences": float(errors["rom"]["p"].of_differences.mean())}
    decoder, some = FieldDecoder(request), np.array(steps[:: 1 + len(steps) // 16])
    for name in model.carried:
        exact = np.concatenate([member.run.read(name, slice(step, step + 1)) for step in some])
        found = decoder.decode(name, some, prediction.trajectory.latent[some])
        derived[f"{name} (no equation)"] = min(
            float(relative_errors(model.problem.mesh.geometry.volumes, found, exact).mean()), 1e3
        )
    gauges = predictor.gauges(request)
    by_patch = force_errors(member.run, prediction)
    derived |= {
        f"{f.name}.force": by_patch[f.force.patch]
        for f in gauges.forces
        if f.force.patch in by_patch
    }
    both = {
        n: {"error": e, "estimate": prediction.derived_errors.get(n)} for n, e in derived.items()
    }
    seconds = prediction.solve_seconds
    return Outcome(
        member, inside, errors, seconds, prediction.error_estimate, None, both, prediction
    )


def assess(
    predictor: Predictor, dataset: Dataset, ranks: Ranks, progress: Progress
) -> list[Outcome]:
    members = dataset.with_role("test") or dataset.with_role("train")
    return [assess_run(predictor, own, ranks) for own in tracked(members, "Scoring", progress)]


def overall_errors(outcomes: list[Outcome], kind: str = "relative") -> dict[str, dict[str, float]]:
    """By label and field: the mean error of a `kind` over the runs inside the range, if any are.

    If the baseline can predict only some of those, all labels are taken over these.
    """
    sound = [outcome for outcome in outcomes if not outcome.failure]
    chosen = [outcome.errors for outcome in sound if outcome.inside] or [o.errors for o in sound]
    chosen = [errors for errors in chosen if "interpolation" in errors] or chosen
    return {
        label: {
            name: float(
                np.mean([getattr(e[label][name], kind).mean() for e in chosen if label in e])
            )
            for name in fields
        }
        for label, fields in {label: own for e in chosen for label, own in e.items()}.items()
    }


def quality_warnings(outcomes: list[Outcome], model: Model) -> list[str]:
    found = [
        f"the solve fails on {o.member.entry.case}: {o.failure}" for o in outcomes if o.failure
    ]
    overall, own = overall_errors(outcomes), overall_errors(outcomes, "of_disturbance")
    # With no defect an error builds up over the steps, which the floor knows nothing of.
    slack = _SMALL if model.problem.steady or not model.has_defect else 1e-4
    for name, error in overall.get("rom", {}).items():
        floor = overall["autoencoder"][name]
        # A free stream would hide the error in the field itself.
        if own["rom"][name] > FAR_WORSE * own["autoencoder"][name] + slack:
            found.append(
                f"the error in {name} ({error:.3%}) is far above what the autoencoder allows "
                f"({floor:.3%}); add training runs, save steps more often, or raise solve.points"
            )
        elif error > LARGE:
            found.append(f"the error in {name} is {error:.0%}; add training runs or modes")
    return found


def divergence_warnings(checks: list[Check]) -> list[str]:
    failed = Counter(own.method for own in checks if own.diverged and not own.unseen)
    return [
        f"{method} diverges on {count} of the training runs" for method, count in failed.items()
    ]


def refuse_absurd(model: Model, checks: list[Check]) -> None:
    """A model that misses its own training runs by their whole size is of no use to anyone."""
    method = resolve_options(model, {}).method
    seen = (own for own in checks if own.method == method and not (own.unseen or own.diverged))
    errors = [own.measured.fields for own in seen] or [np.zeros(len(model.problem.fields))]
    for name, error in zip(model.problem.fields, np.median(errors, axis=0), strict=True):
        if not error < _ABSURD:
            raise SolveError(
                f"the model misses {name} by {error:.0%} on its own training runs, so no bundle "
                "was written; check with `romserve inspect` that the runs are read rightly, or "
                "save steps more often"
            )
