"""A run is the truth on its own mesh, which may not be the model's."""

from dataclasses import replace

import numpy as np

from romcore.fv.mesh.polymesh import PolyMesh
from romcore.io.inputs.schemas import Quantities
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.caching import Recent
from romcore.morphing.transfer import Reconstruction, Transfer
from romcore.parameters.laws import Law
from romcore.predict.quantities import Gauges
from romcore.predict.request import Request
from romcore.predict.surface import Saved
from romcore.reduction.model import Model

_last: Recent[Reconstruction] = Recent(1)  # a run is scored by several methods in a row


def is_foreign(model: Model, run: Run) -> bool:
    return bool(run.unmapped or model.problem.mesh.topology_difference(run.mesh))


def from_prediction(request: Request, mesh: PolyMesh, cells: Ints) -> Reconstruction:
    """From the predicted shape's mesh to some `cells` of a run's own."""
    problem, blend = request.model.problem, request.blend
    key = problem.points, blend.point.tobytes(), blend.weights.tobytes(), mesh, len(cells)
    return _last.get(key, lambda: Transfer(problem.mesh_at(blend), mesh, cells).in_cells)


def meshed_as(request: Request, run: Run) -> Model:
    """For the gauges of a run's own fields: with the run's mesh, and the conditions on that."""
    if not is_foreign(model := request.model, run):
        return model
    problem, mesh = model.problem, (run.unmapped or run).mesh
    like = problem.mesh_at(request.blend)
    faces = np.full(len(mesh.owner), len(like.owner) - 1)
    for name, nearest in Transfer(like, mesh).nearest_faces.items():
        faces[mesh.patch(name).faces] = like.patch(name).start + nearest
    rows = faces[len(mesh.neighbour) :] - len(like.neighbour)

    def moved(law: Law) -> Law:
        return replace(law, table=law.table[:, rows])

    return replace(
        model,
        problem=replace(
            problem,
            mesh=mesh,
            points=Law("constant", mesh.points[None]),
            kinds=problem.kinds[rows],
            boundary=moved(problem.boundary),
            shares=problem.shares and moved(problem.shares),
        ),
    )


def saved_quantities(
    request: Request, run: Run, part: slice = slice(None), gauges: Gauges | None = None
) -> dict[str, Floats]:
    """As a prediction's, but of the solver's own fields. Any `gauges` are the model's."""
    model, own = meshed_as(request, run), run.unmapped or run
    if gauges is None or model is not request.model:
        gauges = Gauges.place(model, request.query.quantities or Quantities(**model.quantities))
    found = {
        f"{gauge.name}.{name}": np.broadcast_to(series, len(own.times[part]))
        for gauge in gauges.forces + gauges.patches
        for name, series in gauge.series(Saved(gauge.surface, request, own, part))
    }
    return found | gauges.probed(request, lambda field, cells: own.read(field, part)[:, cells])
