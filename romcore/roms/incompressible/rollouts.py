"""Runs of the linear model: along the training runs to test the equations, then at new values."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.stats import qmc

from romcore.errors import RomserveError
from romcore.kernels.arrays import Floats
from romcore.predict.predictor import Predictor
from romcore.predict.request import Request, Start, check_request, query_for
from romcore.predict.trajectory import decode, encode
from romcore.progress import Progress
from romcore.reduction.model import Model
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


def coefficients(predictor: Predictor, request: Request) -> Floats:
    """A solve's states as `LocalRom.training_states` has them, from its first step on."""
    return decoded(request, predictor.solve(request).trajectory.latent)


def decoded(request: Request, latent: Floats) -> Floats:
    rom = request.region.roms[0]
    return decode(rom, request.options.linear, latent[max(0, rom.first - request.steps[0]) :])


def following(model: Model, history: Floats, options: dict[str, Any], **more: Any) -> Request:
    return check_request(model, query_for(model, history, options, **more))


def in_range(model: Model, history: Floats) -> Floats:
    """For each row of `history`, 1 if it lies in the trained range, and else 0."""
    low, high = model.box
    return 1.0 * ((history >= low) & (history <= high)).all(axis=-1)


def short_rollout_error(model: Model, options: dict[str, Any]) -> float:
    """How far the equations miss the training runs in short rollouts, over the runs' change."""
    predictor, rom = Predictor(model), model.regions[0].roms[0]
    marks = np.unique(np.linspace(0, rom.coefficients.shape[1] - 1, _ROLLOUTS + 1).astype(int))
    deviation = change = 0.0
    for run in some_runs(model, 4):
        states, history = rom.training_states(run), model.history(run)
        for first, last in pairwise(marks.tolist()):
            row = encode(rom, True, states[first, None])[0].tolist()
            start = Start(step=rom.first + first, latent=(row, row))
            request = following(model, history, options, start=start, steps=rom.first + last)
            exact = rom.coefficients[run, first : last + 1]
            try:
                found = coefficients(predictor, request)[:, : exact.shape[1]]
            except RomserveError:
                return np.inf
            deviation += np.square(found - exact).sum()
            change += np.square(exact - exact[0]).sum()
    return float(np.sqrt(deviation / (change + 1e-30)))


def replay_error(model: Model, options: dict[str, Any]) -> float:
    """The relative error along whole training runs: the state's, and a part of the pressure's."""
    predictor, rom, errors = Predictor(model), model.regions[0].roms[0], []
    for run in some_runs(model, 9):
        exact = rom.training_states(run)
        try:
            found = coefficients(predictor, following(model, model.history(run), options))
        except RomserveError:
            return np.inf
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
    for finer in [own for own in substep_choices(model) if own > substeps and error > SOUND][:1]:
        if CLEARLY * (less := replay_error(model_with(finer), options)) < error:
            return finer, less
    return substeps, error


def extra_runs(model: Model, count: int, seed: int, ranks: Ranks, progress: Progress) -> ExtraRuns:
    """Those that diverge, or that leave the runs' states far behind, are dropped."""
    rom, work = model.regions[0].roms[0], partial(_extra_run, Predictor(model))
    histories = list(_histories(model, count, np.random.default_rng(seed)))
    pairs = zip(histories, ranks.map(work, histories, "Extra runs", progress), strict=True)
    kept, modes = [pair for pair in pairs if pair[1] is not None], rom.modes.shape[-1]
    found = np.array([history for history, _ in kept]).reshape(-1, *model.history(0).shape)
    states = np.array([own for _, own in kept], np.float32).reshape(
        len(kept), rom.paths.shape[1], 2 * modes
    )
    return ExtraRuns(found, states)


def _extra_run(predictor: Predictor, history: Floats) -> Floats | None:
    model, rom = predictor.model, predictor.model.regions[0].roms[0]
    weak = slice(rom.modes.shape[-1] // 2, rom.operators.n_rates)
    most = 5 * np.linalg.norm(rom.coefficients[:, :, weak], axis=2).max()
    substeps = model.linear_defaults["substeps"]
    for stages in (substeps, min(2 * substeps, 64)):  # a faster flow needs shorter stages
        options = {"method": "linear-lspg", "substeps": stages}
        with suppress(RomserveError):
            states = coefficients(predictor, following(model, history, options))
            if np.linalg.norm(states[:, weak], axis=1).max() <= max(most, 0.02):
                return states
    return None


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
