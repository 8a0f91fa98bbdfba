"""The snapshot HDF5 format (docs/formats.md): one run, with all that training needs."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, get_args

import h5py
import numpy as np

from romcore.errors import FormatError
from romcore.files import atomic_path, open_stamped, stamp, text_attribute
from romcore.fv.boundary import VARIANTS
from romcore.fv.conditions import Condition, ConditionKind, Conditions
from romcore.fv.mesh.polymesh import Patch, PolyMesh
from romcore.fv.systems import TURBULENCE
from romcore.io.snapshots.originals import Originals
from romcore.io.snapshots.run import Run, Setup, face_shapes, field_place
from romcore.io.snapshots.tree import mapped, read_tree, write_tree
from romcore.kernels import blocks
from romcore.kernels.arrays import Floats

# Version 3 lacks a condition's variant, and the setup's `turbulence` and `sources`.
# Version 2 also has only float32, no mixed conditions, no originals, and no `coupling` or `steady`
# in its setup. Version 1 also lacks `schemes`, and fields on faces.
VERSION = 4
_MODELLED, _TAILS = ("U", "p", "T", "nut"), ((3,), (6,), (9,))
_ROUNDING = 1e-5
_LABELS = ("face_offsets", "face_points", "owner", "neighbour")


def write_mesh(group: h5py.Group, mesh: PolyMesh) -> None:
    for name in ("points", *_LABELS):
        group[name] = getattr(mesh, name)
    group.attrs["patches"] = json.dumps([asdict(patch) for patch in mesh.patches])


def read_mesh(group: h5py.Group) -> PolyMesh:
    labels: dict[str, Any] = {name: _array(group[name], np.int64) for name in _LABELS}
    patches = tuple(Patch(**patch) for patch in json.loads(text_attribute(group, "patches")))
    points = _array(group["points"], np.float64)
    return PolyMesh(points=points, patches=patches, **labels).checked(group.file.filename)


def _array(dataset: h5py.Dataset, dtype: Any) -> Any:
    """A large one stays in its file, where all processes share it."""
    is_plain = dataset.dtype == dtype and dataset.id.get_offset() is not None
    if is_plain and blocks.HELD_BYTES < dataset.nbytes == dataset.id.get_storage_size():
        return mapped(dataset)
    return dataset[()].astype(dtype)


def needs_double(values: Floats) -> bool:
    """Whether float32 would blur the differences, as it does those of air at 1e5 Pa."""
    if values.dtype != np.float64 or values.ndim != 1 or not values.size:
        return False
    with np.errstate(all="ignore"):
        return bool(np.abs(values - values.astype(np.float32)).max() > _ROUNDING * np.ptp(values))


def write_frames(file: h5py.File, times: Floats, frames: Iterable[Mapping[str, Floats]]) -> None:
    """Write /time and /fields, one frame (a value for each cell, by field) at a time."""
    file["time"] = np.asarray(times, dtype=np.float64)
    fields = file.create_group("fields")
    for step, frame in zip(range(len(times)), frames, strict=True):
        if step == 0:
            datasets = {
                name: fields.create_dataset(name, (len(times), *np.shape(values)), np.float32)
                for name, values in frame.items()
            }
        for name, dataset in datasets.items():
            if dataset.dtype == np.float32 and needs_double(np.asarray(frame[name])):
                del fields[name]
                datasets[name] = fields.create_dataset(name, dataset.shape, np.float64)
                for earlier in range(step):
                    datasets[name][earlier] = dataset[earlier]
            datasets[name][step] = np.asarray(frame[name], dtype=datasets[name].dtype)


def write_snapshots(
    path: Path | str,
    *,
    mesh: PolyMesh,
    setup: Setup,
    conditions: Conditions,
    times: Floats,
    frames: Iterable[Mapping[str, Floats]],
    originals: Originals | None = None,
) -> None:
    """Store a run. `frames` is read once, so the run need not fit in memory."""
    with atomic_path(Path(path)) as partial, h5py.File(partial, "w") as file:
        stamp(file, "snapshots", VERSION)
        file.attrs["setup"] = setup.model_dump_json()
        write_mesh(file.create_group("mesh"), mesh)
        for field, by_patch in conditions.items():
            for patch, condition in by_patch.items():
                dataset = file.create_dataset(f"boundary/{field}/{patch}", data=condition.value)
                dataset.attrs.update(kind=condition.kind, variant=condition.variant)
                if np.any(condition.share):
                    file[f"boundary_shares/{field}/{patch}"] = condition.share
                if condition.times is not None:
                    file[f"boundary_times/{field}/{patch}"] = condition.times
        if originals is not None:
            write_tree(file, originals)
        write_frames(file, times, frames)


class SnapshotFile(Run):
    """A run stored by `write_snapshots`. Fields stay on disk until they are asked for."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with open_stamped(path, "snapshots", VERSION) as file:
            self.setup = Setup.model_validate_json(text_attribute(file, "setup"))
            self.times: Floats = file["time"][()].astype(np.float64)
            self.conditions = {
                field: {patch: self._condition(dataset) for patch, dataset in group.items()}
                for field, group in file.get("boundary", {}).items()
            }
            self.mesh = read_mesh(file["mesh"])
            self.originals = read_tree(file, Originals) if "manifest" in file else None
            shapes = {name: dataset.shape for name, dataset in file["fields"].items()}
        on_faces = face_shapes(self.mesh)
        self.face_fields = tuple(name for name in shapes if field_place(name) in on_faces)
        in_cells = [name for name in shapes if name not in self.face_fields]
        turbulent = (*TURBULENCE, "alphat") if self.setup.turbulence else ()
        conditioned = (*_MODELLED, *(name for name in self.conditions if name not in turbulent))
        self.fields = tuple(name for name in in_cells if name in conditioned)
        self.other_fields = tuple(name for name in in_cells if name not in self.fields)
        worded = self.originals.conditions if self.originals else {}
        self.restart_fields = tuple(name for name in self.other_fields if name in worded)
        for name, shape in shapes.items():
            count = on_faces.get(field_place(name), self.mesh.n_cells)
            tail = shape[2:] if name in self.other_fields and shape[2:] in _TAILS else ()
            expected = (self.times.size, count, *((3,) if name == "U" else tail))
            if shape != expected:
                raise FormatError(f"{path}: /fields/{name} has shape {shape}, not {expected}")
        if self.times.ndim != 1 or not np.all(np.diff(self.times) > 0):
            raise FormatError(f"{path}: /time must be a list of increasing times")

    def _condition(self, dataset: h5py.Dataset) -> Condition:
        kind: Any = text_attribute(dataset, "kind")
        if kind not in get_args(ConditionKind):
            kinds = ", ".join(get_args(ConditionKind))
            raise FormatError(f"{self.path}: {dataset.name} has kind {kind!r}; choose from {kinds}")
        variant: Any = text_attribute(dataset, "variant")
        if variant not in VARIANTS:
            raise FormatError(f"{self.path}: {dataset.name} has the unknown variant {variant!r}")
        times, share = (
            dataset.file.get(dataset.name.replace("/boundary/", f"/boundary_{part}/", 1))
            for part in ("times", "shares")
        )
        return Condition(
            kind,
            dataset[()],
            None if times is None else times[()],
            0.0 if share is None else share[()],
            variant,
        )

    def read(self, field: str, steps: slice, cells: slice = slice(None)) -> Floats:
        if field not in (*self.fields, *self.other_fields, *self.face_fields):
            raise FormatError(f"{self.path} has no field {field!r}, only {', '.join(self.fields)}")
        with open_stamped(self.path, "snapshots", VERSION) as file:
            values: Floats = file["fields"][field][steps, cells]
        if not np.isfinite(values).all():
            time = self.times[steps][np.argwhere(~np.isfinite(values))[0, 0]]
            raise FormatError(
                f"{self.path}: {field} holds NaN or infinity at time {time:g}; "
                "the run diverged, so rerun it or leave it out"
            )
        return values
