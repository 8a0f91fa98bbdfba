"""Linear where the field is smooth, and upwind at an extremum (Sweby's limiter)."""

from romcore.fv.mesh.vectors import Number, Vector, dot, scale
from romcore.fv.terms.convection.face import Face
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import if_positive, maximum, minimum

_STEEPEST = 1000.0


@formula
def smoothness(face: Face) -> Number:
    """r: the jump behind the upwind cell over the one ahead, along the latter's direction."""
    predicted, square = dot(face.slope, face.jump), dot(face.jump, face.jump)
    steep = if_positive(-predicted, -_STEEPEST, _STEEPEST)
    return (
        2.0 * if_positive(_STEEPEST * square - abs(predicted), predicted / (square + 1e-300), steep)
        - 1.0
    )


@formula
def limited_linear(face: Face, coefficient: float) -> tuple[Number, Vector]:
    share = 2.0 / max(coefficient, 1e-15) * smoothness(face)
    return maximum(minimum(share, 1.0), 0.0), scale(0.0, face.jump)
