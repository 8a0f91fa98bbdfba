"""Leaving each run out of the defect and the first state, but not out of the manifold.

A manifold that lacked the run would hold the others' interpolation in its place. So the solve
counts as no better than that.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from romcore.kernels.arrays import Ints
from romcore.predict.predictor import Predictor
from romcore.predict.request import resolve_options
from romcore.predict.samples import REDUCTIONS, family
from romcore.progress import tracked
from romcore.reduction.model import Calibration, Model, Region
from romcore.reduction.sampling.leverage import by_priority
from romcore.roms.interface import Validation
from romcore.train.scoring import measure
from romcore.train.training import Training
from romcore.train.tuning import held_back, own_request
from romcore.train.validation import Check, check, own_checks

_CHECK_CELLS = 64


def with_check_cells(model: Model) -> Model:
    regions = (replace(r, calibration=Calibration(_check_cells(model, r))) for r in model.regions)
    return replace(model, regions=tuple(regions))


def _check_cells(model: Model, region: Region) -> Ints:
    """The cells that come next in priority after all of the default sample."""
    options = resolve_options(model, {})
    ranked = by_priority([own for rom in region.roms for own in rom.samples["leverage"]])
    samples = (
        s for rom in region.roms for s in REDUCTIONS[family(options)].samples(model, rom, options)
    )
    outside = ranked[~np.isin(ranked, np.concatenate([ranked[:0], *(s.cells for s in samples)]))]
    return outside[:_CHECK_CELLS] if len(outside) else ranked[-_CHECK_CELLS:]


def defect_validation(model: Model, training: Training) -> Validation | None:
    """None if the defect is not by step: then a run's part in the model is the manifold."""
    if model.histories is not None or not model.has_defect:
        return None
    summary = (
        "Each was left out of the defect, but not out of the autoencoder, which is too costly. So "
        "a solve counts as no better than the interpolation of the other runs."
    )
    return Validation(partial(_checks, training), summary)


def _checks(training: Training, model: Model) -> Iterator[Check]:
    predictor, method = Predictor(model), resolve_options(model, {}).method
    if method == "interpolation":  # which checks itself
        return
    yield from own_checks(model, training, [method])
    for number, region in enumerate(model.regions):
        places = list(enumerate(region.runs)) * (len(region.runs) > 1)
        for place, run in tracked(places, "Leaving runs out", training.progress):
            member = training.members[run]
            request = held_back(
                own_request(model, region, place, member, {"method": method}), place
            )
            against = partial(measure, member.run)
            plain = replace(request.using("interpolation"), region=replace(region, alignment=None))
            found = [
                check(predictor, own, against, run=run, absent=(run,), region=number)
                for own in (request, plain)
            ]
            worst = max((own.measured for own in found), key=lambda own: own.fields.prod())
            yield replace(found[0], measured=worst)
