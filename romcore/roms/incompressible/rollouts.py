"""Runs of the linear model: along the training runs to test the equations, then at new values."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain, pairwise, product
from typing import Any

import numpy as np
from scipy.stats import qmc

from romcore.errors import InputError, SolveError
from romcore.kernels.arrays import Floats
from romcore.predict.predictor import Prediction, Predictor
from romcore.predict.request import Request, Start, check_request, query_for
from romcore.predict.trajectory import decode, encode
from romcore.progress import Progress
from romcore.reduction.model import Model
from romcore.reduction.stepping.stepper import ENSEMBLE
from romcore.train.ranks import Ranks
from romcore.train.signals import ramps_and_holds, widened
from romcore.train.tuning import CLEARLY, some_runs

HELD_OUT = 8  # the first extra runs, which neither the manifold nor its sample sees
SOUND = 0.05  # an error along whole runs that shows no instability
_ROLLOUTS = 10  # of a run, each begun from the run's own state
_PRESSURE_SHARE = 0.25
_DECADES = 20.0
_MARGIN = 0.25  # of each parameter's range, that extra runs reach beyond it


@dataclass(frozen=True)
class ExtraRuns:
    histories: Floats  # (runs, saved steps, parameters)
    states: Floats  # (runs, steps, values), as `LocalRom.training_states`


def coefficients(predictor: Predictor, requests: Sequence[Request]) -> list[Floats | None]:
    """Each solve's states as `LocalRom.training_states` has them. One that fails has none."""
    found = predictor.solve_all(requests)
    return [_decoded(own) if isinstance(own, Prediction) else None for own in found]


def all_coefficients(predictor: Predictor, requests: Sequence[Request]) -> list[Floats]:
    found = [own for own in coefficients(predictor, requests) if own is not None]
    if len(found) < len(requests):
        raise SolveError("the solve fails on a training run")
    return found


def _decoded(prediction: Prediction) -> Floats:
    request, rom = prediction.request, prediction.request.region.roms[0]
    solved = prediction.trajectory.latent[max(0, rom.first - request.steps[0]) :]
    return decode(rom, request.options.linear, solved)


def following(model: Model, history: Floats, options: dict[str, Any], **more: Any) -> Request:
    return check_request(model, query_for(model, history, options, **more))


def servable(
    model: Model, histories: Mapping[int, Floats], options: dict[str, Any]
) -> dict[int, Request]:
    """Beyond the range, the case itself may make no sense."""
    found = {}
    for place, history in histories.items():
        with suppress(InputError):
            found[place] = following(model, history, options)
    return found


def in_range(model: Model, history: Floats) -> Floats:
    """For each row of `history`, 1 if it lies in the trained range, and else 0."""
    low, high = model.box
    return 1.0 * ((history >= low) & (history <= high)).all(axis=-1)


def short_rollout_error(model: Model, options: dict[str, Any]) -> float:
    """How far the equations miss the training runs in short rollouts, over the runs' change."""
    predictor, rom = Predictor(model), model.regions[0].roms[0]
    marks = np.unique(np.linspace(0, rom.coefficients.shape[1] - 1, _ROLLOUTS + 1).astype(int))
    requests, states = [], []
    for run, (first, last) in product(some_runs(model, 4), pairwise(marks.tolist())):
        row = encode(rom, True, rom.training_states(run)[first, None])[0].tolist()
        start, end = Start(step=rom.first + first, latent=(row, row)), rom.first + last
        requests.append(following(model, model.history(run), options, start=start, steps=end))
        states.append(rom.coefficients[run, first : last + 1])
    deviation = change = 0.0
    for found, exact in zip(coefficients(predictor, requests), states, strict=True):
        if found is None:
            return np.inf
        deviation += np.square(found[:, : exact.shape[1]] - exact).sum()
        change += np.square(exact - exact[0]).sum()
    return float(np.sqrt(deviation / (change + 1e-30)))


def replay_error(model: Model, options: dict[str, Any]) -> float:
    """The relative error along whole training runs: the state's, and a part of the pressure's."""
    runs, errors = some_runs(model, 9), []
    requests = [following(model, model.history(run), options) for run in runs]
    for run, found in zip(runs, coefficients(Predictor(model), requests), strict=True):
        if found is None:
            return np.inf
        exact = model.regions[0].roms[0].training_states(run)
        deviations, sizes = (
            np.linalg.norm(rows.reshape(len(rows), 2, -1), axis=(0, 2))
            for rows in (found - exact, exact)
        )
        errors.append(deviations / (sizes + 1e-30) @ [1, _PRESSURE_SHARE])
    return float(np.sqrt(np.mean(np.square(errors))))


