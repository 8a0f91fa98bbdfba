"""Boundary conditions as tables of kinds and values, with a row for each boundary face."""

from typing import Any, get_args

import numpy as np

from romcore.errors import FormatError
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import if_positive
from romcore.mesh.polymesh import PolyMesh
from romcore.mesh.vectors import Number
from romcore.physics.systems import Physics
from romcore.snapshots.run import ConditionKind, Conditions

KINDS = get_args(ConditionKind)
FIXED, FREE, SLIP, INLET_OUTLET, TOTAL_PRESSURE, NON_REFLECTING, REFLECTING = (
    KINDS.index(name)
    for name in (
        "fixed",
        "zero-gradient",
        "slip",
        "inlet-outlet",
        "total-pressure",
        "non-reflecting",
        "reflecting",
    )
)


def tabulate(
    physics: Physics, mesh: PolyMesh, conditions: Conditions, fields: list[str], time: float = 0.0
) -> tuple[Ints, Floats]:
    """The kinds and the values of the conditions on `fields`, each as (boundary faces, columns)."""
    first = len(mesh.neighbour)
    kinds = np.full((len(mesh.owner) - first, physics.width(fields)), FREE, np.int8)
    values = np.zeros(kinds.shape)
    for patch in mesh.patches:
        if patch.type in ("empty", "cyclic") or not patch.size:
            continue
        rows = slice(patch.start - first, patch.start - first + patch.size)
        for field in (name for name in fields if physics.field(name).conditioned):
            columns = physics.columns(field)
            condition = conditions.get(field, {}).get(patch.name)
            if condition is None:
                raise FormatError(f"{field} has no boundary condition on patch {patch.name!r}")
            kinds[rows, columns] = KINDS.index(condition.kind)
            shape = (patch.size, len(columns)) if len(columns) > 1 else (patch.size,)
            try:
                per_face = np.broadcast_to(condition.at(time), shape)
            except ValueError:
                raise FormatError(
                    f"{field} on patch {patch.name!r} has shape {np.shape(condition.value)}; "
                    f"give one value or {shape}"
                ) from None
            values[rows, columns] = per_face.reshape(patch.size, -1)
    return kinds, values


@formula
def imposed(kind: Any, given: Number, inside: Number, outflow: Number) -> Number:
    """The given value where it is fixed, or where flow enters an inlet-outlet; else the cell's."""
    return if_positive(
        (kind == FIXED) * 1.0 - (kind == INLET_OUTLET) * 1.0 * outflow, given, inside
    )
