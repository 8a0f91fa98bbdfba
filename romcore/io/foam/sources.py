"""A case's sources in cell zones, from fvOptions, fvModels, fvConstraints and MRFProperties."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from romcore.errors import FormatError
from romcore.fv.conditions import Condition
from romcore.fv.mesh.polymesh import PolyMesh
from romcore.fv.schemes import Source
from romcore.io.foam.dictionary import Dictionary, matches
from romcore.io.foam.evidence import in_use
from romcore.io.foam.functions import read_function
from romcore.io.foam.parser import read_dictionary
from romcore.io.foam.scalars import passive_scalars
from romcore.io.foam.survey import LEFT_OUT, unread_notes
from romcore.kernels.arrays import Floats, Ints

_FILES = ("fvOptions", "fvModels", "fvConstraints", "MRFProperties", "porosityProperties")


class Found(NamedTuple):
    source: Source
    strength: Condition  # three numbers, which may vary in time
    constants: dict[str, float]
    still: tuple[str, ...] = ()  # patches that do not turn with a rotating frame


@dataclass(frozen=True)
class _Entry:
    name: str
    settings: Dictionary
    case: Path
    mesh: PolyMesh
    zones: dict[str, Ints]
    times: Floats

    @property
    def zone(self) -> str:
        settings = self.settings
        mode = settings.word("selectionMode", settings.word("select", "cellZone"))
        name = "all" if mode == "all" else settings.word("cellZone", "")
        if name == "all" and name not in self.zones:
            return ""
        if mode != "cellZone" or name not in self.zones:
            raise FormatError("its cells are no cell zone of the mesh")
        return name

    def found(self, kind: str, field: str, strength: Condition, **constants: float) -> Found:
        name = re.sub(r"\W", "_", f"{self.name}_{field}" if kind == "semiImplicit" else self.name)
        named = {f"{name}.{key}": float(value) for key, value in constants.items()}
        return Found(Source(kind, name, field, self.zone), strength, named)

    def strength(self, section: Dictionary, keyword: str, times: Any = 1.0) -> Condition:
        knots, values = read_function(section, keyword, self.case).tabulate(self.times)
        values = values * times
        values = np.pad(values, [(0, 0), (0, 3 - values.shape[1])])
        return Condition("fixed", values[0] if knots is None else values, knots)


def read_sources(
    case: Path, mesh: PolyMesh, zones: dict[str, Ints], times: Floats, fields: Sequence[str]
) -> tuple[list[Found], list[str]]:
    """Those that act on `fields`, and a note for each other one."""
    found: list[Found] = []
    notes: list[str] = []
    paths = (case / folder / name for name in _FILES for folder in ("constant", "system"))
    files = [read_dictionary(path) for path in paths if in_use(path)]
    lists = [file.sections().get("options", file) for file in files]
    lists += [
        own.section("fvOptions")
        for own in passive_scalars(case).values()
        if "fvOptions" in own.sections()
    ]
    for listed in lists:
        for name, own in listed.sections().items():
            kind = own.word("type", listed.path.name.removesuffix("Properties"))
            if not own.switch("active", default=True):
                continue
            entry = _Entry(name, own.sections().get(f"{kind}Coeffs", own), case, mesh, zones, times)
            try:
                if kind not in _READERS or "timeStart" in entry.settings:
                    raise FormatError("")
                new = list(_READERS[kind](entry))
                if any(one.source.field not in fields for one in new):
                    raise FormatError("its field has no equation here")
                found += new
            except FormatError as error:
                cause = str(error).rpartition(": ")[2]
                notes.append(
                    f"{listed.path.name}: {name} ({kind}) {LEFT_OUT}" + f" ({cause})" * bool(cause)
                )
    return found, notes + unread_notes(files)


def _rotation(entry: _Entry) -> Iterator[Found]:
    settings = entry.settings
    spin = entry.strength(settings, "omega", settings.direction("axis"))
    origin = dict(zip("xyz", settings.vector("origin"), strict=True))
    named = settings.values("nonRotatingPatches")[-1] if "nonRotatingPatches" in settings else []
    still = (p.name for p in entry.mesh.patches if any(matches(str(own), p.name) for own in named))
    yield entry.found("MRF", "U", spin, **origin)._replace(still=tuple(still))


def turning_walls(
    mesh: PolyMesh, found: Found, cells: Ints, given: dict[str, Condition]
) -> dict[str, Condition]:
    """The solver gives Omega x r to the zone's fixed faces, though noSlip does not write it."""
    origin, spin = np.array(list(found.constants.values())), found.strength
    changed = {}
    for name, own in given.items():
        faces = mesh.patch(name).faces
        inside = np.isin(mesh.owner[faces], cells)[:, None]
        if own.kind == "fixed" and own.times is None and name not in found.still and inside.any():
            turning = np.cross(
                np.asarray(spin.value)[..., None, :], mesh.geometry.face_centres[faces] - origin
            )
            changed[name] = Condition("fixed", np.where(inside, turning, own.value), spin.times)
    return changed


