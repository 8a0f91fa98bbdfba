"""The two schemes that need no gradient."""

from romcore.kernels.compiled import formula
from romcore.mesh.vectors import Number, Vector, scale
from romcore.physics.equations.convection.face import Face


@formula
def upwind(face: Face, coefficient: float) -> tuple[Number, Vector]:
    return 0.0 * face.ahead, scale(0.0, face.jump)


@formula
def linear(face: Face, coefficient: float) -> tuple[Number, Vector]:
    return 1.0 + 0.0 * face.ahead, scale(0.0, face.jump)
