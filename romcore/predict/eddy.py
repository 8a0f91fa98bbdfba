"""nut and alphat of a decoded state, by the turbulence model's own formulas and wall functions."""

import numpy as np

from romcore.fv.equations.memory import flow_size, lay_out
from romcore.fv.equations.residual import Discretiser, complete
from romcore.fv.mesh.submesh import cut_submesh
from romcore.fv.terms.flow import ALPHAT, NUT
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.lanes import LANES, aligned_zeros
from romcore.parameters.laws import Blend
from romcore.reduction.model import Model


class EddyViscosity:
    """In some cells, and on their boundary faces."""

    def __init__(self, model: Model, cells: Ints) -> None:
        problem, mesh = model.problem, model.problem.mesh
        self._problem, self.submesh = problem, cut_submesh(mesh, cells)
        self._scheme, inner = Discretiser(problem, self.submesh), len(mesh.neighbour)
        self.faces = np.searchsorted(mesh.open_faces, self.submesh.boundary_faces + inner) - inner

    def at(self, blend: Blend, fields: dict[str, Floats], leaving: Floats) -> tuple[Floats, Floats]:
        """nut as (states, cells), and nut and alphat as (states, `faces`, 2).

        `fields` are in the submesh's cells, and `leaving` is the flux through those faces.
        """
        problem, submesh, count = self._problem, self.submesh, len(leaving)
        scheme = self._scheme(blend._replace(history=None, history_weights=None))
        flow = lay_out(aligned_zeros((flow_size(problem, submesh), LANES)), problem, submesh)
        given = problem.boundary.along(blend, submesh.boundary_faces)
        in_cells, on_faces = (
            np.empty((count, submesh.n_sample)),
            np.empty((count, len(self.faces), 2)),
        )
        for first in range(0, count, LANES):
            rows = np.minimum(first + np.arange(LANES), count - 1)
            flow.before.cells[:, :3] = np.moveaxis(fields["U"][rows], 0, -1)
            for number, name in enumerate(problem.turbulent_fields):
                flow.logarithms[:, 2 + number] = np.log(fields[name][rows]).T
            flow.before.given[:] = np.moveaxis(given[np.minimum(rows, len(given) - 1)], 0, -1)
            flow.boundary_flux[:, 0] = leaving[rows].T
            complete(scheme, flow)
            in_cells[rows] = flow.eddy.cells[: submesh.n_sample, NUT].T
            on_faces[rows] = np.moveaxis(flow.eddy.on_boundary[:, [NUT, ALPHAT]], -1, 0)
        return in_cells, on_faces * [1, problem.constants(blend).get("T.eddy_share", 1.0)]
