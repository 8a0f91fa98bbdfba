"""The upwind value, carried to the face along its gradient."""

from romcore.fv.mesh.vectors import Number, Vector, dot, scale
from romcore.fv.terms.convection.face import Face
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import maximum, minimum


@formula
def linear_upwind(face: Face, coefficient: float) -> tuple[Number, Vector]:
    return 0.0 * face.ahead, face.reach


@formula
def linear_upwind_v(face: Face, coefficient: float) -> tuple[Number, Vector]:
    """No further, along its own direction, than linear interpolation goes."""
    most = face.ahead * dot(face.reach, face.jump) / (dot(face.reach, face.reach) + 1e-300)
    return 0.0 * face.ahead, scale(minimum(maximum(most, 0.0), 1.0), face.reach)


@formula
def lust(face: Face, coefficient: float) -> tuple[Number, Vector]:
    """Three parts linear and one part linearUpwind."""
    return 0.75 + 0.0 * face.ahead, scale(0.25, face.reach)
