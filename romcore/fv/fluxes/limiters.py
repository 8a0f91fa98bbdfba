"""Limited reconstruction of a face's state from the cell on one side of it."""

from typing import get_args

from romcore.fv.fluxes.state import State, combine, join, velocity
from romcore.fv.mesh.vectors import Number, add, dot, scale
from romcore.fv.schemes import Limiter
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import maximum, minimum

LIMITERS = get_args(Limiter)
UPWIND, LINEAR, LIMITED_LINEAR, VAN_LEER = (
    LIMITERS.index(name) for name in ("upwind", "linear", "limitedLinear", "vanLeer")
)
_TINY = 1e-300


@formula
def needs_gradient(limiter: int) -> bool:
    return limiter != UPWIND and limiter != LINEAR


@formula
def reconstruct(limiter: int, cell: State, jump: State, slope: State, share: Number) -> State:
    """cell + share psi(r) jump, with r = (2 slope - jump) / jump.

    `jump` is the difference across the face, `slope` the cell's gradient times the same distance,
    and `share` how far along it the face lies. The vector's three components have one limiter.
    """
    behind = combine(2.0, slope, -1.0, jump)
    vector = velocity(jump)
    psi = _psi(limiter, dot(velocity(behind), vector), dot(vector, vector))
    fourth = _psi(limiter, behind[3] * jump[3], jump[3] * jump[3])
    fifth = _psi(limiter, behind[4] * jump[4], jump[4] * jump[4])
    return join(
        add(velocity(cell), scale(share * psi, vector)),
        cell[3] + share * fourth * jump[3],
        cell[4] + share * fifth * jump[4],
    )


@formula
def _psi(limiter: int, product: Number, square: Number) -> Number:
    """The limiter at r = product / square."""
    if limiter == VAN_LEER:
        return (product + abs(product)) / (square + abs(product) + _TINY)
    steepness = 2.0 if limiter == LIMITED_LINEAR else 1.0
    return minimum(maximum(steepness * product, 0.0), square) / (square + _TINY)
