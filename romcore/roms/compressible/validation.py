"""Checks on eight more runs of the solver's steps, since a manifold is too costly to fit anew."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from romcore.errors import InputError
from romcore.predict.predictor import Predictor
from romcore.predict.request import check_request, query_for, resolve_options
from romcore.progress import tracked
from romcore.reduction.model import Model
from romcore.roms.compressible.builder import AugmentedBuilder
from romcore.roms.interface import Validation
from romcore.train.scoring import measure_states
from romcore.train.validation import Check, check, own_checks

_SUMMARY = (
    "The autoencoder is too costly to train again. So the methods that use it were checked on "
    "further runs of the solver's equations, which training made and nothing was fitted to."
)
_EARLY, _STRIDE = 8, 4  # of an extra run's kept states, whose first ones lie closer together


def unseen_runs(builder: AugmentedBuilder) -> Validation:
    return Validation(partial(_checks, builder), _SUMMARY)


def _checks(builder: AugmentedBuilder, model: Model) -> Iterator[Check]:
    training, predictor = builder.training, Predictor(model)
    methods = list(dict.fromkeys([resolve_options(model, {}).method, "latent-interpolation"]))
    yield from own_checks(model, training, methods)
    found = builder.augmenter.unseen(builder.stages)
    runs = zip(found.batches[0].histories, found.runs(range(1, model.problem.n_steps)), strict=True)
    for history, run in tracked(list(runs), "Checking on unseen runs", training.progress):
        some = slice(min(_EARLY, len(run.steps) // 2), None, _STRIDE)
        against = partial(measure_states, run.steps[some], run.states[some])
        for method in dict.fromkeys([*methods, "interpolation"]):
            with suppress(InputError):
                request = check_request(model, query_for(model, history, {"method": method}))
                yield check(predictor, request, against, region=model.regions.index(request.region))
