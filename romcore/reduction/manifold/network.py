"""A trained network as plain arrays, evaluated with NumPy."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from romcore.kernels.arrays import Floats

Activation: TypeAlias = Literal["linear", "silu", "elu"]


@dataclass(frozen=True, eq=False)
class Layer:
    """A 1-D convolution or its transpose. A dense layer is one with a single tap and position."""

    weights: Floats  # (taps, outputs, inputs)
    bias: Floats  # (positions, outputs)
    activation: Activation = "linear"
    stride: int = 1
    padding: int = 0
    transposed: bool = True
    carried: int = 0  # the first outputs of a dense layer, which bypass the activation

    def __call__(self, values: Floats) -> Floats:
        """(batch, positions * inputs) to (batch, positions * outputs)."""
        is_dense = (
            len(self.weights) == len(self.bias) == 1 and values.shape[1] == self.weights.shape[2]
        )
        sums = values @ self.weights[0].T + self.bias if is_dense else self._convolve(values)
        if self.activation == "silu":
            gate = 0.5 + 0.5 * np.tanh(0.5 * sums)
            gate[:, : self.carried] = 1
            return sums * gate
        if self.activation == "elu":
            return np.where(sums > 0, sums, np.expm1(np.minimum(sums, 0)))
        return sums

    def _convolve(self, values: Floats) -> Floats:
        taps, _, inputs = self.weights.shape
        given = values.reshape(len(values), values.shape[1] // inputs, inputs)
        sums = np.repeat(self.bias[None], len(values), axis=0).astype(values.dtype)
        short, long = (given, sums) if self.transposed else (sums, given)
        for tap in range(taps):
            near = np.arange(short.shape[1])
            far = near * self.stride + tap - self.padding
            inside = (far >= 0) & (far < long.shape[1])
            source, target = (near, far) if self.transposed else (far, near)
            product = given[:, source[inside]].reshape(-1, inputs) @ self.weights[tap].T
            sums[:, target[inside]] += product.reshape(len(values), inside.sum(), sums.shape[2])
        return sums.reshape(len(values), self.bias.size)


def dense(weights: Floats, bias: Floats, activation: Activation = "linear") -> Layer:
    return Layer(weights[None].astype(np.float32), bias[None].astype(np.float32), activation)


def carrying(layers: Sequence[Layer], linear: Floats) -> tuple[Layer, ...]:
    """Dense SiLU `layers`, whose first outputs also carry `linear` times the input along."""
    count, (first, *later) = len(linear), layers
    weights = [np.vstack([linear, first.weights[0]])]
    weights += [np.pad(layer.weights[0], [(count, 0), (count, 0)]) for layer in later]
    for own in weights[1:]:
        own[:count, :count] = np.eye(count)
    return tuple(
        replace(dense(own, np.pad(layer.bias[0], (count, 0)), "silu"), carried=count)
        for own, layer in zip(weights, layers, strict=True)
    )


def run_layers(layers: tuple[Layer, ...], values: Floats) -> Floats:
    values = np.asarray(values, dtype=np.float32)
    for layer in layers:
        values = layer(values)
    return values


@dataclass(frozen=True, eq=False)
class Autoencoder:
    """coefficients = readout @ [hidden(latent), 1].

    The readout is linear, so it folds into the modes, and a state costs one product that is as
    wide as the last hidden layer.
    """

    encoder: tuple[Layer, ...]
    hidden: tuple[Layer, ...]
    readout: Floats  # (modes, features + 1)

    @property
    def latent_size(self) -> int:
        return int(self.encoder[-1].bias.size)

    def encode(self, coefficients: Floats) -> Floats:
        return run_layers(self.encoder, coefficients)

    def features(self, latent: Floats) -> Floats:
        """(batch, features + 1), ending in the constant."""
        values = run_layers(self.hidden, latent)
        return np.column_stack([values, np.ones(len(values), np.float32)])

    def decode(self, latent: Floats) -> Floats:
        return self.features(latent) @ self.readout.T


@dataclass(frozen=True)
class Fit:
    autoencoder: Autoencoder
    validation_errors: Floats  # relative, at each check


def linear_autoencoder(modes: int, size: float) -> Autoencoder:
    """The linear subspace as a manifold: the latent state is the coefficients over `size`."""
    encoder = dense(np.eye(modes) / size, np.zeros(modes))
    return Autoencoder((encoder,), (), size * np.eye(modes, modes + 1, dtype=np.float32))
