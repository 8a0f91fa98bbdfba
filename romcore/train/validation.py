"""Cross-validation: each method's errors on runs that its model never saw.

By default a kind of model is fitted anew without some runs. It may offer a cheaper way.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from romcore.errors import InputError, RomserveError, SolveError
from romcore.kernels.arrays import Floats
from romcore.predict.error_model import TIMES
from romcore.predict.predictor import Prediction, Predictor
from romcore.predict.request import Query, Request, check_request, resolve_options
from romcore.progress import tracked
from romcore.reduction.model import Calibration, Checks, Model, Region, resample
from romcore.roms.interface import Fitted, Validation
from romcore.roms.table import find_kind, kind_of
from romcore.train.data.dataset import Member
from romcore.train.scoring import Measured, measure
from romcore.train.training import Training
from romcore.train.tuning import own_request

_BUDGET = 2e6  # cells times modes, over all the models that are fitted anew
_MOST_FOLDS = 4
_SETTLED = 0.01  # of a state's size


@dataclass(frozen=True)
class Check:
    method: str
    history: Floats  # (times, parameters)
    residual: float
    measured: Measured
    run: int = -1  # among the model's training runs
    absent: tuple[int, ...] = ()  # likewise
    region: int = 0
    diverged: bool = False

    @property
    def unseen(self) -> bool:
        return self.run < 0 or bool(self.absent)


def check(
    predictor: Predictor,
    request: Request,
    against: Callable[[Prediction], Measured],
    **place: object,
) -> Check:
    """A solve that diverges counts as wrong by the fields' whole size."""
    method, history = request.options.method, request.history
    try:
        prediction = predictor.solve(request)
    except SolveError:
        whole = Measured(np.ones(len(request.model.problem.fields)))
        found = Check(method, history, 0.0, whole, diverged=True)
    else:
        found = Check(method, history, request.kind.residual(prediction), against(prediction))
    return replace(found, **place)  # type: ignore[arg-type]


def own_checks(model: Model, training: Training, methods: Sequence[str]) -> Iterator[Check]:
    """On the runs that the model was trained on, as far as each method can serve them."""
    places = [(n, *own) for n, region in enumerate(model.regions) for own in enumerate(region.runs)]
    work = partial(_on_own_run, Predictor(model), training.members, methods)
    for found in training.ranks.map(work, places, "Checking on the runs", training.progress):
        yield from found


def _on_own_run(
    predictor: Predictor, members: list[Member], methods: Sequence[str], where: tuple[int, ...]
) -> list[Check]:
    (number, place, run), model, found = where, predictor.model, []
    for method in methods:
        with suppress(InputError):
            request = own_request(
                model, model.regions[number], place, members[run], {"method": method}
            )
            against = partial(measure, members[run].run)
            found.append(check(predictor, request, against, run=run, region=number))
    return found


