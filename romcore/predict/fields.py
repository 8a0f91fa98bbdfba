"""Decoding latent states into whole fields."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from romcore.errors import unknown
from romcore.fv.mesh.polymesh import positions
from romcore.io.snapshots.run import field_place
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.caching import Recent
from romcore.predict.derived import derive, derived_names
from romcore.predict.eddy import EddyViscosity
from romcore.predict.request import Request
from romcore.reduction.manifold.network import Autoencoder
from romcore.reduction.model import LocalRom, Model

_bases: WeakKeyDictionary[LocalRom, dict[str, Floats]] = WeakKeyDictionary()
_eddies: WeakKeyDictionary[LocalRom, Recent[EddyViscosity]] = WeakKeyDictionary()
_lock = threading.Lock()
_MOST_FOLDED = 2**25  # numbers


def check_fields(model: Model, names: Sequence[str] | None) -> list[str]:
    for name in names or ():
        if name not in (known := [*model.fields, *derived_names(model)]):
            raise unknown("field", name, known, field="fields")
    return list(dict.fromkeys(names or model.fields))


def boundary_fields(model: Model) -> list[str]:
    """Of `nut_boundary` and `alphat_boundary`, those that the model gives."""
    problem = model.problem
    if problem.turbulence:
        return ["nut_boundary", *["alphat_boundary"] * ("expansion" in problem.properties)]
    return [name for name in model.regions[0].roms[0].carried if field_place(name) == "boundary"]


def field_type(model: Model, name: str) -> tuple[type[np.floating], tuple[int, ...]]:
    """The type of a field's numbers, and the shape of one cell's."""
    carried = model.regions[0].roms[0].carried.get(name)
    width = carried.modes.shape[1] if carried else 3 if name == "U" else 1
    return np.float64 if name in model.precise else np.float32, (width,) * (width > 1)


class FieldDecoder:
    """The fields of one prediction, in every cell or only in `cells`."""

    def __init__(self, request: Request, cells: Ints | None = None) -> None:
        self.request, self.cells = request, cells
        self.model, self.blend = request.model, request.blend
        self._rows: Any = slice(None) if cells is None else cells
        self._own_bases: dict[LocalRom, dict[str, Floats]] = {}
        # A large part of the mesh is quicker taken from the whole, whose bases are kept.
        self._is_large = cells is not None and 4 * len(cells) > self.model.problem.mesh.n_cells

    def decode(self, field: str, steps: Ints, latent: Floats) -> Floats:
        """One field at increasing `steps`, given their latent states: (steps, cells[, 3])."""
        dtype = field_type(self.model, field)[0]
        if self._is_large:
            return np.ascontiguousarray(self._whole.decode(field, steps, latent)[:, self._rows])
        if field in derived_names(self.model):
            whole = self._whole if field == "vorticity" else self
            found = derive(field, self.request, steps, lambda own: whole.decode(own, steps, latent))
            return (found if whole is self else found[:, self._rows]).astype(dtype)
        if field == "nut" and self.model.problem.turbulence:
            cells = np.arange(self.model.problem.mesh.n_cells)[self._rows]
            own, places = np.unique(cells, return_inverse=True)
            return self._eddy(own, steps, latent)[1][:, places].astype(dtype)
        if field not in self.model.problem.fields:
            return self.carried(field, steps, latent, self._rows).astype(dtype)
        if field == "rho":
            pressure, temperature = (self.decode(name, steps, latent) for name in "pT")
            constant = float(self.model.problem.fluid.at(self.blend)[0])
            return (pressure / (constant * temperature)).astype(dtype, copy=False)
        columns = self.model.problem.columns(field)
        reference = self._reference[:, columns].ravel().astype(dtype)
        values = np.empty((len(steps), len(reference)), dtype)
        for rom, manifold, part, features in self.features(field, steps, latent):
            # With no decoder, a folded basis is as large as the modes. It pays only in a few cells.
            folds = manifold.hidden or (self.cells is not None and reference.size < len(features))
            if not folds or reference.size * features.shape[1] > _MOST_FOLDED:
                coefficients = features @ manifold.readout.T
                np.add(self._times_modes(coefficients, rom, field), reference, out=values[part])
            elif len(features) > 2 * features.shape[1] and dtype is np.float32:
                # The basis is the smaller to add to.
                basis = self._basis(rom, manifold, field).copy()
                basis[-1] += reference
                np.matmul(features, basis, out=values[part])
            else:
                np.matmul(features, self._basis(rom, manifold, field), out=values[part])
                values[part] += reference
        if self.request.starts_as_given(steps):
            values[0] = self.model.problem.initial.at(self.blend, self._rows)[:, columns].ravel()
        if field in self.model.problem.turbulent_fields:
            return np.exp(values, out=values)
        return values.reshape(len(steps), len(self._reference), 3) if columns[1:] else values

    @cached_property
    def _reference(self) -> Floats:
        return self.model.problem.reference.at(self.blend, self._rows)

    @cached_property
    def _whole(self) -> "FieldDecoder":
        return self if self.cells is None else FieldDecoder(self.request)

    def _eddy(self, cells: Ints, steps: Ints, latent: Floats) -> tuple[Ints, Floats, Floats]:
        """As `EddyViscosity` gives its faces and values."""
        model, rom = self.model, self.request.region.roms[0]
        with _lock:
            kept = _eddies.setdefault(rom, Recent(24))
        eddy = kept.get(cells.tobytes(), lambda: EddyViscosity(replace(model, regions=()), cells))
        near, names = (
            FieldDecoder(self.request, eddy.submesh.cells),
            ("U", *model.problem.turbulent_fields),
        )
        manifold, own = rom.decoding("U", self.request.options.linear)
        assert rom.faces is not None
        leaving = (
            manifold.decode(latent[:, own])
            @ rom.faces.flux[len(model.problem.mesh.neighbour) + eddy.faces].T
        )
        fields = {name: near.decode(name, steps, latent) for name in names}
        return eddy.faces, *eddy.at(self.request.blend_at(steps), fields, leaving)

    def carried(self, field: str, steps: Ints, latent: Floats, rows: Any) -> Floats:
        """A field that is no part of the state. `rows` are cells, or open boundary faces."""
        mesh = self.model.problem.mesh
        if self.model.problem.turbulence and field in boundary_fields(self.model):
            faces = np.arange(len(mesh.open_faces) - len(mesh.neighbour))[rows]
            cells = np.unique(mesh.owner[mesh.open_faces[len(mesh.neighbour) + faces]])
            own, _, values = self._eddy(cells, steps, latent)
            return values[:, positions(own, faces), int(field != "nut_boundary")]
        parts = [
            rom.carried[field].at(features @ manifold.readout.T, self.blend.point, rows)
            for rom, manifold, _, features in self.features("U", steps, latent)
        ]
        return np.concatenate(parts) if parts else np.empty(0)

    def features(
        self, field: str, steps: Ints, latent: Floats
    ) -> Iterator[tuple[LocalRom, Autoencoder, slice, Floats]]:
        """Each local ROM and its manifold, the part of `steps` on it, and the features."""
        roms = self.request.region.roms
        ends = np.searchsorted(steps, [rom.takes_over for rom in roms[1:]], side="right")
        for rom, start, end in zip(roms, [0, *ends], [*ends, len(steps)], strict=True):
            if start < end:
                manifold, own = rom.decoding(field, self.request.options.linear)
                yield rom, manifold, slice(start, end), manifold.features(latent[start:end, own])

    def blocks(
        self, fields: Sequence[str], steps: Ints, latent: Floats, block_bytes: int = 16 * 2**20
    ) -> Iterator[tuple[Ints, dict[str, Floats]]]:
        """As `decode`, a few steps at a time, so that memory stays bounded."""
        per_step = 4 * max(1, len(self._reference)) * (len(fields) + 2 * ("U" in fields))
        per_step += 32 * self.model.problem.mesh.n_cells * ("vorticity" in fields)
        size = max(1, block_bytes // max(1, per_step))
        for start in range(0, len(steps), size):
            part = slice(start, start + size)
            yield (
                steps[part],
                {name: self.decode(name, steps[part], latent[part]) for name in fields},
            )

    def _basis(self, rom: LocalRom, manifold: Autoencoder, field: str) -> Floats:
        """(features, values): the readout folded into a field's modes, once for each local ROM."""
        with _lock:
            kept = (_bases if self.cells is None else self._own_bases).setdefault(rom, {})
            if field not in kept:
                kept[field] = self._times_modes(manifold.readout.T, rom, field)
            return kept[field]

    def _times_modes(self, coefficients: Floats, rom: LocalRom, field: str) -> Floats:
        problem = self.model.problem
        columns = problem.columns(field)
        values = np.zeros((len(coefficients), len(self._reference), len(columns)), np.float32)
        for place, column in enumerate(columns):
            if column in problem.components:
                modes = rom.modes[self._rows, problem.components.index(column)]
                values[:, :, place] = coefficients @ modes.T
        return values.reshape(len(values), -1)
