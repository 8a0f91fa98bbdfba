"""Setting a parameter in a copy of the base case: on a patch, or in any entry of a dictionary."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from romcore.errors import InputError, unknown
from romcore.fv.mesh.polymesh import PolyMesh
from romcore.io.foam.arithmetic import calculate
from romcore.io.foam.dictionary import Dictionary
from romcore.io.foam.editing import EditedFile
from romcore.io.foam.files import locate
from romcore.io.inputs.design import Parameter
from romcore.kernels.arrays import Floats

# The first of these that a condition has gives it its strength.
_STRENGTHS = [
    "uniformValue",
    "freestreamValue",
    "volumetricFlowRate",
    "massFlowRate",
    "meanVelocity",
    "omega",
    "p0",
    "T0",
    "refValue",
    "inletValue",
    "outletValue",
    "uniformInletValue",
    "UInf",
    "gradient",
    "uniformGradient",
    "q",
    "Q",
    "Ta",
    "intensity",
    "mixingLength",
    "referenceField",
    "meanValue",
]
_FUNCTIONS = [
    "uniformValue",
    "volumetricFlowRate",
    "massFlowRate",
    "meanVelocity",
    "omega",
    "uniformInletValue",
    "uniformGradient",
    "meanValue",
]  # these take a table as they are
_IN_TIME = {  # the type that takes a table in place of each, and its entry
    "fixedValue": ("uniformFixedValue", "uniformValue"),
    "totalPressure": ("uniformTotalPressure", "p0"),
    "uniformTotalPressure": ("uniformTotalPressure", "p0"),
    "inletOutlet": ("uniformInletOutlet", "uniformInletValue"),
    "fixedGradient": ("uniformFixedGradient", "uniformGradient"),
}
_BRACES = re.compile(r"\{([^{}]+)\}")
_BEFORE_NUMBER = re.compile(r"(\w+\s+)?\[[^\]]*\]\s*")


def number_text(value: Any) -> str:
    """With a point, so that #calc does not divide it as a whole number."""
    if np.ndim(value):
        return f"({' '.join(map(number_text, value))})"
    return repr(float(f"{value:.14g}") + 0.0)


def _table(times: Any, rows: Any) -> str:
    lines = (f"\n    ({number_text(time)} {row})" for time, row in zip(times, rows, strict=True))
    return f"table ({''.join(lines)}\n)"


def environment_text(value: Any) -> str:
    """A number, or a schedule as OpenFOAM's table."""
    if not isinstance(value, Mapping):
        return number_text(value)
    return " ".join(_table(value["times"], map(number_text, value["values"])).split())


def _copies(case: Path, name: str) -> list[Path]:
    """A script may put the .orig in the place of a file, or of its folder."""
    folder, _, rest = name.replace("\\", "/").partition("/")
    if Path(name).is_absolute() or ".." in (folder, *rest.split("/")):
        raise InputError(f"{name} lies outside the case, and only the case's copy may be changed")
    folders = dict.fromkeys([folder.removesuffix(".orig"), f"{folder.removesuffix('.orig')}.orig"])
    paths = (
        case / own / f"{rest}{end}" for own in folders for end in ("", ".orig") if rest or not end
    )
    if not (found := list(dict.fromkeys(filter(None, map(locate, paths))))):
        raise InputError(f"the case has no file {name}")
    return found


def named_in(template: str) -> set[str]:
    return {word for own in _BRACES.findall(template) for word in re.findall(r"[A-Za-z_]\w*", own)}


def set_entry(case: Path, name: str, parameter: Parameter, values: Mapping[str, Any]) -> None:
    assert parameter.file and parameter.entry
    entry = parameter.entry.strip("/")
    for path in _copies(case, parameter.file):
        file = EditedFile(path, case)
        own = _find(file.entries, entry)
        if "/" not in entry and (source := file.source(entry)) and source != path:
            raise InputError(f"{entry} is set in the included file {source.name}; name that file")
        template = parameter.value
        if template is None and not (isinstance(own, list) and own and isinstance(own[-1], float)):
            raise InputError(
                f'{entry} is not a plain number; give its form, such as value = "({{{name}}} 0 0)"'
            )
        if template is None:  # dimensions, or a word such as uniform, stay before the number
            before = _BEFORE_NUMBER.match(file.text(entry).decode(errors="replace"))
            word = f"{own[0]} " * (str(own[0]) in ("uniform", "constant"))
            template = f"{before[0] if before else word}{{{name}}}"
        file.set(entry, _filled(template, values))
        file.save()


def _find(entries: Dictionary, name: str) -> Any:
    found: Any = entries
    for keyword in name.split("/"):
        if not isinstance(found, Dictionary) or keyword not in found.entries:
            raise unknown("entry", keyword, found.entries if isinstance(found, Dictionary) else ())
        found = found.entries[keyword]
    return found


