"""SOAP (Vyas and others, 2024): Adam in the eigenbasis of each weight matrix's gradients.

A small network on smooth data is badly conditioned, and Adam alone stalls on it. torch has no
second-order optimiser that works on minibatches.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.95, 0.99
_REFRESH = 25  # steps between eigendecompositions
_LARGEST = 512  # a longer side of a matrix is left unrotated


class _Matrix:
    """Both moments of the gradient are held in the eigenbasis."""

    def __init__(self, parameter: Tensor) -> None:
        self.parameter = parameter
        self.mean = parameter.new_zeros(len(parameter), parameter[0].numel())
        self.square = torch.zeros_like(self.mean)
        self.covariances = {
            side: parameter.new_zeros(size, size)
            for side, size in enumerate(self.mean.shape)
            if 1 < size <= _LARGEST
        }
        self.bases: dict[int, Tensor] = {}

    def rotate(self, matrix: Tensor, *, back: bool = False) -> Tensor:
        for side, basis in self.bases.items():
            turn = basis.T if back else basis
            matrix = matrix @ turn if side else turn.T @ matrix
        return matrix

    def _renew_bases(self) -> None:
        mean = self.rotate(self.mean, back=True)
        for side, covariance in self.covariances.items():
            self.bases[side] = torch.linalg.eigh(covariance.double())[1].float()
        self.mean = self.rotate(mean)

    def update(self, step: int, rate: float) -> None:
        assert self.parameter.grad is not None
        gradient = self.parameter.grad.reshape(self.mean.shape)
        for side, covariance in self.covariances.items():
            rows = gradient.T if side else gradient
            covariance.addmm_(rows, rows.T, beta=_MEMORY, alpha=1 - _MEMORY)
        if step < 8 or step % _REFRESH == 0:
            self._renew_bases()
        gradient = self.rotate(gradient)
        self.mean.lerp_(gradient, 1 - _MOMENTUM)
        self.square.lerp_(gradient.square(), 1 - _MEMORY)
        direction = self.mean.div(self.square.sqrt().add_(1e-12)).clamp_(-1, 1)
        self.parameter.sub_(self.rotate(direction, back=True).view_as(self.parameter), alpha=rate)


class Soap:
    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self._matrices = [_Matrix(parameter) for parameter in parameters]
        self._steps = 0

    def step(self, rate: float) -> None:
        with torch.no_grad():
            for matrix in self._matrices:
                matrix.update(self._steps, rate)
        self._steps += 1
