"""A patch's entry in a field file as one of romserve's kinds of condition."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from romcore.errors import FormatError
from romcore.fv.conditions import Condition, ConditionKind, Variant
from romcore.fv.mesh.geometry import Geometry
from romcore.fv.mesh.polymesh import Patch, PolyMesh
from romcore.io.foam.dictionary import Dictionary
from romcore.io.foam.fields import field_values
from romcore.io.foam.functions import Function, read_function
from romcore.kernels.arrays import Floats, Ints

_UNREAD = ("tangentialVelocity", "massFlowRate")
_WRITTEN = 2e-3  # of a value: more than the files' rounding


@dataclass(frozen=True)
class PatchEntry:
    section: Dictionary
    mesh: PolyMesh
    patch: Patch  # as one part of the case has it
    places: Ints  # of its faces in the whole `mesh`
    tail: tuple[int, ...]
    case: Path
    times: Floats  # the run's, of which this entry is at the last
    area: float  # of the whole patch, in all parts

    def faces(self, keyword: str, tail: tuple[int, ...] | None = None) -> Floats:
        return field_values(
            self.section, keyword, self.patch.size, self.tail if tail is None else tail
        )

    def given(self, keyword: str, tail: tuple[int, ...]) -> tuple[Floats | None, Floats]:
        """A field or a function of time: its times, and (times or 1, faces or 1, *tail)."""
        entry = self.section.find(keyword)
        if isinstance(entry, list) and entry and str(entry[0]) in ("uniform", "nonuniform"):
            return None, self.faces(keyword, tail)[None]
        times, values = read_function(self.section, keyword, self.case).tabulate(self.times)
        if (values.shape[1] != np.prod(tail) and values.any()) or not np.isfinite(values).all():
            raise self.section.error(f"{keyword!r} should hold finite values of shape {tail}")
        shape = (len(values), 1, *tail)
        return times, np.broadcast_to(values, (len(values), int(np.prod(tail)))).reshape(shape)

    def condition(self, kind: ConditionKind, times: Floats | None, values: Floats) -> Condition:
        values = values[:, 0] if values.shape[1] < self.patch.size else values
        return Condition(kind, values[0] if times is None else values, times)

    @property
    def geometry(self) -> Geometry:
        """Of each face, and of the cell behind it."""
        (centres, areas, *in_cells), faces = self.mesh.geometry, self.places
        return Geometry(
            centres[faces], areas[faces], *(a[self.mesh.owner[faces]] for a in in_cells)
        )

    @property
    def normals(self) -> Floats:
        areas = self.geometry.face_areas
        return np.asarray(areas / np.linalg.norm(areas, axis=1, keepdims=True))

    @property
    def heights(self) -> Floats:
        """From each cell's centre to its face, along the normal; shaped to multiply a value."""
        arms = self.geometry.face_centres - self.geometry.cell_centres
        return np.asarray((arms * self.normals).sum(axis=1).reshape(-1, *[1] * len(self.tail)))


class Type(NamedTuple):
    read: Callable[[PatchEntry], Condition]
    exact: bool


def _plain(
    kind: ConditionKind, *keywords: str, variant: Variant = ""
) -> Callable[[PatchEntry], Condition]:
    """With its value under one of the `keywords`, which differ between versions."""

    def read(entry: PatchEntry) -> Condition:
        if not keywords:
            return Condition(kind, variant=variant)
        keyword = next((key for key in keywords if key in entry.section), keywords[0])
        return replace(entry.condition(kind, *entry.given(keyword, entry.tail)), variant=variant)

    return read


def _written(entry: PatchEntry) -> Condition:
    """The solver works the value out, and writes it in every time folder but the first."""
    if "value" not in entry.section and len(entry.times) == 1:
        return Condition("fixed")
    return Condition("fixed", entry.faces("value"))


def _times(entry: PatchEntry, factor: Function, profile: Floats) -> Condition:
    times, factors = factor.tabulate(entry.times)
    return entry.condition("fixed", times, np.multiply.outer(factors[:, 0], profile))


def _along_normal(entry: PatchEntry) -> Condition:
    keyword = "uniformValue" if "uniformValue" in entry.section else "refValue"
    times, speeds = entry.given(keyword, ())
    if "ramp" not in entry.section:
        return entry.condition("fixed", times, speeds[:, :, None] * entry.normals)
    if times is not None:
        raise entry.section.error(f"both {keyword} and its ramp vary in time")
    ramp = read_function(entry.section, "ramp", entry.case)
    return _times(entry, ramp, speeds[0, :, None] * entry.normals)


def _scaled(entry: PatchEntry) -> Condition:
    profile = entry.section.section("refValue")
    if profile.word("type") != "fixedValue":
        raise profile.error(f"it is of type {profile.word('type')}")
    values = field_values(profile, "value", entry.patch.size, entry.tail)
    return _times(entry, read_function(entry.section, "scale", entry.case), values)


