"""Forces, probes and patches' means at every step, from the few cells that they read."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from romcore.errors import InputError
from romcore.fv.mesh.geometry import Geometry, measure
from romcore.fv.mesh.polymesh import EMPTY
from romcore.io.inputs.schemas import Quantities
from romcore.kernels.arrays import Floats, Ints
from romcore.parameters.laws import Blend
from romcore.predict.fields import FieldDecoder
from romcore.predict.loads import ForceGauge, MeansGauge
from romcore.predict.request import Request
from romcore.predict.surface import Predicted
from romcore.reduction.model import Model

_NEAR = 64  # cells searched for a probe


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


def _travel(model: Model) -> tuple[Floats | float, Floats | float]:
    """The least and the most that each cell moves along the axes, in the range and a bit beyond."""
    law, mesh = model.problem.points, model.problem.mesh
    if law.kind == "constant":
        return 0.0, 0.0
    corners = mesh.face_points[mesh.face_offsets[mesh.cell_faces[1][mesh.cell_faces[0][:-1]]]]
    low = high = np.zeros((mesh.n_cells, 3))
    for blend in map(model.training_blend, range(len(model.interpolant.nodes))):
        moves = law.at(blend, corners) - mesh.points[corners]
        low, high = np.minimum(low, moves), np.maximum(high, moves)
    return low - (high - low) / 4, high + (high - low) / 4


class _Probe:
    def __init__(self, model: Model, name: str, point: tuple[float, float, float]) -> None:
        mesh = model.problem.mesh
        self.name, self.point = name, np.array(point)
        offsets, (low, high) = self.point - mesh.geometry.cell_centres, _travel(model)
        distances = np.abs(offsets - offsets.clip(low, high))[:, mesh.solved_axes].sum(axis=1)
        count = _NEAR + np.count_nonzero(distances == 0)
        self._near = _Cells(model, np.argsort(distances)[:count])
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
        return cls(
            [ForceGauge(model, name, force) for name, force in wanted.forces.items()],
            [_Probe(model, name, point) for name, point in wanted.probes.items()],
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