def substep_choices(model: Model) -> list[int]:
    """Rising, and where possible such that a stage is a whole number of the solver's steps.

    A turbulence model may need shorter stages than those, since its sources are partly explicit.
    """
    _, interval, step = model.problem.clock.at(model.training_blend(0))
    steps = max(1, round(interval / step))
    whole = [count for count in range(1, min(steps, 64) + 1) if steps % count == 0]
    choices = set()
    for wanted in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64):
        near = min(whole, key=lambda count: abs(np.log(count / wanted)))
        most = wanted if model.problem.turbulence else steps
        choices.add(near if abs(np.log(near / wanted)) < 0.35 else min(wanted, most))
    return sorted(choices)


def replayed(
    model_with: Callable[[int], Model], substeps: int, options: dict[str, Any]
) -> tuple[int, float]:
    """The substeps and their `replay_error`; the next finer ones if that is large and they cure it.

    At the edge of stability the stages ring, which short rollouts miss and the pressure shows.
    """
    model = model_with(substeps)
    error = replay_error(model, options)
    finer = next((own for own in substep_choices(model) if own > substeps), None)
    if (
        finer
        and error > SOUND
        and CLEARLY * (less := replay_error(model_with(finer), options)) < error
    ):
        return finer, less
    return substeps, error


def extra_runs(model: Model, count: int, seed: int, ranks: Ranks, progress: Progress) -> ExtraRuns:
    """Those that diverge, or that leave the runs' states far behind, are dropped."""
    rom, work = model.regions[0].roms[0], partial(_extra_runs, Predictor(model))
    histories = np.array(list(_histories(model, count, np.random.default_rng(seed))))
    parts = np.array_split(histories, -(-count // (2 * ENSEMBLE)))  # half of them are constant
    found = list(chain.from_iterable(ranks.map(work, parts, "Extra runs", progress)))
    states = np.array([own for own in found if own is not None], np.float32)
    return ExtraRuns(
        histories[[own is not None for own in found]],
        states.reshape(len(states), rom.paths.shape[1], rom.row_size(True)),
    )


def _extra_runs(predictor: Predictor, histories: Floats) -> list[Floats | None]:
    model, rom = predictor.model, predictor.model.regions[0].roms[0]
    weak = slice(rom.modes.shape[-1] // 2, rom.operators.n_rates)
    most = max(5 * np.linalg.norm(rom.coefficients[:, :, weak], axis=2).max(), 0.02)
    substeps, kept = model.linear_defaults["substeps"], dict[int, Floats]()
    for stages in (substeps, min(2 * substeps, 64)):  # a faster flow needs shorter stages
        options = {"method": "linear-lspg", "substeps": stages}
        left = {place: own for place, own in enumerate(histories) if place not in kept}
        requests = servable(model, left, options)
        found = coefficients(predictor, list(requests.values()))
        for place, states in zip(requests, found, strict=True):
            if states is not None and np.linalg.norm(states[:, weak], axis=1).max() <= most:
                kept[place] = states
    return [kept.get(place) for place in range(len(histories))]


def _histories(model: Model, count: int, random: np.random.Generator) -> Iterator[Floats]:
    """Constants in and a little beyond the range; where they can, every other run's values vary."""
    (low, high), steps = widened(model.box, _MARGIN), model.problem.n_steps
    wide = (low > 0) & (high > _DECADES * low)  # these are spread evenly in their logarithm
    engines = [qmc.Halton(len(low), seed=random) for _ in range(2)]
    for number in range(count):
        shares = engines[number % 2].random(1)
        with np.errstate(all="ignore"):
            point = np.where(wide, low * (high / low) ** shares, low + (high - low) * shares)
        history = np.tile(point, (steps, 1))
        for column in map(model.parameters.index, model.scheduled if number % 2 else ()):
            pieces = random.lognormal(0, 0.8, round(np.exp(random.uniform(np.log(3), np.log(24)))))
            box = np.array([low[column], high[column]])
            history[:, column] = ramps_and_holds(history[0, column], box, pieces, steps, random)
        yield history
