"""What a scheme knows about a face, all from the step before.

A scheme is `f(face, coefficient) -> (share, correction)`, and the value that the flux carries is

    upwind + share * face.ahead * (downwind - upwind) + correction

with the cells' values from the new step. So `share` is 0 for upwind and 1 for linear.
"""

from typing import NamedTuple

from romcore.fv.mesh.vectors import Number, Vector


class Face(NamedTuple):
    ahead: Number  # the downwind cell's weight in linear interpolation
    jump: Vector  # from the upwind cell to the downwind one
    slope: Vector  # that jump, as the upwind cell's gradient predicts it
    reach: Vector  # from the upwind cell to the face, by the same gradient
