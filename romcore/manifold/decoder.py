"""The decoder's hidden layers, compiled: lane 0 carries the value and the others its tangents."""

from typing import Any, NamedTuple, get_args

import numpy as np

from romcore.kernels.arrays import Floats
from romcore.kernels.compiled import formula, kernel
from romcore.kernels.lanes import LANES, aligned_zeros
from romcore.kernels.panels import PANEL, multiply_add, pack
from romcore.manifold.network import Activation, Layer

TANGENTS = LANES - 1  # in one pass
_ACTIVATIONS = get_args(Activation)
SILU, ELU = _ACTIVATIONS.index("silu"), _ACTIVATIONS.index("elu")
_NAMES = "weights bias taps inputs outputs panels sources targets stride padding activation carried"
_LAYER = np.dtype([(name, np.int64) for name in _NAMES.split()])


class Decoder(NamedTuple):
    """All layers in flat arrays, so that one compiled function serves every architecture."""

    layers: Any  # records of _LAYER; `weights` and `bias` are offsets into `numbers`
    numbers: Floats
    values: Floats  # (units, 8): the current layer's input, and in the end the features
    sums: Floats  # (padded units, 8)

    def for_one_solve(self) -> "Decoder":
        """A copy with its own scratch space, so that threads can share the weights."""
        values, sums = (aligned_zeros(a.shape, np.float32) for a in (self.values, self.sums))
        return self._replace(values=values, sums=sums)


def passes_for(latent_size: int) -> int:
    return -(-latent_size // TANGENTS)


def compile_decoder(layers: tuple[Layer, ...], inputs: int) -> Decoder:
    records, blocks = [], [np.zeros(PANEL, np.float32)]
    units = widest = inputs
    for layer in layers:
        taps, outputs, inputs = layer.weights.shape
        panels, offset = -(-outputs // PANEL), sum(map(len, blocks))
        weights = np.concatenate([pack(tap).ravel() for tap in layer.weights])
        blocks += [weights, np.pad(layer.bias, [(0, 0), (0, -outputs % PANEL)]).ravel()]
        shape = (taps, inputs, outputs, panels, units // inputs, len(layer.bias))
        placing = (layer.stride, layer.padding, _ACTIVATIONS.index(layer.activation), layer.carried)
        records.append((offset, offset + len(weights), *shape, *placing))
        units, widest = layer.bias.size, max(widest, len(blocks[-1]))
    numbers = aligned_zeros((sum(map(len, blocks)),), np.float32)
    np.concatenate(blocks, out=numbers)
    scratch = np.empty((widest + 1, LANES), np.float32)
    return Decoder(np.array(records, _LAYER), numbers, scratch, scratch).for_one_solve()


@kernel
def decode_tangents(decoder: Decoder, latent: Floats, first: int) -> None:
    """Leave the features in `decoder.values`, with derivatives by latent[first : first + 7]."""
    values, units = decoder.values, len(latent)
    for unit in range(units):
        values[unit, 0] = latent[unit]
        for lane in range(1, LANES):
            values[unit, lane] = unit == first + lane - 1
    for index in range(len(decoder.layers)):
        layer = decoder.layers[index]
        _convolve(decoder, layer, 1 + len(latent) - first)
        _activate(decoder, layer)
        units = layer.targets * layer.outputs
    for lane in range(LANES):
        values[units, lane] = lane == 0


@formula
def _convolve(decoder: Decoder, layer: Any, used: int) -> None:
    padded = layer.panels * PANEL
    for unit in range(layer.targets * padded):
        for lane in range(LANES):
            decoder.sums[unit, lane] = 0.0
    for tap in range(layer.taps):
        weights = decoder.numbers[layer.weights + tap * padded * layer.inputs :]
        for source in range(layer.sources):
            target = source * layer.stride + tap - layer.padding
            if 0 <= target < layer.targets:
                given = decoder.values[source * layer.inputs :]
                sums = decoder.sums[target * padded :]
                multiply_add(weights, (layer.panels, layer.inputs, used), given, sums)


@formula
def _activate(decoder: Decoder, layer: Any) -> None:
    one = np.float32(1.0)
    for target in range(layer.targets):
        for output in range(layer.outputs):
            padded, unit = target * layer.panels * PANEL + output, target * layer.outputs + output
            x = value = decoder.sums[padded, 0] + decoder.numbers[layer.bias + padded]
            slope = one
            if layer.activation == SILU and output >= layer.carried:
                gate = one / (one + np.exp(-x))
                value, slope = x * gate, gate * (one + x * (one - gate))
            elif layer.activation == ELU and x < 0:
                slope = np.exp(x)
                value = slope - one
            for lane in range(LANES):
                decoder.values[unit, lane] = slope * decoder.sums[padded, lane]
            decoder.values[unit, 0] = value


def tangents(decoder: Decoder, latent: Floats, width: int) -> Floats:
    """The derivatives (width, latent) of the features at one latent state."""
    passes = []
    for first in range(0, len(latent), TANGENTS):
        decode_tangents(decoder, np.array(latent, dtype=np.float64), first)
        passes.append(decoder.values[:width, 1:].copy())
    return np.hstack(passes)[:, : len(latent)]
