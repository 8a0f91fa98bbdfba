"""The decoder's hidden layers, compiled: lane 0 carries the value and the others its tangents."""

from typing import Any, NamedTuple, get_args

import numpy as np

from romcore.kernels.arrays import Floats
from romcore.kernels.compiled import formula, kernel
from romcore.kernels.lanes import LANES, aligned_zeros
from romcore.kernels.panels import PANEL, multiply_add, pack
from romcore.reduction.manifold.network import Activation, Layer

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
    gates: Floats  # (2, units): the activation's values and slopes

    def for_one_solve(self) -> "Decoder":
        """A copy with its own scratch space, so that threads can share the weights."""
        scratch = (aligned_zeros(own.shape, np.float32) for own in self[2:])
        return Decoder(self.layers, self.numbers, *scratch)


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
    return Decoder(
        np.array(records, _LAYER), numbers, scratch, scratch, scratch.T[:2]
    ).for_one_solve()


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
    """In three loops, of which the middle one runs on vector instructions."""
    values, slopes = decoder.gates[0], decoder.gates[1]
    for target in range(layer.targets):
        sums = decoder.sums[target * layer.panels * PANEL :]
        bias = decoder.numbers[layer.bias + target * layer.panels * PANEL :]
        for output in range(layer.outputs):
            values[output], slopes[output] = sums[output, 0] + bias[output], 1.0
        _bend(layer, values[layer.carried :], slopes[layer.carried :])
        units = decoder.values[target * layer.outputs :]
        for output in range(layer.outputs):
            slope = slopes[output]
            for lane in range(LANES):
                units[output, lane] = slope * sums[output, lane]
            units[output, 0] = values[output]


@formula
def _bend(layer: Any, values: Floats, slopes: Floats) -> None:
    if layer.activation == SILU:
        for unit in range(layer.outputs - layer.carried):
            x = values[unit]
            gate = 1.0 / (1.0 + _exp(-x))
            values[unit], slopes[unit] = x * gate, gate * (1.0 + x * (1.0 - gate))
    elif layer.activation == ELU:
        for unit in range(layer.outputs - layer.carried):
            slope = _exp(min(values[unit], 0.0))
            values[unit], slopes[unit] = max(values[unit], 0.0) + (slope - 1.0), slope


@formula
def _exp(x: float) -> float:
    """To float32's precision between -30 and 30, and level beyond. The library's is a call."""
    y = min(max(x, -30.0), 30.0) / 128
    power = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * (1 / 720))))))
    for _ in range(7):
        power *= power
    return power


def tangents(decoder: Decoder, latent: Floats, width: int) -> Floats:
    """The derivatives (width, latent) of the features at one latent state."""
    passes = []
    for first in range(0, len(latent), TANGENTS):
        decode_tangents(decoder, np.array(latent, dtype=np.float64), first)
        passes.append(decoder.values[:width, 1:].copy())
    return np.hstack(passes)[:, : len(latent)]
