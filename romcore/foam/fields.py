"""Values and boundary conditions from a field file."""

from typing import Any

import numpy as np

from romcore.foam.dictionary import Dictionary
from romcore.kernels.arrays import Floats
from romcore.mesh.polymesh import Patch, PolyMesh
from romcore.snapshots.run import Condition, ConditionKind

# OpenFOAM's type: our kind, and the keyword that holds its value.
_EXACT: dict[str, tuple[ConditionKind, str]] = {
    "fixedValue": ("fixed", "value"),
    "noSlip": ("fixed", ""),
    "zeroGradient": ("zero-gradient", ""),
    "slip": ("slip", ""),
    "symmetry": ("slip", ""),
    "symmetryPlane": ("slip", ""),
    "wedge": ("slip", ""),
    "inletOutlet": ("inlet-outlet", "inletValue"),
    "freestream": ("inlet-outlet", "freestreamValue"),
    "movingWallVelocity": ("fixed", "value"),
}
_APPROXIMATE: dict[str, tuple[ConditionKind, str]] = {
    "waveTransmissive": ("non-reflecting", ""),
    "advective": ("non-reflecting", ""),
    "totalPressure": ("total-pressure", "p0"),
    "totalTemperature": ("inlet-outlet", "T0"),
    "inletOutletTotalTemperature": ("inlet-outlet", "T0"),
    "freestreamVelocity": ("inlet-outlet", "freestreamValue"),
    "freestreamPressure": ("fixed", "freestreamValue"),
    "supersonicFreestream": ("inlet-outlet", "UInf"),
    "pressureInletOutletVelocity": ("zero-gradient", ""),
    "pressureInletVelocity": ("zero-gradient", ""),
    "fixedFluxPressure": ("zero-gradient", ""),
    "fixedGradient": ("zero-gradient", ""),
    "calculated": ("zero-gradient", ""),
    "fixedMean": ("fixed", "meanValue"),
    "turbulentInlet": ("fixed", "referenceField"),
    "maxwellSlipU": ("fixed", "Uwall"),
    "smoluchowskiJumpT": ("fixed", "Twall"),
}
# The solver works these out, and writes the result as `value` in every later time folder.
_COMPUTED = {
    "flowRateInletVelocity",
    "surfaceNormalFixedValue",
    "rotatingWallVelocity",
    "translatingWallVelocity",
    "swirlFlowRateInletVelocity",
    "cylindricalInletVelocity",
    "fixedProfile",
    "codedFixedValue",
    "uniformFixedValue",
    "scaledFixedValue",
    "uniformTotalPressure",
    "fanPressure",
    "plenumPressure",
    "turbulentDFSEMInlet",
    "timeVaryingMappedFixedValue",
    "mapped",
}
_FUNCTIONS = ("constant", "uniform", "table")
NO_CONDITION = ("empty", "cyclic", "processor", "processorCyclic")
_CONSTRAINTS = ("symmetry", "symmetryPlane", "wedge")


def field_values(section: Dictionary, keyword: str, size: int, tail: tuple[int, ...]) -> Floats:
    """An entry such as `uniform 1` or `nonuniform List<vector> ...`, as (size, *tail)."""
    entry = section.values(keyword)
    uniform = not (isinstance(entry[0], str) and entry[0] == "nonuniform")
    if size == 0:
        return np.empty((0, *tail))
    try:
        last: Any = entry[-1]
        values = last if isinstance(last, np.ndarray) else np.array(last, dtype=np.float64)
    except (ValueError, TypeError):
        raise section.error(f"{keyword!r} should hold numbers") from None
    expected = tail if uniform else (size, *tail)
    if values.shape != expected:
        raise section.error(f"{keyword!r} has shape {values.shape}, but the mesh needs {expected}")
    return np.broadcast_to(values, (size, *tail))


