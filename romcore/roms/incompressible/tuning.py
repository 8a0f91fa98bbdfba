"""The defaults and the error estimate of a model with no defect.

Such a model takes nothing from a run but its modes, so no run can be held back from it. The extra
runs that the manifold never saw stand in for new requests.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from romcore.errors import SolveError
from romcore.kernels.arrays import Floats, Ints
from romcore.predict.estimate import distance
from romcore.predict.fields import FieldDecoder
from romcore.predict.predictor import Predictor
from romcore.predict.request import Request, resolve_options
from romcore.predict.trajectory import encode
from romcore.progress import Progress, tracked
from romcore.reduction.model import Calibration, Model
from romcore.roms.incompressible.builder import substep_choices
from romcore.roms.incompressible.indicator import UnspannedResidual
from romcore.roms.incompressible.pressure import fit_correction, with_correction
from romcore.roms.incompressible.rollouts import (
    HELD_OUT,
    ExtraRuns,
    coefficients,
    following,
    in_range,
    training_history,
)
from romcore.train.data.dataset import Member
from romcore.train.scoring import force_errors, relative_error, score
from romcore.train.tuning import (
    FAILED,
    Trials,
    by_wall,
    check_steps,
    held_back,
    own_request,
    simplest,
    some_runs,
)

_SHARES = (0.4, 0.6, 1.0)  # of the sample's cells
_SETTLED = 0.01  # of a state's size, which is about one
_AMPLIFIED = 10.0  # times the velocity's error; what the pressure has beyond is the solver's noise
_CHECK_CELLS = 6  # for each mode, over the number of a cell's equations


def tune_dynamics(
    model: Model, extra: ExtraRuns, progress: Progress
) -> tuple[Model, list[dict[str, Any]]]:
    """The cheapest sample and number of substeps that the most costly does not clearly beat.

    They must also get through the fastest extra runs, which lie beyond the range.
    """
    rom, predictor, given = model.regions[0].roms[0], Predictor(model), model.defaults
    runs = some_runs(model, 9)
    known = [(training_history(model, run), rom.coefficients[run]) for run in runs]
    known += [(extra.histories[run], extra.states[run]) for run in _inside(model, extra)]
    rates, finest = rom.operators.n_rates, model.linear_defaults["substeps"]
    most = len(rom.operators.estimator(linear=given.get("method") == "linear-lspg").cells)
    choices = {
        "points": sorted({max(1, round(share * most)) for share in _SHARES}),
        "substeps": [count for count in substep_choices(model) if count <= 2 * finest],
    }
    choices |= {name: [given[name]] for name in choices if name in given}
    paces = np.linalg.norm(np.diff(extra.states[:, :, :rates], axis=1), axis=2).mean(axis=1)
    hardest = list(extra.histories[np.argsort(-paces)[:2]])

    def errors(options: dict[str, Any]) -> list[float]:
        for history in hardest:
            coefficients(predictor, following(model, history, options))
        progress("Tuning", len(trials.report()), len(ordered))
        pairs = ((coefficients(predictor, following(model, h, options)), own) for h, own in known)
        return [np.linalg.norm(a[:, :rates] - b[:, :rates], axis=1).mean() for a, b in pairs]

    pairs = sorted(product(*choices.values()), key=lambda pair: (most / 4 + pair[0]) * pair[1])
    ordered, trials = [dict(zip(choices, pair, strict=True)) for pair in pairs], Trials(errors)
    if trials(ordered[-1]) == FAILED and hardest:  # no options can follow those
        hardest.clear()
        trials = Trials(errors)
    chosen = simplest(ordered, trials, min(trials(ordered[-1]), 1.0))
    progress("Tuning", len(ordered), len(ordered))
    linear = model.linear_defaults | (chosen if given.get("method") == "linear-lspg" else {})
    return replace(model, defaults=given | chosen, linear_defaults=linear), trials.report()


def _inside(model: Model, extra: ExtraRuns) -> list[int]:
    """The held-out extra runs that are mostly in the range, where the linear model is at home."""
    return np.flatnonzero(in_range(model, extra.histories[:HELD_OUT]).mean(axis=1) > 0.7).tolist()


def calibrate_dynamics(
    model: Model, members: list[Member], extra: ExtraRuns, progress: Progress
) -> Model:
    """Also corrects the pressure. A run's errors are those under a correction that never saw it."""
    region, predictor, steps = model.regions[0], Predictor(model), check_steps(model, 48)
    cells, errors, signs, forces = _check_cells(model), [], [], []
    linear = resolve_options(model, {}).linear
    indicator = UnspannedResidual(model, region, cells, linear)
    correction = fit_correction(predictor, {}, extra, progress)
    for run in tracked(range(len(members)), "Calibrating the error estimate", progress):
        request = own_request(model, region, run, members[run], {})
        latent = correction.left_out[run]
        found = score(members[run].run, steps, {"own": (request, latent[steps])})["own"]
        errors.append([field.relative.mean() for field in found.values()])
        forces.append(force_errors(members[run].run, request, latent))
        signs.append([indicator.residual(request, latent), distance(held_back(request, run))])
    constant, varying = (
        _with_pressure(model, own, np.median(errors, axis=0))
        for own in _unseen_errors(predictor, extra, steps)
    )
    calibration = Calibration(
        cells,
        np.array(errors),
        np.tile(constant, (len(members), 1)),
        np.array(signs),
        None,
        varying,
        by_wall(forces),
        float(_keeps_moving(model)),
    )
    model = replace(model, regions=(replace(region, calibration=calibration),))
    if not linear:
        with suppress(SolveError):
            spanned = fit_correction(predictor, {"method": "linear-lspg"}, extra, progress)
            model = with_correction(model, spanned.matrix, linear=True)
    return with_correction(model, correction.matrix, linear=linear)


