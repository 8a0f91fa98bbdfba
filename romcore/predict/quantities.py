"""Forces, probes and patches' means at every step, from the few cells that they read."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from romcore.errors import InputError
from romcore.fv.mesh.geometry import Geometry, measure
from romcore.fv.mesh.polymesh import EMPTY, PolyMesh
from romcore.io.inputs.schemas import Quantities
from romcore.kernels.arrays import Floats, Ints
from romcore.parameters.laws import Blend
from romcore.predict.fields import FieldDecoder
from romcore.predict.loads import ForceGauge, MeansGauge
from romcore.predict.request import Request
from romcore.predict.surface import Predicted
from romcore.reduction.model import Model

_NEAR = 16  # points, whose cells are searched for a probe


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


def _reach(model: Model) -> tuple[Floats, Floats]:
    """The least and the greatest coordinates of each point, in the range and a bit beyond."""
    law, points = model.problem.points, model.problem.mesh.points
    if law.kind == "constant":
        return points, points
    low = high = points
    for own in map(law.at, map(model.training_blend, range(len(model.interpolant.nodes)))):
        low, high = np.minimum(low, own), np.maximum(high, own)
    return low - (high - low) / 4, high + (high - low) / 4


def _cells_around(mesh: PolyMesh, reach: tuple[Floats, Floats], point: Floats) -> Ints:
    """Those whose bounding box may hold it; and the nearest, since it may lie just outside."""
    marks, distances = np.zeros(len(mesh.points), np.uint8), np.zeros(len(mesh.points))
    for axis in mesh.solved_axes:
        beyond, short = reach[0][:, axis] - point[axis], point[axis] - reach[1][:, axis]
        marks = marks << 2 | (beyond <= 0) * np.uint8(2) | (short <= 0)
        distances += np.maximum(beyond, short).clip(min=0)
    every, count = 4 ** len(mesh.solved_axes) - 1, min(_NEAR, len(marks) - 1)
    marks[np.argpartition(distances, count)[: count + 1]] = every
    return np.flatnonzero(mesh.in_cells(marks) == every)


class _Probe:
    def __init__(
        self, model: Model, reach: tuple[Floats, Floats], name: str, point: Sequence[float]
    ) -> None:
        mesh, self.name, self.point = model.problem.mesh, name, np.array(point)
        self._near = _Cells(model, _cells_around(mesh, reach, self.point))
        shapes = self._near.shapes
        places = np.repeat(np.arange(len(self._near.cells)), np.diff(shapes.cell_offsets))
        self._outward = np.where(shapes.owner[shapes.cell_faces] == places, 1.0, -1.0)
        self._outward[mesh.twins[self._near.faces[shapes.cell_faces]] == EMPTY] = 0

    def _outside(self, blend: Blend) -> Floats:
        """For each near cell, how far the point lies beyond its faces, as a share of its size."""
        geometry, shapes = self._near.geometry(blend), self._near.shapes
        beyond = np.einsum("fi,fi->f", self.point - geometry.face_centres, geometry.face_areas)
        worst = np.maximum.reduceat(
            self._outward * beyond[shapes.cell_faces], shapes.cell_offsets[:-1]
        )
        return np.asarray(worst / geometry.volumes)

    def is_between_cells(self, blend: Blend) -> bool:
        return bool(np.count_nonzero(self._outside(blend) < 1e-6) > 1)

    def cell(self, blend: Blend) -> int:
        """The cell that has the point on the inner side of all its faces."""
        outside = self._outside(blend)
        # Warped faces leave slivers between the cells' planes, hence the slack.
        if not outside.min() < 0.02:
            raise InputError(
                f"probe {self.name!r} at {tuple(self.point.tolist())} is outside the mesh",
                field=f"quantities.probes.{self.name}",
                value=self.point.tolist(),
            )
        return int(self._near.cells[np.argmin(outside)])


@dataclass
class Gauges:
    forces: list[ForceGauge]
    probes: list[_Probe]
    patches: list[MeansGauge]

    @classmethod
    def place(cls, model: Model, wanted: Quantities) -> "Gauges":
        reach = _reach(model) if wanted.probes else (np.empty(0),) * 2
        return cls(
            [ForceGauge(model, name, force) for name, force in wanted.forces.items()],
            [_Probe(model, reach, name, point) for name, point in wanted.probes.items()],
            [MeansGauge(model, name, means) for name, means in wanted.patches.items()],
        )

    def check(self, request: Request) -> None:
        for probe in self.probes:
            probe.cell(request.blend)
        for force in (force for force in self.forces if force.force.area):
            force.stream(request, request.steps[:1])
        for patch in self.patches:
            patch.difference(request, request.steps)

    def doubts(self, request: Request) -> list[str]:
        return [
            f"probe {probe.name} at {tuple(probe.point.tolist())} lies on a face between cells, so "
            "OpenFOAM may read another cell than romserve does; move it into a cell"
            for probe in self.probes
            if probe.is_between_cells(request.blend)
        ]

    def read(self, request: Request, steps: Ints, latent: Floats) -> dict[str, Floats]:
        """Series (steps,) named `force.fx`, `force.cd`, `probe.p`, `probe.Ux` and so on."""

        def on_patches(gauges: Iterable[ForceGauge | MeansGauge]) -> dict[str, Floats]:
            return {
                f"{gauge.name}.{label}": np.broadcast_to(values, len(steps)).copy()
                for gauge in gauges
                for label, values in gauge.series(Predicted(gauge.surface, request, steps, latent))
            }

        def decoded(field: str, cells: Ints) -> Floats:
            return FieldDecoder(request, cells).decode(field, steps, latent)

        return on_patches(self.forces) | self.probed(request, decoded) | on_patches(self.patches)

    def names(self, request: Request) -> list[str]:
        """Of the series that `read` gives."""
        with np.errstate(all="ignore"):
            return list(self.read(request, request.steps[-1:], request.blank(1)))

    def probed(self, request: Request, read: Callable[[str, Ints], Floats]) -> dict[str, Floats]:
        """`read` gives a field as (steps, cells, ...)."""
        cells = np.array([probe.cell(request.blend) for probe in self.probes], dtype=np.int64)
        found = {}
        for field in (n for n in request.model.problem.fields if self.probes and n != "rho"):
            values = np.atleast_3d(read(field, cells))
            for place, probe in enumerate(self.probes):
                for axis, label in enumerate(("Ux", "Uy", "Uz") if field == "U" else (field,)):
                    found[f"{probe.name}.{label}"] = values[:, place, axis]
        return found


def is_basic(name: str, gauges: Gauges) -> bool:
    """Whether a quantity is a whole force, its coefficient, or a probe's value."""
    gauge, _, label = name.partition(".")
    if label in ("fx", "fy", "fz", "cd", "cl"):
        return True
    is_probed = label in ("Ux", "Uy", "Uz", "p", "T", "nut")
    return is_probed and any(probe.name == gauge for probe in gauges.probes)
