"""A user's case, from which each run's is copied. It is only ever read."""

import hashlib
import math
import re
import shutil
import stat
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from romcore.design.commands import find_commands, meshing, subdomains
from romcore.design.controls import is_steady, set_controls
from romcore.design.launching import OUTPUT, SCRIPT, STATUS, Script
from romcore.design.running import Order, store_case, time_folders
from romcore.design.setting import environment_text, named_in, set_entry, set_patch
from romcore.errors import FormatError, InputError, RomserveError
from romcore.fv.mesh.polymesh import PolyMesh
from romcore.io.foam.editing import EditedFile
from romcore.io.foam.files import locate
from romcore.io.foam.mesh import read_polymesh
from romcore.io.foam.parser import FoamFile, read_dictionary
from romcore.io.foam.programs import find_program
from romcore.io.foam.writer import write_dictionary
from romcore.io.inputs.design import Design

# What a run leaves, and a study that lies in its own case. Scripts skip a step whose log exists.
_NOT_COPIED = re.compile(
    r"log(\..*|s)?|.*\.(log|toml|rom|report\.html|foam)|processors?\d+.*|postProcessing|VTK"
    r"|dynamicCode|\..*"
)
_NO_GEOMETRY = re.compile(
    r"0(\.orig)?/(?!polyMesh/).+|constant/(\w+Properties|g|momentumTransport)"
    r"|(constant|system)/(fv\w+|controlDict|setFieldsDict)"
)