def _flow_rate(entry: PatchEntry) -> Condition:
    """Uniform along the normals, if the case says no more; else the last profile in proportion."""
    if _is_uniform(entry.section):
        rate = read_function(entry.section, "volumetricFlowRate", entry.case)
        return _times(entry, rate, -entry.normals / entry.area)
    rates = ("volumetricFlowRate", "massFlowRate", "meanVelocity")
    keyword = next((key for key in rates if key in entry.section), None)
    if keyword is None or len(entry.times) == 1:
        return _written(entry)
    rate = read_function(entry.section, keyword, entry.case)
    times, values = rate.tabulate(entry.times)
    if times is None:
        return _written(entry)
    if not (last := rate.at(entry.times[-1:])[0, 0]):
        raise entry.section.error(f"{keyword} ends at zero, which leaves no profile")
    return entry.condition(
        "fixed", times, np.multiply.outer(values[:, 0] / last, entry.faces("value"))
    )


def _is_uniform(section: Dictionary) -> bool:
    shaped = "profile" in section or section.switch("extrapolateProfile", default=False)
    return "volumetricFlowRate" in section and not shaped


def _rotating(entry: PatchEntry) -> Condition:
    """omega axis x r, less its part along the normal."""
    arms = entry.geometry.face_centres - entry.section.vector("origin")
    profile = np.cross(entry.section.direction("axis"), arms)
    profile -= entry.normals * (profile * entry.normals).sum(axis=1, keepdims=True)
    return _times(entry, read_function(entry.section, "omega", entry.case), profile)


def _gradient(entry: PatchEntry) -> Condition:
    keyword = "uniformGradient" if "uniformGradient" in entry.section else "gradient"
    times, slopes = entry.given(keyword, entry.tail)
    return entry.condition("mixed", times, slopes * entry.heights)


def _mixed(entry: PatchEntry) -> Condition:
    """As the solver last wrote it."""
    if "valueFraction" not in entry.section and len(entry.times) == 1:
        return Condition("mixed")
    shares = entry.faces("valueFraction", ())
    if not ((shares >= 0) & (shares <= 1)).all():
        raise entry.section.error("valueFraction must lie between 0 and 1")
    fixed, slopes = shares.reshape(entry.heights.shape), entry.faces("refGradient")
    value = fixed * entry.faces("refValue") + (1 - fixed) * slopes * entry.heights
    return Condition("mixed", value, share=shares)


def _heated(entry: PatchEntry) -> Condition:
    """A flux or an outside temperature may follow a function, which scales the written values."""
    last = _mixed(entry)
    keyword = {"flux": "q", "power": "Q"}.get(entry.section.word("mode", ""), "Ta")
    if keyword not in entry.section or len(entry.times) == 1:
        return last
    times, values = entry.given(keyword, ())
    if times is None:
        return last
    if not (final := np.interp(entry.times[-1], times, values[:, 0])):
        raise entry.section.error(f"{keyword} ends at zero, which leaves nothing to scale")
    return Condition(
        "mixed", np.multiply.outer(values[:, 0] / final, last.value), times, last.share
    )


def _types(read: Callable[[PatchEntry], Condition], exact: str, near: str = "") -> dict[str, Type]:
    return {name: Type(read, name in exact.split()) for name in f"{exact} {near}".split()}


