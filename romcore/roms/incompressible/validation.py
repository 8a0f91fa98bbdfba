"""Leaving runs out of the modes, the sample and the corrections, which are all fitted anew.

The autoencoder is too costly for that. So `nm-lspg` gets its own error on a run, and what the
run's absence adds to that of the linear solve.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from romcore.errors import SolveError
from romcore.predict.predictor import Predictor
from romcore.reduction.model import Calibration, Model
from romcore.roms.incompressible.builder import DynamicsBuilder, Linear
from romcore.roms.incompressible.pressure import fit_correction, with_correction
from romcore.roms.incompressible.rollouts import ExtraRuns
from romcore.train.data.discovery import discover_problem
from romcore.train.scoring import Measured
from romcore.train.training import Training
from romcore.train.validation import Check, accompanied, fold_checks, folds, own_checks

SUMMARY = (
    "The modes, the sample and all corrections were fitted anew without them. The autoencoder was "
    "not: nm-lspg has its own error on the run, and what the run's absence adds for linear-lspg."
)
_CHECK_CELLS = 6  # for each mode, over the number of a cell's equations


def with_check_cells(model: Model) -> Model:
    """Enough for a least-squares fit to leave a residual, and outside the sample if they can be."""
    [region] = model.regions
    ranked, dynamics = region.roms[0].samples["leverage"][0].cells, region.roms[0].operators
    sampled = np.isin(ranked, dynamics.estimators[-1].cells[: model.defaults["points"]])
    count = _CHECK_CELLS * dynamics.n_modes // len(model.problem.solved)
    cells = np.append(ranked[~sampled], ranked[sampled])[:count]
    return replace(model, regions=(replace(region, calibration=Calibration(cells)),))


def dynamics_checks(
    linear: Linear, extra: ExtraRuns, training: Training, model: Model
) -> Iterator[Check]:
    own = list(own_checks(model, training, ["nm-lspg", "linear-lspg"]))
    yield from own
    by_run = {(found.method, found.run): found for found in own}
    methods = ["linear-lspg", "corrected-lspg"]
    for found in fold_checks(
        training, folds(model), lambda fewer: _refit(linear, extra, model, fewer), methods
    ):
        yield found
        if found.method == "linear-lspg":
            yield _carried_over(
                found, by_run["linear-lspg", found.run], by_run["nm-lspg", found.run]
            )


def _refit(linear: Linear, extra: ExtraRuns, model: Model, fewer: Training) -> Model:
    """The linear model, with the number of modes and the options that tuning chose."""
    problem = discover_problem(fewer.dataset, fewer.study, model.problem.stored_fields, exact=True)
    dynamics = model.regions[0].roms[0].operators
    settings = fewer.study.manifold.model_copy(update={"modes": dynamics.n_modes})
    found = DynamicsBuilder(
        fewer.study.model_copy(update={"manifold": settings}),
        fewer.outline("incompressible"),
        problem,
        fewer.runs,
        fewer.stages,
        fewer.ranks,
        fewer.progress,
        dynamics.n_modes,
        like=linear,
    ).linear_model
    points = min(own.linear_defaults["points"] for own in (found, model))
    found = replace(
        found,
        defaults=found.defaults | {"method": "linear-lspg"},
        linear_defaults=model.linear_defaults | {"points": points},
        regions=(replace(found.regions[0], calibration=model.regions[0].calibration),),
    )
    if dynamics.correction(linear=True) is not None:
        with suppress(SolveError):
            matrix = fit_correction(
                Predictor(found), {"method": "linear-lspg"}, extra, fewer.progress
            )
            found = with_correction(found, matrix, linear=True)
    return accompanied(found, fewer)


def _carried_over(left_out: Check, linear: Check, own: Check) -> Check:
    def added(error: float, before: float, after: float) -> float:
        return float(np.sqrt(error**2 + max(after**2 - before**2, 0)))

    def by_name(part: str) -> dict[str, float]:
        tables = [getattr(found.measured, part) for found in (own, linear, left_out)]
        shared = (name for name in tables[0] if all(name in table for table in tables))
        return {name: added(*(table[name] for table in tables)) for name in shared}

    fields = map(added, own.measured.fields, linear.measured.fields, left_out.measured.fields)
    measured = Measured(
        np.array(list(fields)),
        by_name("forces"),
        by_name("differences"),
        own.measured.growth,
        by_name("quantities"),
    )
    residual = own.residual * left_out.residual / (linear.residual or np.inf)
    return replace(left_out, method=own.method, residual=residual, measured=measured)