class BaseCase:
    """`meshed` is where the copy lies that holds the mesh of all runs, if they have one."""

    def __init__(self, path: Path, design: Design, meshed: Path, carried: Sequence[str]) -> None:
        if not locate(path / "system/controlDict"):
            raise InputError(
                f"design.case: {path} is no OpenFOAM case; it has no system/controlDict"
            )
        self.path, self._design, self._meshed, self._carried = path, design, meshed, carried
        self.control, self.steady = read_dictionary(path / "system/controlDict"), is_steady(path)
        self.commands, self.ranks = find_commands(path, design)
        self.shared = [] if self.shaping else meshing(self.commands)
        times, first = time_folders(path), self.control.number("startTime", 0.0)
        if self.control.word("startFrom", "startTime") != "startTime":
            first = 0.0 if (path / "0.orig").is_dir() else min(times, default=0.0)
        self.start, self._start = first, times[first].name if first in times else "0"
        self._results = {folder.name for time, folder in times.items() if time != first}

    @cached_property
    def shaping(self) -> list[str]:
        """The parameters that may shape the mesh."""
        parameters = self._design.parameters
        read = {name for own in parameters.values() for name in named_in(own.value or "")}
        return [
            name
            for name, own in parameters.items()
            if (
                not _NO_GEOMETRY.fullmatch(own.file)
                if own.file
                else not own.patch and name not in read
            )
        ]

    def _files(self) -> Iterator[Path]:
        """Relative to the case."""

        def below(path: Path) -> Iterator[Path]:
            if path.is_dir():
                yield from (own for inner in sorted(path.iterdir()) for own in below(inner))
            elif path.exists():
                yield path.relative_to(self.path)

        for path in sorted(self.path.iterdir()):
            if not (_NOT_COPIED.fullmatch(path.name) or path.name in self._results):
                yield from below(path)

    @cached_property
    def fingerprint(self) -> str:
        """Of all that decides what a run at given parameters is."""
        places = {"patch", "field", "file", "entry", "value"}
        given = [(n, own.model_dump(include=places)) for n, own in self._design.parameters.items()]
        digest = hashlib.sha256(repr([sorted(given), self._design.commands]).encode())
        for name in self._files():
            with (self.path / name).open("rb") as file:
                digest.update(bytes(name) + hashlib.file_digest(file, "sha256").digest())
        return digest.hexdigest()[:16]

    def check_programs(self) -> None:
        for command in self.commands:
            if "/" not in (program := command.words[0]):
                find_program(program)
            elif not (self.path / program).is_file():
                raise InputError(f"design.command: the case has no {program}")

    def copy(self, case: Path) -> None:
        """Links become files, so that no change reaches through one."""
        scripts = {Path(command.words[0]) for command in self.commands}
        for name in self._files():
            (case / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(self.path / name, case / name)
            mode = stat.S_IMODE((self.path / name).stat().st_mode) | stat.S_IWUSR
            is_script = name in scripts or name.name.startswith("All")  # an archive may drop modes
            (case / name).chmod(mode | stat.S_IXUSR * is_script)

    @cached_property
    def own_mesh(self) -> PolyMesh | None:
        """If it has one, which no command makes anew."""
        return None if meshing(self.commands) else _read_mesh(self.path)

    @cached_property
    def _mesh(self) -> PolyMesh | None:
        """That of every run, if it is known before they start."""
        return _read_mesh(self._meshed) if self.shared else self.own_mesh

    def set_up(self, case: Path, values: Mapping[str, Any], mesh: PolyMesh | None) -> list[str]:
        """In a copy. Returns what a user should be told."""
        notes, parameters = [], self._design.parameters
        for name, own in parameters.items():
            try:
                if own.file:
                    set_entry(case, name, own, values)
                if own.patch:
                    notes += set_patch(case, self._start, own, values[name], mesh)
            except RomserveError as error:
                text = str(error).replace(str(case), str(self.path))
                raise InputError(f"design.parameters.{name}: {text}") from None
        period = min(own.shortest_period or math.inf for own in parameters.values())
        if changes := set_controls(case, self.start, period):
            listed = ", ".join(f"{key} {value}" for key, value in changes.items())
            notes.insert(0, f"for training, each run's controlDict gets {listed}")
        if self.ranks > 1 and subdomains(case) != self.ranks:
            self._decompose(case, mesh)
            notes.append(
                f"with no decomposeParDict for {self.ranks} ranks, runs are cut into slabs"
            )
        return list(dict.fromkeys(notes))

    def _decompose(self, case: Path, mesh: PolyMesh | None) -> None:
        """Not by scotch, which some builds lack."""
        longest = 0
        if mesh:
            longest = max(mesh.solved_axes, key=lambda axis: float(np.ptp(mesh.points[:, axis])))
        if not locate(path := case / "system/decomposeParDict"):
            write_dictionary(path, {})
        file = EditedFile(locate(path) or path, case)
        file.set("numberOfSubdomains", str(self.ranks))
        file.set("method", "simple")
        parts = " ".join(str(self.ranks if axis == longest else 1) for axis in range(3))
        file.set("simpleCoeffs", f"{{ n ({parts}); delta 0.001; }}")
        file.save()

    def write(self, order: Order) -> Script:
        if self.shared:
            shutil.copytree(self._meshed, order.case)
        else:
            self.copy(order.case)
        self.set_up(order.case, order.parameters, self._mesh)
        values = order.parameters.items()
        given = {f"ROMSERVE_PARAMETER_{name}": environment_text(own) for name, own in values}
        return Script(self.commands[len(self.shared) :], given, self.ranks)

    def store(self, order: Order) -> None:
        store_case(order, self._carried)


def _read_mesh(case: Path) -> PolyMesh | None:
    with suppress(FormatError):
        return read_polymesh(lambda name: FoamFile(case / "constant/polyMesh" / name))[0]
    return None


@dataclass(frozen=True)
class SharedMesh:
    """The one order whose target is a meshed copy of the base case."""

    base: BaseCase

    def write(self, order: Order) -> Script:
        self.base.copy(order.case)
        return Script(self.base.shared)

    def store(self, order: Order) -> None:
        for name in (SCRIPT, STATUS, OUTPUT):
            (order.case / name).unlink(missing_ok=True)
        order.case.rename(order.target)
