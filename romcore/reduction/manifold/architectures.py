"""The autoencoders in torch, and their export to plain arrays."""

from itertools import pairwise
from typing import Any, TypeAlias, cast

import numpy as np
import torch
from torch import nn

from romcore.kernels.arrays import Floats
from romcore.reduction.manifold.network import Activation, Layer, carrying, dense

_CHANNELS = (1, 8, 16, 32, 64, 128)


def _stack(*sizes: int) -> nn.Sequential:
    parts = [part for a, b in pairwise(sizes) for part in (nn.Linear(a, b), nn.SiLU())]
    return nn.Sequential(*parts[:-1])


def dense_networks(
    modes: int, latent: int, width: int, features: int | None = None
) -> tuple[nn.Sequential, nn.Sequential]:
    """Three hidden SiLU layers in the decoder, two in the encoder.

    The manifold lies in a space of as many dimensions as the last has `features`.
    """
    last = features or width
    encoder = _stack(modes, width, width, latent)
    return encoder, _stack(latent, width, (3 * width + last) // 4, last, modes)


def coordinate_networks(
    modes: int, coordinates: Floats, width: int, features: int
) -> tuple[nn.Sequential, nn.Sequential]:
    """The decoder has four hidden layers, and each unit of the first bends at one of the states."""
    latent = coordinates.shape[1]
    decoder = _stack(latent, width, width, width, features, modes)
    first, bends = cast(nn.Linear, decoder[0]), torch.randint(len(coordinates), (width,))
    with torch.no_grad():
        first.weight.mul_(3.0)
        first.bias.copy_(-(first.weight * torch.from_numpy(coordinates)[bends]).sum(dim=1))
    return _stack(modes, width, width, latent), decoder


class Bypass(nn.Module):
    """A linear map, and a stack of dense layers that adds what that misses."""

    def __init__(self, direct: Floats, stack: nn.Sequential) -> None:
        super().__init__()
        self.direct, self.stack = nn.Parameter(torch.tensor(direct, dtype=torch.float32)), stack
        with torch.no_grad():
            cast(nn.Linear, stack[-1]).weight.mul_(0.1)

    def forward(self, values: torch.Tensor) -> torch.Tensor:
        return values @ self.direct.T + self.stack(values)

    def export(self) -> list[Layer]:
        """As plain layers, which carry the narrower side of the linear map along."""
        direct = self.direct.detach().cpu().numpy()
        count, (*hidden, last) = min(direct.shape), export_layers(self.stack)
        enter, leave = (direct, np.eye(count)) if len(direct) == count else (np.eye(count), direct)
        return [*carrying(hidden, enter), dense(np.hstack([leave, last.weights[0]]), last.bias[0])]


Network: TypeAlias = nn.Sequential | Bypass


def bypass_networks(spreads: Floats, latent: int, width: int) -> tuple[Bypass, Bypass]:
    """Dense networks that start as the projection on the modes with the widest `spreads`.

    With many latent variables most of the map is linear, and layers are slow to learn that.
    """
    modes = len(spreads)
    chosen = np.sort(np.argsort(-spreads)[:latent])
    leading, sizes = np.eye(modes)[chosen], np.sqrt(spreads[chosen, None] + 1e-12)
    return (
        Bypass(leading / sizes, _stack(modes, -(-width // 2), latent)),
        Bypass((leading * sizes).T, _stack(latent, width, width, width, modes)),
    )


def convolutional_networks(modes: int, latent: int) -> tuple[nn.Sequential, nn.Sequential]:
    """The paper's five stride-2 layers, or as many as fit, with lengths derived from `modes`.

    The decoder ends linearly, where the paper's ReLU needs non-negative coefficients.
    """
    depth = min(5, modes.bit_length() - 1)
    lengths = [modes >> level for level in range(depth + 1)]
    flat = _CHANNELS[depth] * lengths[depth]
    down: list[nn.Module] = [nn.Unflatten(1, (1, modes))]
    up: list[nn.Module] = [nn.Flatten()]
    for level in range(depth):
        few, many = _CHANNELS[level : level + 2]
        down += [nn.Conv1d(few, many, 4, stride=2, padding=1), nn.ELU()]
        up += [nn.ConvTranspose1d(many, few, 4 + lengths[level] % 2, stride=2, padding=1), nn.ELU()]
    down += [nn.Flatten(), nn.Linear(flat, latent), nn.ELU()]
    up += [nn.Unflatten(1, (_CHANNELS[depth], lengths[depth])), nn.Linear(latent, flat)]
    return nn.Sequential(*down), nn.Sequential(*reversed(up))


def export_layers(network: Network) -> list[Layer]:
    """torch keeps (channel, position); our layers keep (position, channel)."""
    if isinstance(network, Bypass):
        return network.export()
    modules: list[Any] = [*network, None, None]
    layers, positions = [], 1
    for module, after, later in zip(modules, modules[1:], modules[2:], strict=False):
        if isinstance(module, nn.Unflatten):
            positions = int(module.unflattened_size[1])
        if not isinstance(module, nn.Linear | nn.Conv1d | nn.ConvTranspose1d):
            continue
        assert module.bias is not None
        weight, bias = (p.detach().cpu().numpy() for p in (module.weight, module.bias))
        shape = after.unflattened_size if isinstance(after, nn.Unflatten) else None
        activation = _activation(later if shape else after)
        if isinstance(module, nn.Conv1d):
            positions //= 2
            tiled = np.tile(bias, (positions, 1))
            layer = Layer(weight.transpose(2, 0, 1), tiled, activation, 2, 1, transposed=False)
        elif isinstance(module, nn.ConvTranspose1d):
            positions = 2 * positions + weight.shape[2] - 4
            layer = Layer(
                weight.transpose(2, 1, 0), np.tile(bias, (positions, 1)), activation, 2, 1
            )
        elif shape:
            spread = weight.reshape(*shape, -1).transpose(1, 0, 2)
            layer = Layer(spread, bias.reshape(shape).T, activation)
        else:
            by_position = weight.reshape(len(weight), -1, positions).transpose(0, 2, 1)
            layer, positions = dense(by_position.reshape(len(weight), -1), bias, activation), 1
        layers.append(layer)
    return layers


def _activation(module: object) -> Activation:
    return (
        "silu" if isinstance(module, nn.SiLU) else "elu" if isinstance(module, nn.ELU) else "linear"
    )
