"""The rates and pressures that make the weighted residual least, by the normal equations.

Those are sums over cells, so a mesh can be taken a part at a time.
"""

from typing import NamedTuple

import numpy as np

from romcore.kernels.arrays import Floats
from romcore.kernels.blocks import blocks
from romcore.parameters.laws import Blend
from romcore.reduction.residuals.sample_operator import Operator

_RIDGE = 1e-7  # a uniform pressure has no gradient, and a sample may miss a mode altogether


class Balance(NamedTuple):
    """(da/dt, b) = gain @ f + lifting @ ds/dt, where gain = -inverse @ columns.T @ weights ** 2"""

    inverse: Floats  # (rates and pressures, columns)
    lifting: Floats  # (rates and pressures, inputs)


def normal_matrix(operator: Operator, factors: Floats, blend: Blend) -> Floats:
    """Of the operator's columns, and then the inputs' modes. Its cells count by `factors`."""
    columns = np.hstack([operator.columns(blend), operator.input_modes()])
    columns *= operator.weights(factors)[:, None]
    parts = (columns[own].astype(np.float64) for own in blocks(len(columns), 4 * columns[0].nbytes))
    return np.asarray(sum(part.T @ part for part in parts))


def solve_balance(normal: Floats, modes: int, rates: int) -> Balance:
    count = len(normal) - (modes - rates)
    squares = np.diag(normal)[:count]
    ridge = _RIDGE * np.diag(np.maximum(squares, 1e-12 * squares.max()))
    inverse = np.linalg.inv(normal[:count, :count] + ridge)[: rates + modes]  # without the forces
    return Balance(inverse, (-inverse @ normal[:count, count:]).astype(np.float32))


def gain_on(operator: Operator, factors: Floats, blend: Blend, inverse: Floats) -> Floats:
    """(rates and pressures, sample * solved components)"""
    weights = operator.weights(factors)
    columns = operator.columns(blend) * weights[:, None]
    parts = (columns[own].astype(np.float64) for own in blocks(len(columns), 4 * columns[0].nbytes))
    return np.hstack([(-inverse @ part.T).astype(np.float32) for part in parts]) * weights
