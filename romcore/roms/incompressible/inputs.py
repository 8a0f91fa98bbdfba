"""The boundary values as a few inputs, each with the potential flow that carries it inside.

That flow is how the fluid at first answers a change of its boundary values, and its potential is
the pressure that drives the change. With both among the modes, runs that never accelerate serve
any history.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import qr
from scipy.sparse.linalg import cg

from romcore.fv.boundary import FIXED, SLIP
from romcore.fv.equations.memory import Values
from romcore.fv.mesh.polymesh import BOUNDARY, PolyMesh
from romcore.fv.problem import Problem
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats, Ints
from romcore.reduction.model import Model
from romcore.train.data.rest import given_at_rest, is_read

_TOLERANCE = 1e-4  # OpenFOAM writes six digits by default


@dataclass(frozen=True)
class Inputs:
    places: Ints  # (inputs, 2): a boundary face and a column
    levels: Floats  # (inputs,): what the reference state holds there
    lifts: Values  # with a last axis of inputs: the state when one is 1 and the others are 0
    potentials: Floats  # (cells, inputs)

    def along(self, model: Model, run: int, steps: Ints) -> Floats:
        """(steps, inputs), of a training run."""
        values = model.problem.boundary.along(model.training_blend(run, steps), self.places[:, 0])
        own = values[:, np.arange(len(self.places)), self.places[:, 1]] - self.levels
        return np.broadcast_to(own, (len(steps), len(self.places)))


def find_inputs(model: Model, sizes: Floats, anchor: int) -> Inputs:
    """`sizes` makes each component unitless. A closed domain has p fixed in cell `anchor`."""
    problem, mesh, components = model.problem, model.problem.mesh, list(model.problem.components)
    faces = mesh.open_faces[len(mesh.neighbour) :] - len(mesh.neighbour)
    moments = np.linspace(0, problem.n_steps - 1, 9)
    blends = [model.training_blend(run, moments) for run in range(len(model.interpolant.nodes))]
    values = np.concatenate([problem.boundary.along(blend, faces) for blend in blends])
    levels = given_at_rest(problem, blends[0])
    values = ((values - levels[faces]) * is_read(problem)[faces])[:, :, components] / sizes

    _, lengths, directions = np.linalg.svd(values.reshape(len(values), -1), full_matrices=False)
    directions = directions[lengths > _TOLERANCE * max(lengths.max(initial=0), 1e-2)]
    pivots = qr(directions, pivoting=True, mode="r")[1][: len(directions)]
    rows, slots = np.divmod(pivots.astype(np.int64), len(components))
    given = np.linalg.solve(directions[:, pivots], directions).T
    given = given.reshape(*values.shape[1:], len(pivots)) * sizes[:, None] / sizes[slots]
    given[np.abs(given) < 1e-12 * sizes[:, None] / sizes[slots]] = 0

    cells = np.zeros((mesh.n_cells, *given.shape[1:]))
    flux, potentials = np.zeros((len(mesh.open_faces), len(pivots))), cells[:, 0].copy()
    for index in range(len(pivots)):
        found = _potential_flow(problem, given[:, problem.slots("U"), index], anchor)
        cells[:, problem.slots("U"), index], flux[:, index], potentials[:, index] = found
    columns = np.array(components)[slots]
    places = np.column_stack([faces[rows], columns])
    return Inputs(places, levels[faces[rows], columns], Values(cells, given, flux), potentials)


def _potential_flow(problem: Problem, given: Floats, anchor: int) -> tuple[Floats, Floats, Floats]:
    """The velocity, the flux and the potential that meet the `given` velocity where it is fixed."""
    mesh, axes = problem.mesh, list(problem.mesh.solved_axes)
    faces, inner = mesh.open_faces, len(mesh.neighbour)
    kinds = problem.kinds[faces[inner:] - inner, problem.columns("U")[0]]
    imposed = np.zeros(len(faces))
    imposed[inner:] = (kinds == FIXED) * (
        given * mesh.geometry.face_areas[faces[inner:]][:, axes]
    ).sum(1)
    outer = mesh.twins[faces] == BOUNDARY
    shut = outer & np.append(np.zeros(inner, bool), np.isin(kinds, (FIXED, SLIP)))

    def by_face(own: Floats, other: Floats, cells: Ints) -> sparse.csr_array:
        """(faces, cells), with `own` at each face's owner and `other` at `cells`."""
        rows = np.append(np.arange(len(faces)), np.arange(len(cells)))
        places = rows, np.append(mesh.owner[faces], cells)
        return sparse.csr_array((np.append(own, other), places), (len(faces), mesh.n_cells))

    beyond, conductance = _beyond(mesh)
    conductance[shut] = 0
    to_flux = by_face(-conductance, conductance * ~outer, beyond)
    divergence = by_face(np.ones(len(faces)), -np.ones(inner), mesh.neighbour).T
    matrix, sources, closed = -divergence @ to_flux, divergence @ imposed, (shut == outer).all()
    jacobi = sparse.diags_array(1 / (matrix.diagonal() + 1e-300))
    potential = cg(matrix, sources - closed * sources.mean(), rtol=1e-9, M=jacobi)[0]
    flux = imposed + to_flux @ potential

    centres, geometry = mesh.geometry.face_centres[faces], mesh.geometry
    sums = []
    for axis in axes:
        own = centres[:, axis] - geometry.cell_centres[mesh.owner[faces], axis]
        other = geometry.cell_centres[mesh.neighbour, axis] - centres[:inner, axis]
        sums.append(by_face(own, other, mesh.neighbour).T @ flux / geometry.volumes)
    return np.column_stack(sums), flux, potential - closed * potential[anchor]


def _beyond(mesh: PolyMesh) -> tuple[Ints, Floats]:
    """The cell behind each open face, and the area over the way from the owner to that cell."""
    faces, inner, geometry = mesh.open_faces, len(mesh.neighbour), mesh.geometry

    def height(faces: Ints, cells: Ints) -> Floats:
        arms = geometry.face_centres[faces] - geometry.cell_centres[cells]
        return np.abs((arms * geometry.face_areas[faces]).sum(axis=1))

    twins = mesh.twins[faces]
    behind = np.where(twins == BOUNDARY, faces, twins)
    cells = np.append(mesh.neighbour, mesh.owner[behind[inner:]])
    heights = height(faces, mesh.owner[faces]) + (twins != BOUNDARY) * height(behind, cells)
    return cells, np.square(geometry.face_areas[faces]).sum(axis=1) / heights


def with_mean_eddy(inputs: Inputs, problem: Problem, runs: Sequence[Run]) -> Inputs:
    """One more input, which is always 1 and carries the mean nut: that is no multiple of U."""
    if not (slots := problem.slots("nut")):
        return inputs
    moments = slice(1, None, max(1, problem.n_steps // 8))
    lifts = Values(*(np.insert(part, part.shape[-1], 0.0, axis=-1) for part in inputs.lifts))
    for part, field in ((lifts.cells, "nut"), (lifts.given, "nut_boundary")):
        part[:, slots[0], -1] = np.mean([run.read(field, moments).mean(0) for run in runs], axis=0)
    # No condition gives nut a value, so it reads as 0.
    places = np.vstack([inputs.places, [0, problem.columns("nut")[0]]])
    return Inputs(places, np.append(inputs.levels, -1.0), lifts, inputs.potentials)
