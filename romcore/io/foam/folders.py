"""Which time folders make up a run, and on which mesh."""

import math
from dataclasses import dataclass
from pathlib import Path

from romcore.errors import FormatError
from romcore.io.foam.decomposed import Part, decompositions
from romcore.io.foam.evidence import Log, solver_log
from romcore.io.foam.layout import Folder, Layout
from romcore.io.foam.leftovers import without_leftovers


@dataclass(frozen=True)
class Folders:
    by_time: dict[float, Folder]
    fields: tuple[str, ...]  # which all of them hold
    layout: Layout  # of the last
    moves: bool  # the mesh
    notes: list[str]


def find_folders(case: Path, wanted: tuple[str, ...]) -> Folders:
    """The times, whole or decomposed, that hold those of the `wanted` fields that the run has."""
    layouts = map(Layout, [[Part(case, ((case, 0),))], *decompositions(case)])
    meshed = [layout for layout in layouts if layout.has_mesh]
    if not meshed:
        raise FormatError(f"{case} has no mesh in constant/polyMesh; is it a meshed OpenFOAM case?")
    saved = [(t, Folder(own, name)) for own in meshed for t, name in own.names.items()]
    held = [tuple(name for name in wanted if folder.has(name)) for _, folder in saved]
    # The initial folder may have fields that the solver does not read, and so does not write.
    ranked = sorted(zip(saved, held, strict=True), key=lambda pair: pair[0][0])
    solved = [own for _, own in ranked if {"U", "p"} <= set(own)]
    fields = max(solved[1:] or solved or held, key=len, default=())
    complete: dict[float, Folder] = {}
    for (time, folder), own in zip(saved, held, strict=True):
        if fields and set(fields) <= set(own):
            complete.setdefault(time, folder)
    partial = {time for (time, _), own in zip(saved, held, strict=True) if own} - set(complete)
    notes = [
        f"{len(partial)} time folder(s), from {time:g} on, lack one of {', '.join(fields)} and are "
        "passed over"
        for time in sorted(partial)[:1]
    ]
    changes = sorted({time for layout in meshed for time in layout.meshed})
    moves = sum(time in complete for time in changes) > 1
    if changes and not moves and min(complete, default=math.inf) < changes[-1] <= max(complete):
        notes.append(f"the mesh changes at time {changes[-1]:g}, so earlier times are left out")
        complete = {time: folder for time, folder in complete.items() if time >= changes[-1]}
    elif changes and complete and changes[-1] > max(complete):
        raise FormatError(f"{case} has a new mesh at time {changes[-1]:g}, and no fields on it")
    log = solver_log(case)
    by_time = _on_one_mesh(dict(sorted(complete.items())), notes)
    by_time = without_leftovers(case, by_time | _start(by_time, meshed, fields, log), log, notes)
    last = by_time[max(by_time)].layout if by_time else meshed[0]
    return Folders(by_time, fields, last, moves, notes)


def _start(
    by_time: dict[float, Folder], layouts: list[Layout], fields: tuple[str, ...], log: Log
) -> dict[float, Folder]:
    """A parallel run began in the processors, where setFields may have acted alone."""
    if len(by_time) < 2:
        return {}
    (first, usual), (second, solved) = list(by_time.items())[:2]
    for layout in layouts:
        if (
            len(layout.parts) == 1
            or layout is usual.layout
            or not {first, second} <= set(layout.names)
        ):
            continue
        own = Folder(layout, layout.names[first])
        ran_there = layout is solved.layout or not log.is_serial
        if (
            ran_there
            and all(map(own.has, fields))
            and not usual.layout.mesh.topology_difference(layout.mesh)
        ):
            return {first: own}
    return {}


def _on_one_mesh(by_time: dict[float, Folder], notes: list[str]) -> dict[float, Folder]:
    """Processors' folders may be left from before the case was meshed again."""
    layouts = list(dict.fromkeys(folder.layout for folder in by_time.values()))
    if len(layouts) < 2:
        return by_time
    main = max(layouts, key=lambda layout: len(layout.names))
    for other in (layout for layout in layouts if layout is not main):
        if difference := main.mesh.topology_difference(other.mesh):
            where = other.parts[0].folders[0][0].name
            notes.append(f"the times in {where} are on another mesh and are left out: {difference}")
            own = {t: Folder(main, name) for t, name in main.names.items() if t in by_time}
            return {time: folder for time, folder in own.items() if folder.has("U")}
    return by_time