def _with_pressure(model: Model, errors: Floats, usual: Floats) -> Floats:
    """The pressure's error follows from the velocity's, in the `usual` proportion.

    An extra run's own pressure is no measure: it swings with the linear model's weakest modes.
    """
    velocity, pressure = map(model.problem.fields.index, "Up")
    found = errors.copy()
    found[pressure] = errors[velocity] * min(
        usual[pressure] / (usual[velocity] + 1e-30), _AMPLIFIED
    )
    return found


def _keeps_moving(model: Model) -> bool:
    """Whether some run has not settled. An error in its pace then adds up in proportion to time."""
    states = model.regions[0].roms[0].coefficients
    late = states[:, 3 * states.shape[1] // 4 :]
    return bool(np.linalg.norm(late.std(axis=1), axis=1).max() > _SETTLED)


def _check_cells(model: Model) -> Ints:
    """Enough for a least-squares fit to leave a residual, and outside the sample if they can be."""
    rom = model.regions[0].roms[0]
    ranked = rom.samples["leverage"][0].cells
    sampled = np.isin(ranked, rom.operators.estimators[-1].cells[: model.defaults["points"]])
    count = _CHECK_CELLS * rom.operators.n_modes // len(model.problem.solved)
    return np.append(ranked[~sampled], ranked[sampled])[:count]


def _unseen_errors(predictor: Predictor, extra: ExtraRuns, steps: range) -> list[Floats]:
    """By field, the distance from the held-out extra runs: constant ones, then the others."""
    model, numbers = predictor.model, np.array(steps)
    rom, nothing = model.regions[0].roms[0], np.zeros(len(model.problem.fields))
    found: dict[bool, list[Floats]] = {False: [], True: []}
    for run in _inside(model, extra):
        request = following(model, extra.histories[run], {})
        exact = encode(rom, True, extra.states[run][numbers - rom.first])
        try:
            latent = predictor.solve(request).trajectory.latent[steps]
            found[request.varies].append(_apart(request, latent, exact, numbers))
        except SolveError:
            found[request.varies].append(nothing + 1)
    return [np.median(own or found[False] or [nothing], axis=0) for own in found.values()]


def _apart(request: Request, latent: Floats, linear: Floats, steps: Ints) -> Floats:
    problem, other = request.model.problem, FieldDecoder(request.using("linear-lspg"))
    pairs = (
        (FieldDecoder(request).decode(field, steps, latent), other.decode(field, steps, linear))
        for field in problem.fields
    )
    return np.array([relative_error(problem, *pair) for pair in pairs])