TYPES: dict[str, Type] = {
    **_types(_plain("fixed", "value"), "fixedValue movingWallVelocity"),
    **_types(_plain("fixed"), "noSlip MRFnoSlip"),
    **_types(_plain("fixed", "uniformValue"), "uniformFixedValue"),
    **_types(_along_normal, "surfaceNormalFixedValue surfaceNormalUniformFixedValue"),
    **_types(_scaled, "scaledFixedValue"),
    **_types(_flow_rate, "flowRateInletVelocity"),
    **_types(_rotating, "rotatingWallVelocity"),
    **_types(_plain("fixed", "freestreamValue", variant="freestream"), "freestreamPressure"),
    **_types(_plain("fixed", "meanValue"), "", "fixedMean fixedMeanOutletInlet"),
    **_types(_plain("fixed", "referenceField"), "", "turbulentInlet"),
    **_types(_plain("fixed", "Uwall"), "", "maxwellSlipU"),
    **_types(_plain("fixed", "Twall"), "", "smoluchowskiJumpT"),
    **_types(
        _written,
        "",
        """swirlFlowRateInletVelocity swirlInletVelocity flowRateOutletVelocity
        translatingWallVelocity cylindricalInletVelocity fixedProfile codedFixedValue exprFixedValue
        fanPressure plenumPressure turbulentDFSEMInlet turbulentDigitalFilterInlet mapped
        timeVaryingMappedFixedValue mappedValue mappedInternalValue mappedField mappedFixedValue
        atmBoundaryLayerInletVelocity outletMappedUniformInlet outletMappedUniformInletHeatAddition
        prghPressure uniformDensityHydrostaticPressure syringePressure
        matchedFlowRateOutletVelocity""",
    ),
    **_types(
        _plain("zero-gradient"),
        "zeroGradient kqRWallFunction",
        """pressureInletVelocity pressureDirectedInletVelocity
        pressureDirectedInletOutletVelocity pressureNormalInletOutletVelocity
        pressureInletOutletParSlipVelocity pressureInletUniformVelocity fluxCorrectedVelocity
        fixedFluxPressure fixedFluxExtrapolatedPressure calculated extrapolatedCalculated""",
    ),
    **_types(_plain("slip"), "slip symmetry symmetryPlane", "partialSlip fixedShearStress"),
    **_types(_plain("slip", variant="wedge"), "wedge"),
    **_types(_plain("zero-gradient", variant="normal-inflow"), "pressureInletOutletVelocity"),
    **_types(
        _plain("inlet-outlet", "intensity", variant="intensity"),
        "turbulentIntensityKineticEnergyInlet",
    ),
    **_types(
        _plain("inlet-outlet", "mixingLength", variant="mixing-length"),
        "turbulentMixingLengthDissipationRateInlet turbulentMixingLengthFrequencyInlet",
    ),
    **_types(
        _plain("zero-gradient", variant="wall-function"), "epsilonWallFunction omegaWallFunction"
    ),
    **_types(_plain("inlet-outlet", "inletValue"), "inletOutlet"),
    **_types(_plain("inlet-outlet", "uniformInletValue"), "uniformInletOutlet"),
    **_types(_plain("inlet-outlet", "freestreamValue"), "freestream"),
    **_types(_plain("inlet-outlet", "freestreamValue", variant="freestream"), "freestreamVelocity"),
    **_types(_plain("inlet-outlet", "UInf"), "", "supersonicFreestream"),
    **_types(_plain("inlet-outlet", "T0"), "", "totalTemperature inletOutletTotalTemperature"),
    **_types(_plain("outlet-inlet", "outletValue"), "outletInlet"),
    **_types(
        _plain("total-pressure", "p0", "pressure"),
        "totalPressure uniformTotalPressure",
        "entrainmentPressure prghTotalPressure",
    ),
    **_types(_plain("non-reflecting"), "", "waveTransmissive advective"),
    **_types(_gradient, "fixedGradient uniformFixedGradient", "turbulentHeatFluxTemperature"),
    **_types(_mixed, "mixed", "codedMixed exprMixed uniformMixed lumpedMassWallTemperature"),
    **_types(_heated, "", "externalWallHeatFluxTemperature externalTemperature"),
}


def read_condition(entry: PatchEntry) -> tuple[Condition, str]:
    """Also gives what a note should say, if the condition only approximates the case's."""
    name = entry.section.word("type")
    if name not in TYPES:
        raise FormatError(
            f"{entry.section.path}: patch {entry.patch.name!r} has boundary type {name!r}, which "
            "romserve cannot handle; docs/openfoam.md lists the types that it can"
        )
    try:
        condition = TYPES[name].read(entry)
    except FormatError as error:
        # The solver's own result can stand in for a function that is not understood.
        if name == "fixedValue" or "value" not in entry.section:
            raise
        cause = str(error).rpartition(": ")[2]
        return _written(entry), f"{name} is approximated as fixed, at its last value ({cause})"
    unread = next((key for key in _UNREAD if key in entry.section), "")
    if name == "flowRateInletVelocity" and not _is_uniform(entry.section):
        unread = unread or "profile"
    if unread or not TYPES[name].exact:
        cause = f", without its {unread}" * bool(unread)
        return condition, f"{name} is approximated as {condition.kind}{cause}"
    if profiled := _as_written(entry, condition):
        return (
            profiled,
            f"{name} has another value than its entries give, so the solver's own is taken",
        )
    return condition, ""


def _as_written(entry: PatchEntry, condition: Condition) -> Condition | None:
    """None if the solver wrote what was read. Else an unread entry, such as scale2, shapes it."""
    if (
        condition.kind != "fixed"
        or condition.variant
        or "value" not in entry.section
        or len(entry.times) < 2
    ):
        return None
    written, last = entry.faces("value"), entry.times[-1]
    if entry.section.word("type").endswith(("noSlip", "fixedValue")) or not written.size:
        return None
    slack = _WRITTEN * max(np.abs(condition.value).max(), np.abs(written).max())
    around = last + 3e-4 * np.ptp(entry.times) * np.array([0, -1, 1])  # a function may jump there
    if any(np.abs(written - condition.at(time)).max() <= slack for time in around):
        return None
    if condition.times is None:
        return Condition("fixed", written)
    rows, final = (
        np.reshape(condition.value, (len(condition.times), -1)),
        np.ravel(condition.at(last)),
    )
    if not final.any():
        return None
    return Condition(
        "fixed", np.multiply.outer(rows @ final / (final @ final), written), condition.times
    )


def simplified(condition: Condition) -> Condition:
    """A mixed condition that is wholly of one kind, as that kind."""
    if condition.kind == "mixed" and np.all(np.equal(condition.share, 1)):
        return Condition("fixed", condition.value, condition.times)
    return condition
