"""A plan's readings in a model's own names and units, with the gauges that they need."""

import math
import re
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from romcore.errors import FormatError, InputError
from romcore.io.foam.dictionary import matches
from romcore.io.inputs import post_processing
from romcore.io.inputs.readings import MAX_COLUMNS, MAX_READINGS, CalibrationPlan, folder_time
from romcore.io.inputs.tables import read_table
from romcore.io.inputs.text import plain_lines
from romcore.io.inputs.units import Unit, find_unit, time_scale
from romcore.kernels.arrays import Floats
from romcore.reduction.model import Model

_NO_READINGS = ("step", "residual")  # columns of romserve's own table of quantities
_LARGEST = 1e30
_MEASURES = {  # by the end of a quantity's name
    "u[xyz]": ("velocity",),
    "p|shear": ("pressure", "kinematic pressure"),
    "k": ("kinematic pressure",),
    "t": ("temperature",),
    "f[xyz]": ("force",),
    "m[xyz]": ("moment",),
    "flow_rate": ("flow rate",),
    "c[dlm]|nusselt": ("number",),
    ".*": ("other", "number"),
}


class Measurements:
    def __init__(self, model: Model, plan: CalibrationPlan) -> None:
        self._model, self._plan = model, plan
        self._is_gas = model.problem.physics_name == "compressible"
        given = plan.quantities.model_dump() if plan.quantities else model.quantities
        self.quantities: dict[str, dict[str, Any]] = {
            kind: dict(given.get(kind, {})) for kind in ("forces", "probes", "patches")
        }
        self.quantities["probes"] |= plan.probes
        self.series: dict[str, tuple[Floats | None, Floats]] = {}
        self.probed: set[str] = set()  # by OpenFOAM, which may have had fields that the model lacks
        self.notes: list[str] = []
        self.warnings: list[str] = []
        for name, own in (plan.readings or {}).items():
            self._add(name, own.times, own.values)
        files = plan.files or ({} if plan.csv is None else {"the CSV": plan.csv or "\n"})
        paths = {PurePosixPath(name): plain_lines(text) for name, text in files.items()}
        try:
            for path in sorted(paths, key=lambda own: (folder_time(own) or 0.0, len(own.name))):
                self._read(path, paths[path])
        except FormatError as error:
            raise InputError(str(error), field="files" if plan.files else "csv") from None
        if not self.series:
            raise InputError("; ".join(["there are no readings", *self.notes]), field="readings")

    def _read(self, path: PurePosixPath, text: str) -> None:
        if not text:
            self.notes.append(f"{path} is passed over: it is not of probes or forces")
        elif places := post_processing.probe_places(text):
            self._probes(path, text, places)
        elif re.match(r"#\s*Force", text):
            self._forces(path, text)
        elif not re.match(r"#\s*Moment", text):
            self._table(path, text)

    def _add(
        self, name: str, times: Sequence[float] | None, values: Any, *, iterations: bool = False
    ) -> None:
        """Without its gaps. A restart's readings take over from where they begin."""
        values = np.array(values, np.float64)
        kept = np.flatnonzero(~np.isnan(values))[-1 if iterations else 0 :]
        if not len(kept):
            return
        if not (most := np.abs(values[kept]).max()) < _LARGEST:
            raise InputError(
                f"{name} has the reading {most:g}, which no flow has", field="readings"
            )
        stamps, values = None if times is None else np.array(times, np.float64)[kept], values[kept]
        before, old = self.series.get(name, (None, values))
        if before is not None and stamps is not None and not iterations:
            earlier = before < stamps[0]
            stamps, values = np.append(before[earlier], stamps), np.append(old[earlier], values)
        self.series[name] = stamps, values

    def _table(self, path: PurePosixPath, text: str) -> None:
        table = read_table(text, path, MAX_READINGS, ["time"], gaps=True)
        if not table.header or len(table.header) > MAX_COLUMNS:
            raise FormatError(
                f"{path} needs a header: time, and up to {MAX_COLUMNS} names such as a.Ux"
            )
        for name in (name for name in table.header if table.header.count(name) > 1):
            raise FormatError(f"{path} has two columns for {name}")
        rows, times = np.array(table.rows), None
        columns = dict(enumerate(zip(table.header, table.units, strict=True)))
        for place, (name, unit) in list(columns.items()):
            if times is None and (scale := time_scale(name, unit, path)):
                rows = rows[~np.isnan(rows[:, place])]
                times = (scale * rows[:, place]).tolist()
                del columns[place]
        for place, (name, unit) in columns.items():
            if name not in _NO_READINGS:
                _, factor, offset = self._unit(name, unit) if unit else Unit("")
                self._add(name, times, factor * rows[:, place] + offset)

    def _unit(self, name: str, text: str) -> Unit:
        """From the column's to the model's, whose pressures and forces may be per unit density."""
        unit, label = find_unit(text), name.rpartition(".")[2].lower()
        allowed = next(own for ends, own in _MEASURES.items() if re.fullmatch(ends, label))
        if self._is_gas and allowed[0] == "pressure":
            allowed = allowed[:1]
        if unit is None or unit.measures not in allowed:
            wanted = f"a unit of {allowed[0]}" if allowed[0] != "other" else "its unit"
            raise FormatError(
                f"{name} is in {text}, which romserve does not know as {wanted}; use SI units"
            )
        if self._is_gas or unit.measures not in ("pressure", "force", "moment"):
            return unit
        force = self.quantities["forces"].get(name.partition(".")[0], {})
        own = force.get("density") if unit.measures != "pressure" else None
        if not (density := self._plan.density or own):
            raise FormatError(
                f"{name} is in {text}, but {self._model.name} is incompressible, so its pressures "
                "and forces are per unit density; give the fluid's density"
            )
        return unit._replace(factor=unit.factor * (own or 1.0) / density)

    def _probes(self, path: PurePosixPath, text: str, places: list[tuple[float, ...]]) -> None:
        if (
            re.sub(r"_[\d.e+-]+$", "", path.name) not in self._model.problem.fields
            and folder_time(path) is not None
        ):
            self.notes.append(f"{path} is passed over: the model has no such field")
            return
        times, found = post_processing.read_probes(text, path)
        for place, columns in zip(places, found, strict=True):
            if not columns:
                self.notes.append(f"the probe at {place} has no readings: OpenFOAM did not find it")
            for label, values in columns.items():
                self.probed.add(name := f"{self._probe_name(place)}.{label}")
                self._add(name, times, values, iterations=self._model.problem.steady)

    def _probe_name(self, place: tuple[float, ...]) -> str:
        probes, near = self.quantities["probes"], 1e-5 * math.hypot(*place)
        known = (name for name, own in probes.items() if math.dist(own, place) <= near)
        new = (name for i in range(len(probes) + 1) if (name := f"probe{i}") not in probes)
        probes.setdefault(name := next(known, None) or next(new), place)
        return name

    def _forces(self, path: PurePosixPath, text: str) -> None:
        """The model's gauge is set up as the function was."""
        times, columns, stated = post_processing.read_forces(text, path)
        settings = post_processing.function_settings(
            path.parent.parent.name, self._plan.dictionaries
        )
        name, patch = self._force_on(path, settings.get("patches"))
        forces, density = self.quantities["forces"], settings.get("rhoInf") or self._plan.density
        force = forces.get(name, {}) | {"patch": patch} | stated
        if settings:
            force["pressure"] = settings.get("pRef", 0.0) / (
                1.0 if self._is_gas else density or 1.0
            )
        if density:
            force["density"] = density
        elif self._is_gas == ("cd" in columns):
            taken = force.get("density") or ("the free stream's" if self._is_gas else 1)
            self.warnings.append(
                f"the rhoInf of {path} is not to be found, so the density is taken to be {taken}; "
                "keep the case's system folder beside postProcessing, or give the density"
            )
        if "cd" in columns and not force.get("area"):
            raise FormatError(f"{path} states no Aref, so the force {name} needs an area")
        forces[name] = force
        for label, values in columns.items():
            self._add(f"{name}.{label}", times, values, iterations=self._model.problem.steady)

    def _force_on(self, path: PurePosixPath, patterns: list[str] | None) -> tuple[str, str]:
        """A gauge's name and its patch: by the function's patches, or else by its folder."""
        forces, model = self.quantities["forces"], self._model
        names = [*(patch.name for patch in model.problem.mesh.patches), *model.patch_groups]
        covers = {name: {patch.name for patch in model.patches(name)} for name in names}
        meant = set().union(
            *(covers[n] for n in names if any(matches(p, n) for p in patterns or ()))
        )
        patches = [name for name in names if meant and covers[name] == meant]
        if meant and not patches:
            raise FormatError(
                f"{path} is of {' and '.join(n for n in names if n in meant)} together; a force "
                "needs one patch, or one group"
            )
        fitting = [name for name, own in forces.items() if not patches or own["patch"] in patches]
        named = [name for name in fitting if name in path.parts] or fitting
        if patches and not named:
            return re.sub(r"\W|^(?=\d)", "_", patches[0]), patches[0]
        if not patches and len(named) != 1:
            raise FormatError(
                f"{path} could be of any of the model's forces ({', '.join(forces) or 'none'}); "
                "name its folder after one"
            )
        return named[0], forces[named[0]]["patch"]
