"""Boundary conditions as tables of kinds and values, with a row for each boundary face."""

from typing import Any, get_args

import numpy as np

from romcore.errors import FormatError
from romcore.fv.conditions import ConditionKind, Conditions, Variant
from romcore.fv.mesh.polymesh import PolyMesh
from romcore.fv.mesh.vectors import Number
from romcore.fv.systems import Physics
from romcore.kernels.arrays import Floats
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import if_positive

KINDS = get_args(ConditionKind)
# Bundles store these numbers. A mixed face has MIXED plus the share of its value that is fixed.
FIXED, FREE, SLIP, NON_REFLECTING, INLET_OUTLET, TOTAL_PRESSURE, REFLECTING, OUTLET_INLET, MIXED = (
    range(len(KINDS))
)

VARIANTS = get_args(Variant)
WEDGE, NORMAL_INFLOW, FREESTREAM, INTENSITY, MIXING_LENGTH, WALL_FUNCTION = range(1, 7)
ZERO, NUT_K, NUT_U, NUT_SPALDING = range(7, len(VARIANTS))


def tabulate_variants(
    physics: Physics, mesh: PolyMesh, conditions: Conditions, fields: list[str]
) -> Floats:
    """(boundary faces, columns + 1). The last column is alphat's."""
    first, width = len(mesh.neighbour), physics.width(fields)
    table = np.zeros((len(mesh.owner) - first, width + 1), np.float32)
    for field in (*fields, "nut", "alphat"):
        columns = [width] if field == "alphat" else physics.columns(field)
        for name, condition in conditions.get(field, {}).items():
            patch = mesh.patch(name)
            rows = slice(patch.start - first, patch.start - first + patch.size)
            table[rows, columns] = VARIANTS.index(condition.variant)
    return table


def tabulate(
    physics: Physics, mesh: PolyMesh, conditions: Conditions, fields: list[str], time: float = 0.0
) -> tuple[Floats, Floats]:
    """The kinds and the values of the conditions on `fields`, each as (boundary faces, columns)."""
    first = len(mesh.neighbour)
    kinds = np.full((len(mesh.owner) - first, physics.width(fields)), FREE, np.float32)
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
            shape = (patch.size, len(columns)) if len(columns) > 1 else (patch.size,)
            try:
                per_face = np.broadcast_to(condition.at(time), shape)
                shares = np.broadcast_to(condition.share, patch.size)[:, None]
            except ValueError:
                raise FormatError(
                    f"{field} on patch {patch.name!r} has shape {np.shape(condition.value)}; "
                    f"give one value or {shape}"
                ) from None
            kinds[rows, columns] = KINDS.index(condition.kind) + shares * (
                condition.kind == "mixed"
            )
            values[rows, columns] = per_face.reshape(patch.size, -1)
    return kinds, values


def held_shares(kinds: Floats) -> Floats:
    """The most of a face's value that its condition sets."""
    held = np.isin(kinds, (FIXED, INLET_OUTLET, OUTLET_INLET, TOTAL_PRESSURE))
    return np.asarray(held + np.maximum(kinds - MIXED, 0))


@formula
def _is_given(kind: Any, outflow: Number) -> Number:
    """Positive where the value is fixed, or the flow goes the way that fixes it."""
    way = (kind == OUTLET_INLET) * 1.0 - (kind == INLET_OUTLET) * 1.0
    return (kind == FIXED) * 1.0 + way * outflow


@formula
def fixed_share(kind: Any, outflow: Number) -> Number:
    return if_positive(_is_given(kind, outflow), 1.0, 0.0) + (kind >= MIXED) * (kind - MIXED)


@formula
def imposed(kind: Any, given: Number, inside: Number, outflow: Number) -> Number:
    """A face's value, from the given one and its cell's."""
    mixed = (kind >= MIXED) * 1.0 * (given - (kind - MIXED) * inside)
    return if_positive(_is_given(kind, outflow), given, inside + mixed)
