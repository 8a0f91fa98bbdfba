"""The two schemes that need no gradient."""

from romcore.fv.mesh.vectors import Number, Vector, scale
from romcore.fv.terms.convection.face import Face
from romcore.kernels.compiled import formula


@formula
def upwind(face: Face, coefficient: float) -> tuple[Number, Vector]:
    return 0.0 * face.ahead, scale(0.0, face.jump)


@formula
def linear(face: Face, coefficient: float) -> tuple[Number, Vector]:
    return 1.0 + 0.0 * face.ahead, scale(0.0, face.jump)