def _porosity(entry: _Entry) -> Iterator[Found]:
    if (model := entry.settings.word("type")) != "DarcyForchheimer":
        raise FormatError(f"romserve lacks the porosity model {model}")
    settings = entry.settings.sections().get(f"{model}Coeffs", entry.settings)
    constants: dict[str, float] = {}
    axes = _axes(settings.section("coordinateSystem"))
    for name in "df":
        principal = settings.vector(name)
        # A negative resistance is a multiple of the largest.
        tensor = (
            axes.T
            @ np.diag(np.where(principal < 0, -principal * principal.max(), principal))
            @ axes
        )
        constants |= {name + "xyz"[i] + "xyz"[j]: value for (i, j), value in np.ndenumerate(tensor)}
    yield entry.found("porosity", "U", Condition("fixed", np.zeros(3)), **constants)


def _axes(system: Dictionary) -> Floats:
    """A Cartesian system's, as rows."""
    sections = system.sections()
    turn = sections.get("rotation") or sections.get("coordinateRotation") or system
    kind = turn.word("type", "axes") if turn is not system else system.word("rotation", "axes")
    if system.word("type", "cartesian") != "cartesian" or kind not in (
        "none",
        "axes",
        "axesRotation",
    ):
        raise FormatError("its coordinate system is not Cartesian, with axes e1, e2 or e3")
    if kind == "none":
        return np.eye(3)
    first = next((i for i in range(3) if f"e{i + 1}" in turn and f"e{(i + 1) % 3 + 1}" in turn), 0)
    a, b = (turn.direction(f"e{i % 3 + 1}") for i in (first, first + 1))
    c = np.cross(a, b) / np.linalg.norm(np.cross(a, b))
    return np.roll([a, np.cross(c, a), c], first, axis=0)


def _semi_implicit(entry: _Entry) -> Iterator[Found]:
    settings, volumes = entry.settings, entry.mesh.geometry.volumes
    rates = settings.sections().get("injectionRateSuSp") or settings.section("sources")
    volume = volumes[entry.zones[entry.zone]].sum() if entry.zone else volumes.sum()
    volume = volume if settings.word("volumeMode") == "absolute" else 1.0
    for field, given in rates.entries.items():
        if not isinstance(given, Dictionary):
            pair, given = rates.values(field)[-1], rates.child(field)
            if not (isinstance(pair, list) and len(pair) == 2):
                raise rates.error(f"{field} should be a pair (Su Sp)")
            given.entries |= {"explicit": pair[:1], "implicit": pair[1:]}
        slope = (
            entry.strength(given, "implicit")
            if "implicit" in given
            else Condition("fixed", np.zeros(3))
        )
        if slope.times is not None:
            raise FormatError("its implicit part varies in time")
        explicit = entry.strength(given, "explicit")
        yield entry.found(
            "semiImplicit", field, explicit, Sp=np.ravel(slope.value)[0], volume=volume
        )


def _mean_velocity(entry: _Entry) -> Iterator[Found]:
    yield entry.found("meanVelocityForce", "U", Condition("fixed", entry.settings.vector("Ubar")))


_READERS: dict[str, Callable[[_Entry], Iterator[Found]]] = {
    "MRF": _rotation,
    **dict.fromkeys(("explicitPorositySource", "porosityForce"), _porosity),
    **dict.fromkeys(
        ("semiImplicitSource", "scalarSemiImplicitSource", "vectorSemiImplicitSource"),
        _semi_implicit,
    ),
    "meanVelocityForce": _mean_velocity,
}
