"""The decoder's layers as matrix products in torch: a stand-in for the compiled loops."""

from typing import Any

import torch
from torch import Tensor

from romcore.kernels.lanes import LANES
from romcore.kernels.panels import PANEL
from romcore.kernels.tensors import Stacked
from romcore.reduction.manifold.decoder import ELU, SILU


def decode_tangents(decoder: Any, latent: Stacked, first: int) -> None:
    point, numbers = latent.tensor.float(), decoder.numbers.tensor[0]
    values = point.new_zeros(*point.shape, LANES)
    values[:, :, 0] = point
    for variable in range(first, min(first + LANES - 1, len(latent))):
        values[:, variable, 1 + variable - first] = 1
    for layer in decoder.layers:
        values = _activate(layer, _convolve(layer, numbers, values)).flatten(1, 2)
    features = decoder.values.tensor
    features[:, : values.shape[1]], features[:, values.shape[1]] = values, 0
    features[:, values.shape[1], 0] = 1


def _convolve(layer: Any, numbers: Tensor, values: Tensor) -> Tensor:
    """(batch, positions, outputs, lanes), with the bias in lane 0."""
    taps, inputs, outputs, panels, sources, targets = (
        int(layer[name]) for name in ("taps", "inputs", "outputs", "panels", "sources", "targets")
    )
    packed = numbers[layer["weights"] : layer["bias"]].view(taps, panels, inputs, PANEL)
    weights = packed.transpose(2, 3).flatten(1, 2)[:, :outputs]
    given = values.view(len(values), sources, inputs, LANES)
    sums = values.new_zeros(len(values), targets, outputs, LANES)
    for tap in range(taps):
        places = torch.arange(sources, device=values.device) * int(layer["stride"])
        places += tap - int(layer["padding"])
        inside = (places >= 0) & (places < targets)
        sums.index_add_(1, places[inside], weights[tap] @ given[:, inside])
    bias = numbers[layer["bias"] :][: targets * panels * PANEL].view(targets, -1)
    sums[..., 0] += bias[:, :outputs]
    return sums


def _activate(layer: Any, sums: Tensor) -> Tensor:
    x = value = sums[..., :1]
    slope = torch.ones_like(x)
    if layer["activation"] == SILU:
        gate = torch.sigmoid(x)
        gate[:, :, : layer["carried"]] = 1
        value, slope = x * gate, gate * (1 + x * (1 - gate))
    elif layer["activation"] == ELU:
        slope = x.clamp(max=0).exp()
        value = torch.where(x < 0, slope - 1, x)
    return torch.cat([value, slope * sums[..., 1:]], dim=-1)
