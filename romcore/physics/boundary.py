"""Boundary conditions: the state on a boundary face, from the cell behind it."""

from typing import Any, get_args

import numpy as np

from romcore.arrays import Floats, Ints
from romcore.compiled import formula
from romcore.errors import FormatError
from romcore.lanes import if_positive, minimum
from romcore.mesh.polymesh import PolyMesh
from romcore.mesh.vectors import Number, Vector, dot, scale, subtract
from romcore.physics.state import PRESSURE, SCALAR, WIDTH, State, join, velocity
from romcore.physics.systems import density
from romcore.snapshots.run import ConditionKind, Conditions

KINDS = get_args(ConditionKind)
FIXED, FREE, SLIP, INLET_OUTLET, TOTAL_PRESSURE, NON_REFLECTING = (
    KINDS.index(name)
    for name in (
        "fixed",
        "zero-gradient",
        "slip",
        "inlet-outlet",
        "total-pressure",
        "non-reflecting",
    )
)
COLUMNS = {"U": slice(0, 3), "p": slice(3, 4), "T": slice(4, 5), "nut": slice(4, 5)}


def tabulate(
    mesh: PolyMesh, conditions: Conditions, fields: list[str], time: float = 0.0
) -> tuple[Ints, Floats]:
    """The kinds and the values of the conditions on `fields`, each as (boundary faces, 5)."""
    first = len(mesh.neighbour)
    kinds = np.full((len(mesh.owner) - first, WIDTH), FREE, np.int8)
    values = np.zeros(kinds.shape)
    for patch in mesh.patches:
        if patch.type in ("empty", "cyclic") or not patch.size:
            continue
        rows = slice(patch.start - first, patch.start - first + patch.size)
        for field in fields:
            condition = conditions.get(field, {}).get(patch.name)
            if condition is None:
                raise FormatError(f"{field} has no boundary condition on patch {patch.name!r}")
            kinds[rows, COLUMNS[field]] = KINDS.index(condition.kind)
            shape = (patch.size, 3) if field == "U" else (patch.size,)
            try:
                per_face = np.broadcast_to(condition.at(time), shape)
            except ValueError:
                raise FormatError(
                    f"{field} on patch {patch.name!r} has shape {np.shape(condition.value)}; "
                    f"give one value or {shape}"
                ) from None
            values[rows, COLUMNS[field]] = per_face.reshape(patch.size, -1)
    return kinds, values


@formula
def boundary_state(fluid: Any, kinds: Any, given: State, inside: State, normal: Vector) -> State:
    """`kinds` are those of U, p and the scalar.

    A non-reflecting boundary copies the cell: with an upwind flux, that sends no wave back in.
    """
    u = velocity(inside)
    outflow = dot(u, normal)
    u = subtract(u, scale(1.0 * (kinds[0] == SLIP) * outflow, normal))
    u = (
        _imposed(kinds[0], given[0], u[0], outflow),
        _imposed(kinds[0], given[1], u[1], outflow),
        _imposed(kinds[0], given[2], u[2], outflow),
    )
    inflow = minimum(outflow, 0.0)
    static = given[PRESSURE] - 0.5 * density(fluid, inside) * inflow * inflow
    pressure = _imposed(kinds[1], given[PRESSURE], inside[PRESSURE], outflow)
    pressure = if_positive(1.0 * (kinds[1] == TOTAL_PRESSURE), static, pressure)
    return join(u, pressure, _imposed(kinds[2], given[SCALAR], inside[SCALAR], outflow))


@formula
def _imposed(kind: Any, given: Number, inside: Number, outflow: Number) -> Number:
    """The given value where it is fixed, or where flow enters an inlet-outlet; else the cell's."""
    return if_positive(
        (kind == FIXED) * 1.0 - (kind == INLET_OUTLET) * 1.0 * outflow, given, inside
    )
