"""Values and stresses on a patch or a group of them, from the cells along it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Protocol
from weakref import WeakValueDictionary

import numpy as np

from romcore.errors import InputError
from romcore.fv.boundary import FIXED, MIXED, SLIP
from romcore.fv.mesh.geometry import Polyhedra, measure
from romcore.fv.mesh.polymesh import BOUNDARY, faces_of, positions
from romcore.fv.mesh.submesh import Submesh, cut_submesh
from romcore.fv.schemes import GradientScheme
from romcore.fv.terms.gradient import gradient_weights
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.blocks import blocks, joined, spilled
from romcore.parameters.laws import Blend
from romcore.predict.fields import FieldDecoder, boundary_fields
from romcore.predict.request import Request
from romcore.reduction.model import LocalRom, Model

Linear = Callable[[Floats], Floats]  # of (states, the surface's cells, components)
_WORK = 100  # bytes that such a function takes for each state and cell


@dataclass(frozen=True)
class Sums:
    """A `Linear` with a few results, whose matrix is known."""

    weights: Floats  # (the surface's first cells, components, sums)

    def __call__(self, values: Floats) -> Floats:
        return np.tensordot(values[:, : len(self.weights)], self.weights, 2)

    def of_modes(self, modes: Floats, cells: Ints, slots: list[int], varying: list[int]) -> Floats:
        """(modes, sums). The `slots` of the modes hold the components that are `varying`."""
        found = np.zeros((modes.shape[2], self.weights.shape[2]))
        for own in blocks(len(self.weights), 16 * modes[0].nbytes):
            rows, weights = modes[cells[own, None], slots], self.weights[own, varying]
            found += rows.reshape(-1, len(found)).T @ weights.reshape(-1, found.shape[1])
        return found


class Shape(NamedTuple):
    """The patch on one set of points."""

    normals: Floats  # (faces, 3), outward
    areas: Floats
    centres: Floats
    arms: Floats  # from each face's cell
    delta_coefficient: Floats
    # A face's strain is its `response` times the values `around` it, which counts the surface's
    # cells and then its boundary faces.
    around: Ints  # (faces, most)
    response: Floats  # (faces, 3, most * 3)
    boundary_cells: Ints  # (boundary faces,)
    boundary_normals: Floats


class Surface:
    """A patch's cells, their neighbours, and all boundary faces of the former."""

    def __init__(self, model: Model, name: str, field: str) -> None:
        self.model, self.name, mesh = model, name, model.problem.mesh
        try:
            patches = [patch for patch in model.patches(name) if patch.size]
        except InputError as error:
            error.field = f"{field}.patch"
            raise
        if not patches:
            raise InputError(f"patch {name!r} has no faces", field=field)
        on_patch = faces_of(patches)
        is_open = mesh.twins[on_patch] == BOUNDARY
        if is_open.any() != is_open.all():
            raise InputError(f"the group {name!r} holds empty or cyclic patches too", field=field)
        self.is_open, self.is_wall = is_open.all(), all(own.type == "wall" for own in patches)
        self.rows = on_patch - len(mesh.neighbour)  # among boundary faces
        self.open_rows = np.searchsorted(mesh.open_faces, on_patch) - len(mesh.neighbour)
        self._on_patch, self.is_fixed = on_patch, model.problem.points.kind == "constant"
        self._sample, self.behind = np.unique(mesh.owner[on_patch], return_inverse=True)
        self._folded: dict[Hashable, Floats] = {}

    @cached_property
    def _submesh(self) -> Submesh:
        """A request that reads no force should not wait for a large wall."""
        return cut_submesh(self.model.problem.mesh, self._sample)

    @property
    def cells(self) -> Ints:
        return self._submesh.cells

    @property
    def on_boundary(self) -> Ints:
        return self._submesh.boundary_faces

    @cached_property
    def places(self) -> Ints:
        return positions(self.on_boundary, self.rows) if self.is_open else self.rows[:0]

    @cached_property
    def _own(self) -> tuple[Polyhedra, Ints, Ints]:
        """The patch's cells, the places of its faces among theirs, and their points."""
        shapes, faces, points = self.model.problem.mesh.polyhedra(self._sample)
        return shapes, np.searchsorted(faces, self._on_patch), points

    @cached_property
    def _fixed(self) -> Shape:
        return self._measured(self.model.training_blend(0))

    def shape(self, blend: Blend) -> Shape:
        return self._fixed if self.is_fixed else self._measured(blend)

    def _measured(self, blend: Blend) -> Shape:
        problem, (shapes, faces, points) = self.model.problem, self._own
        geometry = measure(shapes, problem.points.at(blend, points))
        vectors, centres = geometry.face_areas[faces], geometry.face_centres[faces]
        areas = np.linalg.norm(vectors, axis=1) + 1e-300
        normals, arms = vectors / areas[:, None], centres - geometry.cell_centres[self.behind]
        stencil = problem.stencil(self._submesh, blend)
        gauss, inner, outer = gradient_weights(stencil, GradientScheme()), *stencil[1:3]
        own = np.concatenate([inner.left, inner.right, outer.left])
        other = np.concatenate(
            [inner.right, inner.left, len(self.cells) + np.arange(len(outer.left))]
        )
        weights = np.concatenate([gauss.left, -gauss.right, gauss.outer])
        order, counts = np.argsort(own, kind="stable"), np.bincount(own)
        slots = np.arange(counts[self.behind].max())
        used = slots < counts[self.behind, None]
        table = order[((np.cumsum(counts) - counts)[self.behind, None] + slots) * used]
        delta_coefficient = 1 / np.abs((arms * normals).sum(axis=1))
        on_face = len(self.cells) + self.places if self.is_open else self.behind
        responses = (
            _strain_response(
                normals[own], weights[table[own]] * used[own, :, None], delta_coefficient[own]
            )
            for own in blocks(len(normals), 500 * len(slots))
        )
        strain = (
            np.column_stack([other[table], on_face, self.behind]),
            joined(responses, len(table)),
        )
        return Shape(
            normals, areas, centres, arms, delta_coefficient, *strain, outer.left, outer.normal
        )

    def folded(self, key: Hashable, make: Callable[[], Floats]) -> Floats:
        """What is made from the modes alone is kept, unless the mesh moves."""
        if not self.is_fixed:
            return make()
        if key not in self._folded:
            self._folded[key] = spilled(make())
        return self._folded[key]

    def boundary_values(self, shape: Shape, kinds: Floats, cells: Floats) -> Floats:
        """(states, boundary faces, components): the cells' part. A switching condition is free."""
        return _free_part(shape, kinds, cells[:, shape.boundary_cells])

    def strain(self, shape: Shape, cells: Floats, on_boundary: Floats) -> Floats:
        """(states, faces, 3): n . dev(grad U + grad U^T), with the face's own normal derivative."""
        values = np.concatenate([own.transpose(1, 2, 0) for own in (cells, on_boundary)])
        around = np.ascontiguousarray(values)[shape.around]
        return np.moveaxis(shape.response @ around.reshape(len(around), -1, len(cells)), -1, 0)

    def friction_weights(self, shape: Shape, kinds: Floats) -> Floats:
        """(cells and then boundary faces, 3, 6): from U and its given values to the strain's load.

        It is `strain` and `boundary_values` transposed, which take far longer on every mode.
        """
        count, found = len(self.cells), np.empty((6, len(self.cells) + len(kinds), 3))
        for sums, load in zip(found, np.moveaxis(load_weights(shape), 2, 0), strict=True):
            around = (load[:, None] @ shape.response).reshape(-1, 3)
            sums.T[:] = [np.bincount(shape.around.ravel(), own, len(sums)) for own in around.T]
            inside = _free_part(shape, kinds, sums[None, count:])[0]
            sums[:count].T[:] += [np.bincount(shape.boundary_cells, own, count) for own in inside.T]
        return np.ascontiguousarray(np.moveaxis(found, 0, 2))


