"""A model's predictions against runs that were made after it."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from romcore.design.journal import JUDGED, Comparison, Round
from romcore.errors import InputError, SolveError
from romcore.predict.predictor import Prediction, Predictor
from romcore.predict.request import Query, resolve_options
from romcore.reduction.model import Model
from romcore.roms.table import KINDS, methods_of
from romcore.train.data.dataset import Member
from romcore.train.scoring import Measured, measure
from romcore.train.validation import Check


def largest_bound(prediction: Prediction) -> float:
    return max(prediction.estimate.bounds[name] for name in JUDGED)


def compare(predictor: Predictor, member: Member) -> Iterator[Comparison]:
    """By each method that can serve the run. A failure is wrong by the fields' whole size."""
    model, case, chosen = predictor.model, member.entry.case, ""
    wrong = dict.fromkeys([*model.problem.fields, *JUDGED], 1.0)
    with suppress(InputError):
        chosen = predictor.check(Query(parameters=member.values)).options.method
    if not chosen:
        yield Comparison(case=case, method="", chosen=True, errors=wrong)
    added = (own for kind in model.kinds[1:] for own in KINDS[kind][:1])
    for method in dict.fromkeys([chosen, resolve_options(model, {}).method, *added]):
        names: dict[str, Any] = {"case": case, "method": method, "chosen": method == chosen}
        try:
            prediction = predictor.predict(member.values, options={"method": method})
        except InputError:
            continue
        except SolveError:
            yield Comparison(**names, errors=wrong)
            continue
        found = measure(member.run, prediction)
        errors = dict(zip(model.problem.fields, found.fields.tolist(), strict=True))
        errors["p.differences"] = found.differences["p"]
        yield Comparison(
            **names, residual=prediction.request.kind.residual(prediction), errors=errors
        )


def tested(card: Mapping[str, Any]) -> Iterator[Comparison]:
    """As training scored the test runs."""
    for run in card["runs"] if card["scored_on"] == "test" else ():
        errors = {name: own["mean"] for name, own in run["errors"].get("rom", {}).items()}
        errors |= {name: run["derived"][name]["error"] for name in {*JUDGED} & {*run["derived"]}}
        yield Comparison(
            case=run["case"],
            method=run["method"] or "",
            chosen=True,
            errors=dict.fromkeys(JUDGED, 1.0) | errors,
        )


def earlier_checks(rounds: list[Round], cases: list[str], model: Model) -> Iterator[Check]:
    """The last draft's comparisons, as checks of a model that is trained on the `cases`.

    That it diverged on a run says nothing of this model's errors, and would swell every bound.
    """
    fields, drafts = model.problem.fields, [own for own in rounds if not own.final]
    for before in drafts[-1:] if len(model.regions) == 1 else ():
        absent = tuple(run for run, case in enumerate(cases) if case not in before.trained_on)
        for own in before.comparisons or ():
            is_usable = own.case in cases and own.method in methods_of(model)
            if is_usable and own.errors["U"] < 1 and {*fields} <= {*own.errors}:
                run, errors = cases.index(own.case), np.array([own.errors[n] for n in fields])
                yield Check(
                    own.method, model.history(run), own.residual, Measured(errors), run, absent
                )
