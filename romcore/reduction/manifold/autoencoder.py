"""Fitting an autoencoder to rSVD coefficients."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from romcore.errors import SolveError
from romcore.kernels.arrays import Floats
from romcore.progress import Progress
from romcore.reduction.manifold.architectures import (
    Network,
    bypass_networks,
    convolutional_networks,
    coordinate_networks,
    dense_networks,
    export_layers,
)
from romcore.reduction.manifold.network import Autoencoder, Fit, dense, run_layers
from romcore.reduction.manifold.soap import Soap

Backward: TypeAlias = Callable[[Tensor], None]
_BATCH = 256
_SOAP_STEPS, _SOAP_RATE, _CHECK_EVERY = 4000, 6e-3, 100
_PAPER_EPOCHS, _PAPER_RATE, _PAPER_PATIENCE = 3000, 1e-3, 200


class Settings(NamedTuple):
    """Those of a study's `[manifold]` that a fit reads."""

    network: str = "dense"
    schedule: str = "soap"
    width: int | None = None
    iterations: int | None = None
    seed: int = 0

    @classmethod
    def of(cls, table: Mapping[str, Any]) -> "Settings":
        return cls(**{name: table[name] for name in cls._fields if name in table})


def fit_autoencoder(
    trajectories: Floats,
    settings: Settings,
    latent: int,
    progress: Progress,
    extra: Floats | None = None,
    emphasis: Floats | None = None,
    features: int | None = None,
) -> Fit:
    """Train on (trajectories, steps, modes), and on the `extra` runs' states (count, modes).

    Every tenth step of the trajectories is held back for validation. `emphasis` weighs the error of
    each of their states, and then of the extra ones. With extra states the networks have a linear
    bypass, unless `features` is given.
    """
    modes, states = trajectories.shape[-1], trajectories.reshape(-1, trajectories.shape[-1])
    offset, size = states.mean(axis=0), float(states.std(axis=0).max())
    rows = states if extra is None else np.concatenate([states, extra])
    spreads, rows = rows.std(axis=0) / size, (rows - offset) / size
    validation = held_back_states(len(trajectories), trajectories.shape[1], len(rows))
    training = rows if emphasis is None else np.column_stack([rows, emphasis.astype(rows.dtype)])
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    data = training[~validation], rows[validation] if validation.any() else rows[: len(states)]
    with _repeatably(settings.seed):
        networks: tuple[Network, Network]
        if settings.network == "convolutional":
            networks = convolutional_networks(modes, latent)
        elif extra is None or features:
            networks = dense_networks(modes, latent, settings.width or 64, features)
        else:
            networks = bypass_networks(spreads, latent, settings.width or 64)
        network = nn.Sequential(*networks).to(device)
        backward = _backward if emphasis is None else _weighted_backward
        first, second = (torch.from_numpy(part).to(device) for part in data)
        errors = _train(network, backward, (first, second), settings, progress)
    autoencoder = export(networks[0], networks[1], offset, size)
    return Fit(_whitened(autoencoder, states), np.array(errors))


def held_back_states(runs: int, steps: int, total: int) -> Any:
    """A mask over the runs' states, run after run, and then the extra ones."""
    held_back = np.arange(steps) % 10 == 9
    held_back[:10] = held_back[-1] = False  # the start is too abrupt to bridge a gap
    return np.pad(np.tile(held_back, runs), (0, total - runs * steps))


def fit_on_coordinates(
    states: Floats, coordinates: Floats, settings: Settings, features: int, progress: Progress
) -> Fit:
    """An autoencoder whose latent variables are the states' known `coordinates`."""
    offset, size, modes = states.mean(axis=0), float(states.std(axis=0).max()), states.shape[1]
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    rows = torch.from_numpy(np.hstack([(states - offset) / size, coordinates])).to(device)
    held_back = torch.arange(len(rows), device=device) % 23 == 22
    with _repeatably(settings.seed):
        networks = coordinate_networks(modes, coordinates, settings.width or 64, features)
        data = rows[~held_back], rows[held_back, :modes]
        errors = _train(
            nn.Sequential(*networks).to(device), _coordinate_backward, data, settings, progress
        )
    return Fit(_whitened(export(*networks, offset, size), states), np.array(errors))


@contextmanager
def _repeatably(seed: int) -> Iterator[None]:
    threads = torch.get_num_threads()
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        torch.set_num_threads(1)  # the matrices are too small to share, and the result must repeat
        try:
            yield
        finally:
            torch.set_num_threads(threads)


