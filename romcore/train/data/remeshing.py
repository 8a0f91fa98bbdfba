"""Runs that each have their own mesh, brought onto morphed copies of one of them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from romcore.errors import FormatError
from romcore.io.snapshots.file import SnapshotFile
from romcore.io.snapshots.run import Run
from romcore.morphing.mapped import MappedRun
from romcore.morphing.morph import Morph
from romcore.parameters.interpolation import Interpolant
from romcore.progress import Progress, tracked
from romcore.train.data.dataset import Dataset, Member
from romcore.train.data.discovery import check_mesh
from romcore.train.data.selection import Selection


def on_one_mesh(dataset: Dataset, work: Path | None, progress: Progress) -> Dataset:
    """With a folder to `work` in, the mapped runs are stored there."""
    first = dataset.members[0].run.mesh
    if not any(first.topology_difference(member.run.mesh) for member in dataset.members):
        return dataset
    reference, members = _middle(dataset.with_role("train")), list[Member]()
    check_mesh(reference.run)
    morph, fields = Morph(reference.run.mesh), [*dataset.fields, *dataset.others]
    for index, member in enumerate(tracked(dataset.members, "Morphing the mesh", progress)):
        run = member.run
        if work and (path := work / f"mapped-{index}.h5").exists():
            run = SnapshotFile(path)
        elif member is not reference:
            run = _mapped(member, reference, morph)
            if work:
                run = Selection(run, range(len(run.times)), len(run.times)).stored(fields, path)
        run.share_topology(members[0].run.mesh if members else run.mesh)
        run.unmapped = None if member is reference else member.run
        members.append(replace(member, run=run))
    note = (
        f"the runs' meshes differ: that of {reference.entry.case} was morphed onto each run's "
        "walls, and the run was mapped to it. All errors are measured on the runs' own meshes"
    )
    return replace(dataset, members=members, notes=[note, *dataset.notes])


def as_solved(runs: Sequence[Run]) -> list[int]:
    """The places of those that were not mapped. Only they satisfy the solver's equations."""
    return [place for place, run in enumerate(runs) if run.unmapped is None] or [0]


def _middle(members: list[Member]) -> Member:
    """The one whose mesh has least far to go."""
    nodes = np.array([member.point for member in members])
    places = Interpolant.plain(nodes).place(nodes)
    return members[int(np.linalg.norm(places - 0.5, axis=1).argmin())]


def _mapped(member: Member, reference: Member, morph: Morph) -> Run:
    check_mesh(member.run)
    try:
        return MappedRun(member.run, morph.onto(member.run.mesh), reference.run)
    except FormatError as error:
        raise FormatError(
            f"the mesh of {reference.entry.case} cannot be morphed into that of "
            f"{member.entry.case}, because {error}; leave that run out, or narrow the ranges"
        ) from None