def folds(model: Model, most: int = _MOST_FOLDS) -> list[tuple[int, ...]]:
    """The runs to leave out of each new fit: an inner and an outer one, of each sort in turn.

    The sorts are the constant runs and the histories, since neither tells the other's errors.
    A large model affords one fit, which then lacks at least two runs, or three of mixed sorts.
    """
    count, rom = len(model.interpolant.nodes), model.regions[0].roms[0]
    fits = int(np.clip(_BUDGET // (rom.modes.shape[0] * rom.modes.shape[2]), 1, min(most, count)))
    low, high = model.box
    places = np.array([model.history(run) - (low + high) / 2 for run in range(count)])
    places /= np.where(high > low, high - low, 1.0)
    # Ties go to the higher values, at which most flows are harder.
    outward = np.argsort(np.square(places + 1e-3).mean(axis=(1, 2)), kind="stable")
    varies = np.ptp(places[outward], axis=1).any(axis=1)
    is_mixed, turns = 0 < varies.sum() < count, dict[int, int]()
    each = max(count // 5, math.ceil(np.clip(count - 3, 1, 2 + is_mixed) / fits))
    spared = is_mixed and each > 1  # a fit that lacks several runs keeps one of each sort
    for sort in (outward[~varies], outward[varies]):
        ends = np.column_stack([sort, sort[::-1]]).ravel()[: len(sort) - spared]
        turns |= {run: place // 2 for place, run in enumerate(ends.tolist())}
    order = sorted(turns, key=turns.__getitem__)[: fits * each]
    return [tuple(order[first : first + each]) for first in range(0, len(order), each) if count > 2]


def fold_checks(
    training: Training,
    absent: Iterable[tuple[int, ...]],
    refit: Callable[[Training], Model | None],
    methods: Sequence[str],
) -> Iterator[Check]:
    """A fold whose runs give no model has no checks."""
    for runs in tracked(list(absent), "Leaving runs out", training.progress):
        with suppress(RomserveError, np.linalg.LinAlgError):
            if (model := refit(training.without(runs))) is None:
                continue
            predictor = Predictor(model)
            for run in runs:
                member = training.members[run]
                for method in methods:
                    with suppress(InputError):
                        query = Query(parameters=member.values, options={"method": method})
                        request, against = check_request(model, query), partial(measure, member.run)
                        region = model.regions.index(request.region)
                        yield check(
                            predictor, request, against, run=run, absent=runs, region=region
                        )


def accompanied(model: Model, training: Training) -> Model:
    for name in model.kinds[1:]:
        model = find_kind(name).add_to(model, training)
    return model


def validated(fitted: Fitted, training: Training) -> tuple[Model, list[Check], str]:
    """The model with the kinds that accompany it and with its checks; those; how they were made."""
    model = accompanied(fitted.model, training)
    validation = fitted.validation or _refitting(training)
    found = list(validation.checks(model))
    for name in model.kinds[1:]:
        found += find_kind(name).checks(model, training)
    if (default := resolve_options(model, {}).method) not in {own.method for own in found}:
        found += own_checks(model, training, [default])
    if any(run.unmapped for run in training.runs):
        found = list(_on_new_meshes(found))
    regions = (_calibrated(model, number, found) for number in range(len(model.regions)))
    return replace(model, regions=tuple(regions)), found, validation.summary


def _on_new_meshes(found: list[Check]) -> Iterator[Check]:
    """The training runs' errors are every estimate's floor, but a new shape has a new mesh.

    So even beside the reference it has the usual error of mapping, twice: the runs' and its own.
    """

    def raised(own: Any, every: list[Any]) -> Any:
        return np.sqrt(2) * np.maximum(own, np.median(every, axis=0))

    for own in found:
        alike = [
            other.measured for other in found if other.method == own.method and not other.unseen
        ]
        if not own.unseen:
            forces = {
                wall: raised(error, [other.forces.get(wall, error) for other in alike])
                for wall, error in own.measured.forces.items()
            }
            fields = raised(own.measured.fields, [other.fields for other in alike])
            own = replace(own, measured=replace(own.measured, fields=fields, forces=forces))
        yield own


def _refitting(training: Training) -> Validation:
    def checks(model: Model) -> Iterator[Check]:
        def refit(fewer: Training) -> Model | None:
            found = kind_of(model).fit(fewer)
            return found.model if isinstance(found, Fitted) else None

        methods = [resolve_options(model, {}).method]
        yield from own_checks(model, training, methods)
        yield from fold_checks(training, folds(model, most=1), refit, methods)

    return Validation(checks, "The whole model was trained again without them.")


def _calibrated(model: Model, number: int, found: list[Check]) -> Region:
    """A method counts as checked if it is the default solve, or was tried on a run it never saw."""
    region, default = model.regions[number], resolve_options(model, {}).method
    found = [own for own in found if own.region == number]
    methods = dict.fromkeys([default, *(own.method for own in found if own.unseen)])
    checks = {
        method: _table(model, region, [own for own in found if own.method == method])
        for method in methods
    }
    cells = region.calibration.cells if region.calibration else np.empty(0, np.int64)
    return replace(region, calibration=Calibration(cells, checks))


def _table(model: Model, region: Region, found: list[Check]) -> Checks:
    errors = np.array([own.measured.fields for own in found])
    pressures, forces = errors[:, model.problem.fields.index("p")] + 1e-30, {}
    for wall in dict.fromkeys(wall for own in found for wall in own.measured.forces):
        known = np.array([own.measured.forces.get(wall, np.nan) for own in found])
        forces[wall] = np.where(np.isnan(known), pressures * np.nanmedian(known / pressures), known)
    places = [np.linspace(0, len(own.history) - 1, TIMES) for own in found]
    growths = [own.measured.growth for own in found if own.unseen] or [1.0]
    return Checks(
        np.array([region.runs.index(o.run) if o.run in region.runs else -1 for o in found]),
        np.array([np.isin(region.runs, own.absent) for own in found], np.int64),
        np.array([resample(own.history, at) for own, at in zip(found, places, strict=True)]),
        np.array([own.residual for own in found]),
        errors,
        forces,
        _keeps_moving(region) * float(np.clip(np.median(growths), 0, 1)),
        {
            name: np.nan_to_num([own.measured.quantities.get(name, -1.0) for own in found], nan=-1)
            for name in dict.fromkeys(name for own in found for name in own.measured.quantities)
        },
    )


def _keeps_moving(region: Region) -> bool:
    """Whether some run has not settled. An error in its pace then adds up with time."""
    states = region.roms[-1].coefficients
    late = states[:, 3 * states.shape[1] // 4 :]
    size = np.linalg.norm(states, axis=2).mean()
    return bool(np.linalg.norm(late.std(axis=1), axis=1).max() > _SETTLED * size)
