"""The default options of each solve, by its error along the training runs."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from romcore.errors import SolveError
from romcore.kernels.arrays import Floats
from romcore.predict.predictor import Predictor
from romcore.progress import Progress
from romcore.reduction.model import Model
from romcore.roms.incompressible.rollouts import (
    all_coefficients,
    following,
    substep_choices,
)
from romcore.train.tuning import (
    CLEARLY,
    FAILED,
    Trials,
    simplest,
    some_runs,
    typical,
)

_SHARES = (0.4, 0.6, 1.0)  # of the sample's cells
_MARGIN = 2 / 3  # of a smaller sample's cells, with which the solve must still be stable
_RUNS = 9  # on which the options are compared
_RINGING = 1.5  # times the pressure's least error: stages that ring show there first


def tune_dynamics(model: Model, progress: Progress) -> tuple[Model, list[dict[str, Any]]]:
    """Where the linear solve is the default, the manifold takes its options.

    It never takes fewer stages: its own error hides theirs on the runs, but not under a history.
    """
    linear, trials = _tune(model, "linear-lspg", progress)
    chosen = linear
    if model.defaults.get("method") != "linear-lspg":
        chosen, more = _tune(model, "nm-lspg", progress, linear["substeps"])
        trials += more
    defaults = {
        "defaults": model.defaults | chosen,
        "linear_defaults": model.linear_defaults | linear,
    }
    return replace(model, **defaults), trials  # type: ignore[arg-type]


def _tune(
    model: Model, method: str, progress: Progress, fewest: int = 1
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The cheapest sample and number of substeps that the most costly does not clearly beat.

    A faster flow than the runs' may diverge with those substeps, and then takes more by itself.
    """
    rom, predictor, given = model.regions[0].roms[0], Predictor(model), model.defaults
    runs = some_runs(model, _RUNS)
    rates, finest = rom.operators.n_rates, model.linear_defaults["substeps"]
    most = len(rom.operators.estimator(linear=method == "linear-lspg").cells)
    choices = {
        "points": sorted({max(1, round(share * most)) for share in _SHARES}),
        "substeps": [count for count in substep_choices(model) if fewest <= count <= 2 * finest],
    }
    choices |= {name: [given[name]] for name in choices if name in given}

    pressures: list[float] = []  # each trial's error; the first is the most costly's

    def errors(options: dict[str, Any]) -> Floats:
        options = options | {"method": method}
        progress("Tuning", min(len(trials.report()), len(ordered) - 1), len(ordered))
        found = _solved(predictor, runs, options) - rom.training_states(np.array(runs))
        state, pressure = (
            np.linalg.norm(found[:, :, part], axis=2).mean(axis=1)
            for part in (slice(rates), slice(rom.operators.n_modes, None))
        )
        pressures.append(typical(pressure))
        return np.asarray(state * max(1, pressures[-1] / (_RINGING * pressures[0])))

    pairs = sorted(product(*choices.values()), key=lambda pair: (most / 4 + pair[0]) * pair[1])
    ordered, trials = [dict(zip(choices, pair, strict=True)) for pair in pairs], Trials(errors)
    # Stages that are shorter than the solver's steps lack its numerical diffusion.
    usual = ordered[-1] | {"substeps": given.get("substeps", max(finest, fewest))}
    least = min(trials(ordered[-1]), trials(usual), 1.0)

    def error(options: dict[str, Any]) -> float:
        """A sample at the edge of stability passes the trial, and fails under another history."""
        smaller = options | {"points": max(1, round(_MARGIN * options["points"]))}
        if trials(options) > CLEARLY * least:
            return trials(options)
        if options["points"] < choices["points"][-1] and trials(smaller) == FAILED:
            return FAILED
        return trials(options) if _serves_all(predictor, options | {"method": method}) else FAILED

    chosen = simplest(ordered, error, least)
    progress("Tuning", len(ordered), len(ordered))
    return chosen, [{"method": method} | own for own in trials.report()]


def _solved(predictor: Predictor, runs: list[int], options: dict[str, Any]) -> Floats:
    requests = [following(predictor.model, predictor.model.history(run), options) for run in runs]
    return np.array(all_coefficients(predictor, requests))


def _serves_all(predictor: Predictor, options: dict[str, Any]) -> bool:
    """Whether the solve holds on the training runs that the trials leave out."""
    runs = {*range(len(predictor.model.interpolant.nodes))} - {*some_runs(predictor.model, _RUNS)}
    try:
        _solved(predictor, sorted(runs), options)
    except SolveError:
        return False
    return True