def load_weights(shape: Shape) -> Floats:
    """(faces, 3, 6): from stresses to their force, and its moment about the origin."""
    turned = np.cross(shape.centres[:, None], np.eye(3))
    both = np.concatenate([np.broadcast_to(np.eye(3), turned.shape), turned], axis=2)
    return np.asarray(shape.areas[:, None, None] * both)


def _free_part(shape: Shape, kinds: Floats, inside: Floats) -> Floats:
    """Of the values behind the boundary faces. For each face it is a symmetric map."""
    if inside.shape[2] == 3:
        across = (inside * shape.boundary_normals).sum(axis=2) * (kinds == SLIP)
        inside = inside - across[:, :, None] * shape.boundary_normals
    return np.asarray(inside * (1 - (kinds == FIXED) - np.maximum(kinds - MIXED, 0))[:, None])


_in_use: WeakValueDictionary[tuple[Model, str], Surface] = WeakValueDictionary()


def surface_of(model: Model, name: str, field: str) -> Surface:
    """Gauges on one patch share it, and so the modes that it has folded."""
    return _in_use.get((model, name)) or _in_use.setdefault(
        (model, name), Surface(model, name, field)
    )


def _strain_response(normals: Floats, weights: Floats, delta_coefficient: Floats) -> Floats:
    """To the neighbours of a face's cell, then to the face, and then to the cell itself.

    The cell's gradient is the sum of `weights` (faces, most, 3) times the jumps to the neighbours.
    """
    along = weights - normals[:, None] * (weights @ normals[:, :, None])
    turned = along[:, :, :, None] * normals[:, None, None]
    across = np.eye(3) + normals[:, :, None] * normals[:, None] / 3
    parts = [turned - 2 / 3 * turned.swapaxes(2, 3), (delta_coefficient * across.T).T[:, None]]
    jumps = np.concatenate(parts, axis=1)
    whole = np.concatenate([jumps, -jumps.sum(axis=1, keepdims=True)], axis=1)
    return whole.swapaxes(1, 2).reshape(len(normals), 3, -1)