def face_values(
    entries: Dictionary, mesh: PolyMesh, groups: dict[str, list[str]], *, is_flux: bool
) -> Floats:
    """(faces,): a flux, or a cell field on the boundary, where it defaults to the cell's."""
    size = len(mesh.neighbour) if is_flux else mesh.n_cells
    inside = field_values(entries, "internalField", size, ())
    values = np.pad(inside, (0, len(mesh.owner) - size)) if is_flux else inside[mesh.owner]
    for patch in mesh.patches:
        if patch.type not in ("empty", *_CONSTRAINTS) and patch.size:
            section = patch_section(entries, patch, groups[patch.name])
            if "value" in section:
                values[patch.faces] = field_values(section, "value", patch.size, ())
    if not np.isfinite(values).all():
        raise entries.error("it holds NaN or infinity; the run diverged")
    return values


def patch_section(field: Dictionary, patch: Patch, groups: list[str]) -> Dictionary:
    """A patch's entry: by its name, else by one of its groups, else by a pattern."""
    boundary = field.section("boundaryField")
    for key in (patch.name, *(key for key in reversed(boundary.entries) if key in groups)):
        if key in boundary.entries:
            return boundary.section(key)
    return boundary.section(patch.name)


def read_condition(
    field: Dictionary, patch: Patch, groups: list[str], tail: tuple[int, ...]
) -> tuple[Condition, str | None]:
    """A patch's condition, and the OpenFOAM type's name if ours only approximates it."""
    if patch.type in _CONSTRAINTS:
        return Condition("slip"), None
    section = patch_section(field, patch, groups)
    name = section.word("type")
    if name == "uniformFixedValue" and (tabulated := _tabulated(section, "uniformValue", tail)):
        return tabulated, None
    if name == "scaledFixedValue" and (scaled := _scaled(section, patch.size, tail)):
        return scaled, None
    if name in _COMPUTED:
        kind: ConditionKind = "fixed"
        keyword = "value" if "value" in section else ""  # a case that has not run has none yet
    elif name in _EXACT or name in _APPROXIMATE:
        kind, keyword = _EXACT.get(name) or _APPROXIMATE[name]
    else:
        raise field.error(
            f"patch {patch.name!r} has boundary type {name!r}, which romserve cannot handle; "
            "docs/openfoam.md lists the types that it can"
        )
    value = field_values(section, keyword, patch.size, tail) if keyword else 0.0
    return Condition(kind, value), None if name in _EXACT else name


def _scaled(section: Dictionary, size: int, tail: tuple[int, ...]) -> Condition | None:
    """A fixed profile times a constant or a table."""
    factor, profile = _tabulated(section, "scale", ()), section.section("refValue")
    if factor is None or profile.word("type") != "fixedValue":
        return None
    values = np.multiply.outer(factor.value, field_values(profile, "value", size, tail))
    return Condition("fixed", values, factor.times)


def _tabulated(section: Dictionary, keyword: str, tail: tuple[int, ...]) -> Condition | None:
    """An entry if it is a constant, or a table in any of the forms that OpenFOAM writes."""
    entry = section.find(keyword)
    if isinstance(entry, Dictionary):
        kind = entry.word("type")
        data = (
            entry.values("values" if "values" in entry else "value") if kind in _FUNCTIONS else []
        )
    else:
        data = section.values(keyword)
        kind = data[0] if isinstance(data[0], str) else "constant"
        if kind == "table" and len(data) == 1:
            data = section.section(f"{keyword}Coeffs").values("values")
    if kind not in _FUNCTIONS:
        return None
    try:
        if kind != "table":
            return Condition("fixed", np.array(data[-1], dtype=np.float64).reshape(tail))
        times, values = (
            np.array(column, dtype=np.float64) for column in zip(*data[-1], strict=True)
        )
        values = values.reshape(len(times), *tail)
    except (ValueError, TypeError):
        raise section.error(
            f"{keyword} should be a value, or a table of times and values"
        ) from None
    if not (np.diff(times) > 0).all():
        raise section.error(f"the times of the table in {keyword} must increase")
    return Condition("fixed", values, times)
