"""From the runs to a tuned model, if our steps reproduce them."""

from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from romcore.errors import InputError
from romcore.predict.request import resolve_options
from romcore.reduction.model import Model
from romcore.roms.compressible.augmentation import with_own_schemes
from romcore.roms.compressible.builder import AugmentedBuilder
from romcore.roms.compressible.examples import with_kriging
from romcore.roms.compressible.schedules import schedulable, under_schedules
from romcore.roms.compressible.validation import unseen_runs
from romcore.roms.defect.fit import defect_size, describe, finished, with_samples
from romcore.roms.defect.tuning import Tuner
from romcore.roms.defect.validation import defect_validation
from romcore.roms.interface import Declined, Equations, Fitted
from romcore.train.report.left_out import summarise_checks
from romcore.train.scoring import FAR_WORSE
from romcore.train.training import Training
from romcore.train.tuning import Given, refined, typical
from romcore.train.validation import validated

_POOR = 0.05  # an error beyond which the far slower implicit rule is worth a trial
_WORTH_A_DEFECT = 2.0  # times less error, for giving up schedules and longer runs
_STRAYING = 2.0  # times the autoencoder's error


def fit_compressible(training: Training) -> Fitted | Declined:
    builder = AugmentedBuilder(training)
    found = builder.augmentation
    if found.reason:
        return Declined(found.reason, found.deviation)
    builder.compress()
    model, validation = builder.model("compressible")
    model = replace(model, problem=with_own_schemes(model.problem, training.runs[0]))
    model = with_samples(model, training)
    if found.count:
        model = _steadiest(with_kriging(model, builder), builder)
    tuner = Tuner(model, training)
    model = finished(tuner, _best_options(tuner))
    notes = [f"the manifold also learned from {found.count} extra runs, made by the same equations"]
    notes *= found.count > 0
    constant = model.histories is None and not model.has_defect
    if constant and training.study.manifold.schedules and found.count and schedulable(model):
        model, note = _with_schedules(model, builder)
        notes.append(note)
    equations = _describe(model, found.deviation)
    checks = defect_validation(model, training) or unseen_runs(builder)
    trials = tuner.error.report()
    return Fitted(model, equations, defect_size(model), validation, trials, (*notes,), checks)


def _describe(model: Model, error: float | None) -> Equations:
    if model.has_defect:
        reason = "it then follows the training runs better, or the study asks for one"
        return describe(model, Declined(reason, error))
    ruled_out = ("schedules",) * (not model.schedulable)
    summary = (
        "The model solves the solver's own equations and has no defect. On the whole mesh they "
        f"reproduce a training run to {error:.3%} of its disturbance."
    )
    return Equations(
        summary + " It takes no schedules." * bool(ruled_out), True, error, None, ruled_out
    )


def _with_schedules(model: Model, builder: AugmentedBuilder) -> tuple[Model, str]:
    if not builder.augmenter.budget.affords_schedules:
        return model, (
            "it takes no schedules, because on a mesh so large their runs would take far longer "
            "than the solver's did; set schedules = true under [manifold] to have them"
        )
    training = under_schedules(model, builder)
    if training is None or not isinstance(second := fit_compressible(training), Fitted):
        return model, "it takes no schedules, because our steps diverge under them"
    own, checks, how = validated(second, training)
    card = {"cross_validation": summarise_checks(own, checks, how)}
    own = replace(own, card=card, wording=model.wording, free_stream=model.free_stream)
    note = "schedules are solved on a second manifold, from runs of the same equations"
    return replace(model, for_schedules=own), note


def _best_options(tuner: Tuner) -> Given:
    """The midpoint rule's, unless they do poorly and the implicit rule does better."""
    model, chosen = tuner.model, _midpoint_options(tuner)
    if chosen is None:
        return tuner.implicit(exact=True)
    poor = max(_POOR, FAR_WORSE * _floor(model))
    if "hyper_reduction" in model.defaults or tuner.error(chosen) <= poor:
        return chosen
    chosen = min(chosen, tuner.implicit(exact=True), key=tuner.error)
    if model.scheduled or "defect" in model.defaults:
        return chosen
    learned = tuner.implicit(exact=False) | {"defect": True}
    # A run held back doubles a defect's gap, and a run's own has none.
    between = np.sqrt(tuner.error(learned) * typical(tuner.errors(learned, hold_back=False)))
    return learned if _WORTH_A_DEFECT * between < tuner.error(chosen) else chosen


def _midpoint_options(
    tuner: Tuner, names: tuple[str, ...] = ("substeps", "points")
) -> Given | None:
    """None if the model has no kriging, or the study's options rule it out."""
    # Where all runs start in one state, only damping keeps a solve from straying along the others.
    model, damping = tuner.model, 1e-3 if tuner.model.histories is None else 1e-6
    fixed = {"hyper_reduction": "kriging", "defect": False, "damping": damping} | model.defaults
    first = {"substeps": 1, "points": min(200, len(model.candidates))}
    start = {name: first[name] for name in names}
    with suppress(InputError):
        if resolve_options(model, start | fixed).hyper_reduction == "kriging":
            return tuner.best(fixed, start)
    return None


def _steadiest(models: list[Model], builder: AugmentedBuilder) -> Model:
    """With the parameter penalty, if the rollouts stray and that does clearly better."""

    @cache
    def error(candidate: Model) -> float:
        tuner = Tuner(candidate, builder.training)
        chosen = _midpoint_options(tuner, ("points",))
        return 0.0 if chosen is None else tuner.error(chosen)

    if len(models) == 1 or error(models[0]) <= _STRAYING * _floor(models[0]):
        return models[0]
    return refined(models, error)[0]


def _floor(model: Model) -> float:
    rom = model.regions[0].roms[0]
    exact = np.concatenate(rom.coefficients)
    decoded = rom.autoencoder.decode(np.concatenate(rom.paths))
    return float(np.linalg.norm(decoded - exact) / np.linalg.norm(exact))