class Source(Protocol):
    """A flow along a surface at some steps: a prediction's, or a run's own."""

    request: Request
    steps: Ints

    def linear(self, field: str, key: str, function: Linear) -> Floats:
        """A linear function of a field. `key` names it, if it is the same for every request."""

    def on_wall(self, field: str) -> Floats | None:
        """(steps, faces): nut or alphat, if it is known."""


class Predicted:
    def __init__(self, surface: Surface, request: Request, steps: Ints, latent: Floats) -> None:
        self.request, self.steps, self._latent, self._surface = request, steps, latent, surface
        self._decoder = FieldDecoder(request, surface.cells[:0])

    def linear(self, field: str, key: str, function: Linear) -> Floats:
        surface, problem, blend = self._surface, self.request.model.problem, self.request.blend
        columns, parts = problem.columns(field), []

        def applied(rom: LocalRom, readout: Floats) -> Floats:
            varying = [columns.index(problem.components[slot]) for slot in problem.slots(field)]
            if isinstance(function, Sums):
                sums = function.of_modes(rom.modes, surface.cells, problem.slots(field), varying)
                return readout.T @ sums
            rows, found = rom.modes[surface.cells[:, None], problem.slots(field)], []
            for part in blocks(readout.shape[1], _WORK * len(surface.cells)):
                modes = np.zeros((part.stop - part.start, len(surface.cells), len(columns)))
                modes[:, :, varying] = np.moveaxis(np.tensordot(rows, readout[:, part], 1), -1, 0)
                found.append(function(modes))
            return np.concatenate(found)

        for rom, manifold, _, features in self._decoder.features(field, self.steps, self._latent):
            if (key and surface.is_fixed) or len(features) > features.shape[1]:
                make = partial(applied, rom, manifold.readout)
                basis = surface.folded((rom, manifold, field, key), make) if key else make()
                parts.append(np.tensordot(features, basis, axes=1))
            else:
                parts.append(applied(rom, manifold.readout @ features.T))
        values = np.concatenate(parts)
        values += function(problem.reference.at(blend, surface.cells)[None][:, :, columns])
        if self.request.starts_as_given(self.steps):
            values[0] = function(problem.initial.at(blend, surface.cells)[None][:, :, columns])[0]
        return values

    def on_wall(self, field: str) -> Floats | None:
        if f"{field}_boundary" not in boundary_fields(self.request.model):
            return None
        rows = self._surface.open_rows
        return self._decoder.carried(f"{field}_boundary", self.steps, self._latent, rows)


class Saved:
    def __init__(self, surface: Surface, request: Request, run: Run, part: slice) -> None:
        self.request = request
        self.steps: Ints = np.arange(len(run.times))[part]
        self._surface, self._run, self._part = surface, run, part

    def linear(self, field: str, key: str, function: Linear) -> Floats:
        if not (key and self._surface.is_fixed):
            return self._applied(field, function)
        named = self._surface.name, field, key, self.steps.tobytes()
        return self._run.remembered(named, partial(self._applied, field, function))

    def _applied(self, field: str, function: Linear) -> Floats:
        steps, cells, found = range(len(self._run.times))[self._part], self._surface.cells, []
        for part in blocks(len(steps), max(_WORK * len(cells), 12 * self._run.mesh.n_cells)):
            own = steps[part]
            values = self._run.read(field, slice(own.start, own.stop, own.step))[:, cells]
            found.append(function(values.reshape(*values.shape[:2], -1).astype(np.float64)))
        return np.concatenate(found)

    def on_wall(self, field: str) -> Floats | None:
        if f"{field}_boundary" not in self._run.face_fields:
            return None
        return self._run.read(f"{field}_boundary", self._part)[:, self._surface.open_rows]
