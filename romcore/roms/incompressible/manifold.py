"""From the linear model's extra runs to the manifold, and to a sample for the states on it."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from romcore.io.inputs.study import Manifold
from romcore.kernels.arrays import Floats
from romcore.reduction.manifold.decoder import TANGENTS
from romcore.reduction.manifold.network import Fit
from romcore.reduction.model import Model
from romcore.reduction.sampling.kriging import Kriging
from romcore.roms.incompressible.builder import AROUND_MANIFOLD, DynamicsBuilder
from romcore.roms.incompressible.examples import RateExamples, Track
from romcore.roms.incompressible.modes import emphasis
from romcore.roms.incompressible.rollouts import HELD_OUT, in_range
from romcore.train.stages import fingerprint

_SHAPES = 16  # extra runs that give examples, if each has its own mesh and so its own projection
_DOUBT = 0.4  # how much an extra run counts under a schedule, and again beyond the range
# With less, the decoder's error is added at every step; with all, the weak modes go undamped.
_RETAINED = 0.8


def with_manifold(builder: DynamicsBuilder) -> tuple[Model, Floats]:
    """The model with its manifold and its sample, and the autoencoder's validation errors."""
    model, rom = builder.linear_model, builder.linear_model.regions[0].roms[0]
    modes, rates = rom.operators.n_modes, rom.operators.n_rates
    given: dict[str, Any] = builder.study.manifold.model_dump(exclude_none=True)
    settings = Manifold.model_validate(_manifold_size(modes) | given)
    latent = min(builder.study.windows[0].latent or settings.latent or 1, modes)
    tracks = builder.tracks()
    extra = zip(builder.extra.histories[HELD_OUT:], builder.extra.states[HELD_OUT:], strict=True)
    for history, states in extra:
        trust = np.where(in_range(model, history), 1.0, _DOUBT)[rom.first :]
        trust *= _DOUBT if np.ptp(history, axis=0).any() else 1.0
        tracks.append(Track(model.blend(history[0]), states[:, :modes], trust))
    key = builder.key(settings.model_dump(), latent)

    states = np.array([track.states for track in tracks])
    shares = emphasis(states[:, :, :rates]) * [track.trust for track in tracks]
    fit = partial(
        _fit_manifold,
        rom.coefficients,
        settings,
        latent,
        builder.progress,
        states[len(builder.runs) :].reshape(-1, modes),
        shares.ravel(),
    )

    def sample() -> Kriging:
        used = tracks[: len(builder.runs) + _SHAPES] if builder.whole.moves else tracks
        scatter = AROUND_MANIFOLD._replace(least=builder.linear.least)
        return RateExamples(model, rom, builder.whole, used, scatter, settings.seed).fit(points)

    points = model.defaults.get("points", 0)
    estimator, is_done = rom.operators.estimators[0], builder.stages.has("autoencoder", key)
    with nullcontext(fit) if is_done else builder.ranks.aside(fit, builder.progress) as fitted:
        if not builder.problem.turbulence:  # else that one was fitted as near to the runs
            estimator = builder.stages.run("kriging", fingerprint(key, points), Kriging, sample)
        found = builder.stages.run("autoencoder", key, Fit, fitted)
    rom = replace(
        rom,
        autoencoder=found.autoencoder,
        paths=np.array([found.autoencoder.encode(run) for run in rom.coefficients]),
        operators=replace(
            rom.operators, estimators=(*rom.operators.estimators, estimator), retained=_RETAINED
        ),
    )
    return builder.model_with(rom, builder.linear.substeps), found.validation_errors


def _fit_manifold(states: Floats, settings: Manifold, *more: Any) -> Fit:
    """Only the rank that does this imports torch."""
    from romcore.reduction.manifold.autoencoder import Settings, fit_autoencoder

    return fit_autoencoder(states, Settings.of(settings.model_dump()), *more)


def _manifold_size(modes: int) -> dict[str, int]:
    """Few modes need only a small network. The latent variables fill whole passes of the solve."""
    return {
        "latent": TANGENTS * min(9, -(-modes // (3 * TANGENTS))),
        "width": 128 if modes > 64 else 64,
        "iterations": max(3000, 40 * min(modes, 256)),
    }
