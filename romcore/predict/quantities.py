"""Forces and probes at every step, from the few cells that they read."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from romcore.bundle.model import Chart, Model
from romcore.errors import InputError
from romcore.inputs.schemas import Force, Quantities
from romcore.kernels.arrays import Floats, Ints
from romcore.manifold.network import Autoencoder
from romcore.mesh.geometry import Geometry, measure
from romcore.mesh.polymesh import EMPTY
from romcore.parameters.laws import Blend
from romcore.physics.systems import density
from romcore.predict.fields import FieldDecoder
from romcore.predict.request import Request

_NEAR = 64  # cells searched for a probe, and averaged for the free stream


class _Cells:
    """A few cells, which can be measured without the rest of the mesh."""

    def __init__(self, model: Model, cells: Ints) -> None:
        self.cells, self._law = cells, model.problem.points
        self.shapes, self.faces, self._points = model.problem.mesh.polyhedra(cells)
        self._fixed: Geometry | None = None
        if self._law.kind == "constant":
            self._fixed = self.geometry(model.training_blend(0))

    def geometry(self, blend: Blend) -> Geometry:
        return self._fixed or measure(self.shapes, self._law.at(blend, self._points))


class _Probe:
    def __init__(self, model: Model, name: str, point: tuple[float, float, float]) -> None:
        mesh = model.problem.mesh
        self.name, self.point = name, np.array(point)
        offsets = (mesh.geometry.cell_centres - self.point)[:, mesh.solved_axes]
        self._near = _Cells(model, np.argsort(np.abs(offsets).sum(axis=1))[:_NEAR])
        shapes = self._near.shapes
        places = np.repeat(np.arange(len(self._near.cells)), np.diff(shapes.cell_offsets))
        self._outward = np.where(shapes.owner[shapes.cell_faces] == places, 1.0, -1.0)
        self._outward[mesh.twins[self._near.faces[shapes.cell_faces]] == EMPTY] = 0

    def cell(self, blend: Blend) -> int:
        """The cell that has the point on the inner side of all its faces."""
        geometry, shapes = self._near.geometry(blend), self._near.shapes
        beyond = np.einsum("fi,fi->f", self.point - geometry.face_centres, geometry.face_areas)
        worst = np.maximum.reduceat(
            self._outward * beyond[shapes.cell_faces], shapes.cell_offsets[:-1]
        )
        # Warped faces leave slivers between the cells' planes, hence the slack.
        if not (worst / geometry.volumes).min() < 0.02:
            raise InputError(
                f"probe {self.name!r} at {tuple(self.point.tolist())} is outside the mesh",
                field=f"quantities.probes.{self.name}",
                value=self.point.tolist(),
            )
        return int(self._near.cells[np.argmin(worst / geometry.volumes)])


class ForceGauge:
    def __init__(self, model: Model, name: str, force: Force) -> None:
        mesh = model.problem.mesh
        self.name, self.force = name, force
        try:
            patch = mesh.patch(force.patch)
        except InputError as error:
            error.field = f"quantities.forces.{name}.patch"
            raise
        if not patch.size:
            raise InputError(
                f"patch {patch.name!r} has no faces", field=f"quantities.forces.{name}"
            )
        self._cells = mesh.owner[patch.faces]
        self._behind = _Cells(model, np.unique(self._cells))
        self._faces = np.searchsorted(
            self._behind.faces, np.arange(patch.start, patch.start + patch.size)
        )
        self._bases: dict[Autoencoder, Floats] = {}
        self._column, self._slot = model.problem.columns("p")[0], model.problem.slots("p")[0]
        self._spread = np.linspace(0, mesh.n_cells - 1, _NEAR).astype(int)

    def _basis(self, chart: Chart, manifold: Autoencoder) -> Floats:
        if manifold not in self._bases:
            self._bases[manifold] = chart.modes[self._cells, self._slot] @ manifold.readout
        return self._bases[manifold]

    def free_stream(self, request: Request, steps: Ints) -> tuple[Floats, Floats]:
        """The pressure and the dynamic pressure of the initial state, at each step's parameters."""
        problem = request.model.problem
        state = problem.initial.along(request.blend_at(steps), self._spread).mean(axis=1).T
        speed = self.force.speed or np.linalg.norm(state[problem.columns("U")], axis=0)
        if self.force.area and not np.all(speed):
            raise InputError(
                f"force {self.name!r} needs a speed for its coefficients: the flow starts at rest",
                field=f"quantities.forces.{self.name}.speed",
            )
        fluid = problem.physics.fluid(*problem.fluid.at(request.blend))
        return state[self._column], 0.5 * density(fluid, tuple(state)) * np.square(speed)

    def of_cells(self, request: Request, steps: Ints, pressure: Floats) -> Floats:
        """(steps, 3), from a run's own `pressure` (steps, cells)."""
        areas = self._behind.geometry(request.blend).face_areas[self._faces]
        return (pressure[:, self._cells] - self.free_stream(request, steps)[0][:, None]) @ areas

    def vector(self, decoder: FieldDecoder, steps: Ints, latent: Floats) -> Floats:
        request, problem = decoder.request, decoder.model.problem
        areas = self._behind.geometry(request.blend).face_areas[self._faces]
        ambient = self.free_stream(request, steps)[0]
        total = np.empty((len(steps), 3))
        for chart, manifold, part, features in decoder.features("p", steps, latent):
            total[part] = features @ (self._basis(chart, manifold).T @ areas)
        total += problem.reference.at(request.blend, self._cells)[:, self._column] @ areas
        if steps[0] == 0 and request.query.start is None:
            total[0] = problem.initial.at(request.blend, self._cells)[:, self._column] @ areas
        return total - ambient[:, None] * areas.sum(axis=0)

    def series(
        self, decoder: FieldDecoder, steps: Ints, latent: Floats
    ) -> Iterator[tuple[str, Floats]]:
        total = self.vector(decoder, steps, latent)
        dynamic = self.free_stream(decoder.request, steps)[1]
        yield from zip(("fx", "fy", "fz"), total.T, strict=True)
        if self.force.area:
            for label, direction in (("cd", self.force.drag), ("cl", self.force.lift)):
                yield (
                    label,
                    total @ direction / (np.linalg.norm(direction) * dynamic * self.force.area),
                )


@dataclass
class Gauges:
    forces: list[ForceGauge]
    probes: list[_Probe]

    @classmethod
    def place(cls, model: Model, wanted: Quantities) -> "Gauges":
        return cls(
            [ForceGauge(model, name, force) for name, force in wanted.forces.items()],
            [_Probe(model, name, point) for name, point in wanted.probes.items()],
        )

    def check(self, request: Request) -> None:
        for probe in self.probes:
            probe.cell(request.blend)
        for force in self.forces:
            force.free_stream(request, request.steps[:1])

    def read(self, request: Request, steps: Ints, latent: Floats) -> dict[str, Floats]:
        """Series (steps,) named `force.fx`, `force.cd`, `probe.p`, `probe.Ux` and so on."""
        cells = np.array([probe.cell(request.blend) for probe in self.probes], dtype=np.int64)
        decoder = FieldDecoder(request, cells)
        found = {
            f"{force.name}.{label}": values
            for force in self.forces
            for label, values in force.series(decoder, steps, latent)
        }
        for field in request.model.problem.stored_fields if self.probes else ():
            values = decoder.decode(field, steps, latent).reshape(len(steps), len(cells), -1)
            for place, probe in enumerate(self.probes):
                for axis, label in enumerate(("Ux", "Uy", "Uz") if field == "U" else (field,)):
                    found[f"{probe.name}.{label}"] = values[:, place, axis]
        return found