def _train(
    network: nn.Module,
    backward: Callable[[Any, Tensor], None],
    data: tuple[Tensor, Tensor],
    settings: Settings,
    progress: Progress,
) -> list[float]:
    """Follow the schedule, and end with the weights that did best on the validation steps."""
    errors: list[float] = []
    best = None
    schedule = _soap_schedule if settings.schedule == "soap" else _paper_schedule
    training, validation = data
    for done, total in schedule(network, partial(backward, network), training, settings, errors):
        with torch.no_grad():
            error = float((network(validation) - validation).norm() / validation.norm())
        if error < min(errors, default=np.inf):
            best = copy.deepcopy(network.state_dict())
        errors.append(error if np.isfinite(error) else 1e30)
        progress("Autoencoder", done, total)
    if best is None:
        raise SolveError("the autoencoder's training diverged; try another manifold.seed")
    network.load_state_dict(best)
    return errors


def _backward(network: nn.Module, batch: Tensor) -> None:
    network.zero_grad()
    # The root keeps gradients of one size while the error falls by orders of magnitude.
    (network(batch) - batch).norm().backward()


def _weighted_backward(network: nn.Module, batch: Tensor) -> None:
    """A root for each state, so that those which no manifold holds well do not blur the others."""
    network.zero_grad()
    squares = (network(batch[:, :-1]) - batch[:, :-1]).square().sum(dim=1)
    ((squares + 1e-8).sqrt() @ batch[:, -1]).backward()


def _coordinate_backward(network: nn.Sequential, batch: Tensor) -> None:
    network.zero_grad()
    encoder, decoder = network
    states, coordinates = batch.tensor_split([next(encoder.parameters()).shape[1]], dim=1)
    misplaced = (encoder(states) - coordinates).norm(dim=1).mean()
    ((decoder(coordinates) - states).norm() + misplaced).backward()


def _soap_schedule(
    network: nn.Module, backward: Backward, data: Tensor, settings: Settings, errors: list[float]
) -> Iterator[tuple[int, int]]:
    steps, wider = settings.iterations or _SOAP_STEPS, max(1, (settings.width or 0) // 128)
    batch, rate = wider * _BATCH, _SOAP_RATE / wider  # a wide network needs quieter steps
    optimiser = Soap(network.parameters())
    for step in range(1, steps + 1):
        backward(data[torch.randint(len(data), (batch,)).to(data.device)])
        optimiser.step(rate * min(step / 50, 1) * (1 - step / (steps + 1)) ** 2)
        if step % _CHECK_EVERY == 0 or step == steps:
            yield step, steps


def _paper_schedule(
    network: nn.Module, backward: Backward, data: Tensor, settings: Settings, errors: list[float]
) -> Iterator[tuple[int, int]]:
    epochs = settings.iterations or _PAPER_EPOCHS
    optimiser = torch.optim.Adam(network.parameters(), _PAPER_RATE)
    halving = torch.optim.lr_scheduler.ReduceLROnPlateau(
        optimiser, factor=0.5, patience=_PAPER_PATIENCE
    )
    for epoch in range(1, epochs + 1):
        for rows in torch.randperm(len(data)).to(data.device).split(_BATCH):
            backward(data[rows])
            optimiser.step()
        yield epoch, epochs
        halving.step(errors[-1])


def export(encoder: Network, decoder: Network, offset: Floats, size: float) -> Autoencoder:
    """The networks for coefficients that were shifted by `offset` and divided by `size`."""
    scaling = dense(np.eye(len(offset)) / size, -offset / size)
    hidden = export_layers(decoder)
    weights, bias = np.eye(len(offset)), np.zeros(len(offset))
    if len(hidden[-1].weights) == 1:  # dense, so it folds into the modes
        last = hidden.pop()
        weights, bias = last.weights[0], last.bias[0]
    readout = np.column_stack([size * weights, size * bias + offset]).astype(np.float32)
    return Autoencoder((scaling, *export_layers(encoder)), tuple(hidden), readout)


def _whitened(autoencoder: Autoencoder, coefficients: Floats) -> Autoencoder:
    """The same manifold, with latent variables that are uncorrelated and of unit variance.

    One damping and one tolerance then suit every model.
    """
    latent = run_layers(autoencoder.encoder, coefficients[:: 1 + len(coefficients) // 8192])
    mean = latent.mean(axis=0, dtype=np.float64)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(latent.T)))
    colour = axes * np.sqrt(np.maximum(variances, 1e-4 * variances[-1]))
    whiten = np.linalg.inv(colour)
    first = autoencoder.hidden[0]
    first = replace(
        first,
        weights=(first.weights @ colour).astype(np.float32),
        bias=(first.bias + first.weights @ mean).astype(np.float32),
    )
    encoder = (*autoencoder.encoder, dense(whiten, -whiten @ mean))
    return Autoencoder(encoder, (first, *autoencoder.hidden[1:]), autoencoder.readout)