def _filled(template: str, values: Mapping[str, Any]) -> str:
    """What stands in braces is arithmetic on the parameters. A schedule makes it a table."""

    def at(text: str, numbers: Mapping[str, float]) -> str:
        try:
            return _BRACES.sub(
                lambda own: number_text(calculate(own[1], numbers, whole_numbers=False)), text
            )
        except ValueError as error:
            names = ", ".join(values)
            raise InputError(f"value = {template!r}: {error}, of {names}") from None

    constants = {name: own for name, own in values.items() if not isinstance(own, Mapping)}
    if not (
        varying := {name: values[name] for name in named_in(template) & {*values} - {*constants}}
    ):
        return at(template, constants)
    times = np.unique(np.concatenate([own["times"] for own in varying.values()]))
    row = re.sub(r"^\s*(uniform|constant)\s+", "", template)
    now = (
        {n: np.interp(t, own["times"], own["values"]) for n, own in varying.items()} for t in times
    )
    return _table(times, (at(row, constants | own) for own in now))


def set_patch(
    case: Path, start: str, parameter: Parameter, value: Any, mesh: PolyMesh | None
) -> list[str]:
    """The condition's own strength, scaled so that its mean is `value`. Returns notes."""
    notes = []
    for path in _copies(case, f"{start}/{parameter.field}"):
        file = EditedFile(path, case)
        for patch in parameter.patches:
            scope = _own_entry(file, patch, mesh)
            keyword, shape = _shape(_find(file.entries, scope), patch, mesh)
            if (macro := file.text(f"{scope}/{keyword}")).startswith(b"$"):
                notes.append(
                    f"{parameter.field} on {patch} was {macro.decode(errors='replace')}. Whatever "
                    "else uses that keeps its value; to change all, name it by file and entry"
                )
            _set_strength(file, scope, keyword, shape, value)
        file.save()
    return notes


def _own_entry(file: EditedFile, patch: str, mesh: PolyMesh | None) -> str:
    """A patch that shares its entry with others, by a pattern or an include, gets a copy of it."""
    boundary, scope = file.entries.section("boundaryField"), f"boundaryField/{patch}"
    known = [own.name for own in mesh.patches] if mesh else list(boundary.entries)
    if patch not in boundary or (mesh and patch not in known):
        raise unknown("patch", patch, [own for own in known if own in boundary and own != patch])
    if file.source(scope) != file.path:
        file.set(scope, file.text(boundary.section(patch).name) or b"{}")
    return scope


def _shape(section: Dictionary, patch: str, mesh: PolyMesh | None) -> tuple[str, Any]:
    """The keyword of the strength, and its value as a function of the mean."""
    kind = section.word("type")
    keyword = next((own for own in _STRENGTHS if own in section), "value")
    entry = section.find(keyword)
    is_set = keyword != "value" or kind == "fixedValue"
    if not (is_set and isinstance(entry, list)) or (
        len(entry) > 1 and str(entry[0]) not in ("uniform", "nonuniform", "constant")
    ):
        raise InputError(
            f"patch {patch} is of type {kind}, with no constant value to scale; name the entry to "
            "set by file and entry"
        )
    own = np.array(section.values(keyword)[-1], np.float64)
    is_profile = str(entry[0]) == "nonuniform"
    sizes = np.linalg.norm(own, axis=-1) if own.ndim > is_profile else own
    areas = None
    if is_profile and mesh and mesh.patch(patch).size == len(own):
        areas = np.linalg.norm(mesh.geometry.face_areas[mesh.patch(patch).faces], axis=1)
    mean = float(np.average(sizes, weights=areas))
    if not own.ndim:  # a speed along the normal points inward if it is negative
        return keyword, np.float64(-1.0 if "Normal" in kind and own < 0 else 1.0)
    if not mean:
        raise InputError(f"the value on patch {patch} is zero, so it has no direction to scale")
    return keyword, own / mean


def _set_strength(file: EditedFile, scope: str, keyword: str, shape: Floats, value: Any) -> None:
    section = _find(file.entries, scope)
    kind, form = section.word("type"), str(section.values(keyword)[0])

    def constant(factor: float) -> str | bytes:
        if form == "nonuniform":
            return file.field_text(factor * shape)
        return f"{form} " * (form in ("uniform", "constant")) + number_text(factor * shape)

    if not isinstance(value, Mapping):
        return file.set(f"{scope}/{keyword}", constant(value))
    times, factors = value["times"], value["values"]
    table = (
        _table(times, (number_text(own * shape) for own in factors)) if form != "nonuniform" else ""
    )
    changes: dict[str, str | bytes] = {keyword: constant(factors[0])}
    if form == "nonuniform" and kind == "fixedValue":
        profile = b"{ type fixedValue; value " + file.field_text(shape) + b"; }"
        scale = _table(times, map(number_text, factors))
        changes |= {"type": "scaledFixedValue", "scale": scale, "refValue": profile}
    elif table and keyword in _FUNCTIONS:
        changes[keyword] = table
    elif table and kind == "surfaceNormalFixedValue":
        changes = {keyword: constant(1.0), "ramp": _table(times, map(number_text, factors))}
    elif table and (other := _IN_TIME.get(kind)):
        changes |= {"type": other[0], other[1]: table}
    else:
        raise InputError(f"{keyword} of a {kind} condition cannot vary in time in OpenFOAM")
    for own, text in changes.items():
        file.set(f"{scope}/{own}", text)
    return None
