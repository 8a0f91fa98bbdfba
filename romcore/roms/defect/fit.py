"""From the runs to a tuned model on romserve's own scheme."""

from dataclasses import replace

import numpy as np

from romcore.reduction.model import Model
from romcore.reduction.residuals.collocation import Collocation, training_features
from romcore.reduction.sampling.leverage import draw
from romcore.reduction.sampling.sample import Weighting
from romcore.roms.defect.builder import LocalRomBuilder
from romcore.roms.defect.samples import with_fixed_samples, with_leverage
from romcore.roms.defect.tuning import Tuner
from romcore.roms.defect.validation import defect_validation, with_check_cells
from romcore.roms.interface import Declined, Equations, Fitted
from romcore.train.training import Training
from romcore.train.tuning import Given


def fit_defect(training: Training) -> Fitted:
    builder = LocalRomBuilder(training)
    builder.compress()
    model, validation = builder.model("defect")
    tuner = Tuner(with_samples(model, training), training)
    model = finished(tuner, tuner.implicit(exact=False))
    equations = describe(model, training.declined or Declined("no other kind of model fits"))
    checks = defect_validation(model, training)
    return Fitted(
        model, equations, defect_size(model), validation, tuner.error.report(), (), checks
    )


def with_samples(model: Model, training: Training) -> Model:
    model = with_leverage(model, training.progress)
    return training.carrying(with_fixed_samples(model, training.study.sampling, training.progress))


def finished(tuner: Tuner, options: Given) -> Model:
    return with_check_cells(replace(tuner.model, defaults=tuner.model.defaults | options))


def describe(model: Model, declined: Declined) -> Equations:
    ruled_out = ["schedules"] * (model.histories is None and not model.schedulable)
    summary = f"The model has a defect, learned from the runs, because {declined.reason}."
    if not model.has_defect:
        summary = f"The model solves romserve's own scheme with no defect; {declined.reason}."
        summary += " It takes no schedules." * bool(ruled_out)
    elif model.histories is None:
        ruled_out += ["starting from given fields", "running past the training runs"]
        summary += f" That rules out {', '.join(ruled_out[:-1])} and {ruled_out[-1]}."
    return Equations(summary, False, declined.error, declined.reason, tuple(ruled_out))


def defect_size(model: Model) -> float:
    """Our residual along a decoded training run, over the run's own change in a step."""
    region = model.regions[0]
    rom, start, end = region.spans(model.problem.n_steps - 1)[0]
    run, rankings = len(region.runs) // 2, rom.samples["leverage"]
    sample = Weighting(*draw(rankings[len(rankings) // 2], 400))
    collocation = Collocation(model, rom, rom.autoencoder, sample)
    steps = np.arange(start, end + 1)
    blend = model.training_blend(region.runs[run], steps)
    new, old = collocation.terms(blend, training_features(rom, False, run, steps), 1)
    thetas = model.problem.time_stepping(blend, 1)[1]
    amounts = (1 - thetas) * new - thetas * old
    defect, change = (
        np.linalg.norm(collocation.weigh(blend, a))
        for a in (new[1:] + old[:-1], np.diff(amounts, axis=0))
    )
    return float(defect / (change + 1e-300))
