"""Taking down a case's boundary dictionaries and zones, and writing them out again."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from romcore.errors import FormatError
from romcore.io.foam.decomposed import Placement
from romcore.io.foam.dictionary import Dictionary, Quoted, Whole
from romcore.io.foam.fields import field_values
from romcore.io.foam.units import Units
from romcore.io.foam.writer import nonuniform, uniform
from romcore.io.snapshots.originals import NUMBER, Entries, Wording
from romcore.kernels.arrays import Floats, Ints

ZONES = {"cellZones": "cell", "faceZones": "face", "pointZones": "point"}
_LONGEST = 100_000  # numbers in one entry
_LAYOUT = ("type", "nFaces", "startFace", "neighbourPatch")  # which the mesh itself holds


def patch_entries(sections: Sequence[tuple[Dictionary, Ints]], size: int) -> Entries | None:
    """From each part's entry for a patch, with its faces. None if it holds code."""
    first, entries = sections[0][0], {}
    if any(keyword.startswith("code") for keyword in first.entries):
        return None
    try:
        for keyword, entry in first.entries.items():
            if isinstance(entry, list) and entry and str(entry[0]) in ("uniform", "nonuniform"):
                entries[keyword] = Wording("", _on_faces(sections, keyword, size))
            else:
                entries[keyword] = _wording(entry)
    except FormatError:
        return None
    return entries


def _on_faces(sections: Sequence[tuple[Dictionary, Ints]], keyword: str, size: int) -> Floats:
    entry = sections[0][0].values(keyword)
    tail = np.shape(entry[-1])[entry[0] == "nonuniform" :]
    values = np.zeros((size, *tail))
    for section, faces in sections:
        values[faces] = field_values(section, keyword, len(faces), tail)
    return (values if np.ptp(values, axis=0).any() else values[:1]).reshape(-1, *tail or (1,))


def mesh_entries(placement: Placement) -> dict[str, Entries]:
    boundary = placement.part.open(f"{placement.folder}/boundary").named_dictionaries()
    found = {}
    for name, section in boundary.sections().items():
        with suppress(FormatError):
            own = section.entries.items()
            found[name] = {key: _wording(entry) for key, entry in own if key not in _LAYOUT}
    return found


def _wording(entry: Any) -> Wording:
    numbers: list[float] = []

    def text(value: Any) -> str:
        match value:
            case Dictionary():
                parts = (f"{key} {whole(own)}" for key, own in value.entries.items())
                return "{ " + " ".join(parts) + " }"
            case np.ndarray() if value.size <= _LONGEST:
                return text(value.tolist())
            case list():
                return f"({' '.join(map(text, value))})"
            case float() | int():
                numbers.append(value)
                return NUMBER
            case Units():
                return f"[{value.text}]"
            case str() if "#" not in value:
                return f'"{value}"' if isinstance(value, Quoted) else value
        raise FormatError("it is code, or too long")

    def whole(own: Any) -> str:
        return (
            text(own) if isinstance(own, Dictionary) else " ".join(map(text, _uncounted(own))) + ";"
        )

    return Wording(whole(entry).removesuffix(";"), np.array(numbers, np.float64))


def _uncounted(values: list[Any]) -> list[Any]:
    """Without the length that may stand before a list."""
    counted = len(values) > 1 and isinstance(values[-2], Whole) and isinstance(values[-1], list)
    return [*values[:-2], values[-1]] if counted and values[-2] == len(values[-1]) else values


def spelled(text: str, numbers: Floats) -> str:
    """A `Wording` as an entry."""
    if text:
        words = (f"{number:.15g}" for number in numbers.tolist())
        return "".join(part + next(words, "") for part in text.split(NUMBER))
    values = numbers if numbers.shape[1] > 1 else numbers[:, 0]
    return nonuniform(values) if np.ptp(values, axis=0).any() else uniform(values[0])


def read_zones(
    placements: Sequence[Placement], files: Iterable[str] = ZONES
) -> dict[str, dict[str, Ints]]:
    found: dict[str, dict[str, Ints]] = {}
    for file in files:
        for placement in placements:
            for name, labels in _zones(placement, file, ZONES[file]):
                zones = found.setdefault(file, {})
                zones[name] = np.union1d(zones.get(name, labels), labels)
    return found


def _zones(placement: Placement, file: str, kind: str) -> Iterator[tuple[str, Ints]]:
    if not placement.part.find(f"{placement.folder}/{file}"):
        return
    zones = placement.part.open(f"{placement.folder}/{file}").named_dictionaries()
    addresses = getattr(placement, f"{kind}s") if zones.entries else None
    for name, zone in zones.sections().items():
        try:
            own = _list(zone, f"{kind}Labels")
            labels = addresses[own]  # type: ignore[index]
            if kind == "face":
                flips = _list(zone, "flipMap") if "flipMap" in zone else 0 * own
                flipped = flips != placement.flipped[own]
                labels = (labels + 1) * np.where(flipped, -1, 1)
        except (ValueError, TypeError, IndexError):
            raise zone.error(f"these are not {kind}s of the mesh") from None
        yield name, labels


def _list(zone: Dictionary, keyword: str) -> Ints:
    values = zone.values(keyword)[-1]
    if np.size(values) > 2**31:
        raise ValueError(keyword)
    return np.array(values if np.ndim(values) else [], np.int64)
