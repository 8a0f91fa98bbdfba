"""The norm in which a gas's residual is least: the energy of a small disturbance, once filtered.

A decoded shock has ripples a few cells wide. Their fluxes are as large as a step's whole change,
but they only pass amounts between neighbours, so they cancel in a mean over several cells. A
shock's speed does not: conservation sets it, whatever the shock's profile.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import sparse

from romcore.fv.fluxes.state import WIDTH
from romcore.fv.mesh.polymesh import PolyMesh
from romcore.fv.systems import conserved
from romcore.kernels.arrays import Floats
from romcore.kernels.blocks import blocks, scratch
from romcore.reduction.model import Model

_COLUMNS = 16  # that are filtered at once
_RANK = 1e-10  # of the largest square


def energy_norm(model: Model) -> Floats:
    """(cells, components, components): from a small change of state to the root of its energy."""
    problem, blend, components = model.problem, model.training_blend(0), model.problem.components
    fluid, mean = problem.physics.fluid(*problem.fluid.at(blend)), problem.reference.at(blend)
    increments = (
        1e-4 * np.abs(mean).max(axis=0).clip(min=1e-3)[:, None, None] * np.eye(WIDTH)[:, None]
    )
    after, before = (
        np.stack(conserved(fluid, np.moveaxis(mean + sign * increments, -1, 0)), -1)
        for sign in (1, -1)
    )
    slopes = (after - before) / (2 * increments.sum(axis=-1, keepdims=True))
    waves = problem.balanced(blend, np.arange(len(mean)), slopes).transpose(1, 2, 0)
    shares = problem.mesh.geometry.volumes / problem.mesh.geometry.volumes.sum()
    return (np.sqrt(shares)[:, None, None] * waves[:, components][:, :, components]).astype("f4")


def helmholtz_filter(mesh: PolyMesh, width: float) -> Callable[[Floats], Floats]:
    """(1 - width^2 Laplacian)^-1, with lengths in cells, for values times the root of the volume.

    It is symmetric, and keeps a field's integral. A polynomial stands for the inverse, so that it
    is the same linear map for every field and needs no factors.
    """
    volumes, left, right = mesh.geometry.volumes, mesh.owner[: len(mesh.neighbour)], mesh.neighbour
    shape = (mesh.n_cells, mesh.n_cells)
    links = sparse.coo_array((np.minimum(volumes[left], volumes[right]), (left, right)), shape)
    links = links + links.T
    own, scale = links.sum(axis=1) / volumes, sparse.diags_array(volumes**-0.5)
    highest = 2 * own.max() + 1e-9
    degree = int(np.ceil(3.5 * width * np.sqrt(highest))) + 2
    series = Chebyshev.interpolate(lambda x: 1 / (1 + width**2 * x), degree, [0, highest])
    terms = np.asarray(series.coef, np.float32) / np.float32(series(0))
    # Twice the Laplacian, with its spectrum moved to [-1, 1].
    twice = sparse.diags_array(4 * own / highest - 2) - 4 / highest * (scale @ links @ scale)
    twice = twice.tocsr().astype(np.float32)

    def smooth(values: Floats) -> Floats:
        flat = np.ascontiguousarray(values).reshape(mesh.n_cells, -1)
        near, far = terms[-1] * flat, np.zeros_like(flat)
        for term in terms[-2:0:-1]:  # Clenshaw's recurrence
            near, far = twice @ near - far + term * flat, near
        return np.asarray(twice @ near / 2 - far + terms[0] * flat).reshape(values.shape)

    return smooth


def orthonormalise(basis: Floats) -> tuple[Floats, Floats]:
    """R and Q with basis = Q R, but for the last column: a constant drops out of every change."""
    rows, size = basis.reshape(-1, basis.shape[-1])[:, :-1], 16 * basis.shape[-1]
    parts = (rows[own].astype(np.float64) for own in blocks(len(rows), size))
    root, inverse = _roots(np.asarray(sum(own.T @ own for own in parts)))
    return np.pad(root, [(0, 0), (0, 1)]), _times(basis[..., :-1], inverse)


def filtered(
    mesh: PolyMesh, width: float, metric: Floats, directions: Floats
) -> tuple[Floats, Floats]:
    """The metric after filtering, and the fields whose products with a change take it there.

    `directions` (cells, components, rank) are orthonormal, and are overwritten.
    """
    smooth, rank = helmholtz_filter(mesh, width), len(metric)
    flat, gram = directions.reshape(-1, rank), np.empty((rank, rank))
    for first in range(0, rank, _COLUMNS):
        own = slice(first, first + _COLUMNS)
        found = smooth(smooth(directions[..., own]))
        gram[first:, own] = flat[:, first:].T @ found.reshape(len(flat), -1)
        directions[..., own] = found
    root, inverse = _roots(gram)
    return root @ metric, _times(directions, inverse.astype(np.float32))


def _times(fields: Floats, matrix: Floats) -> Floats:
    """(cells, components, columns), in the precision of the `matrix`."""
    found: Floats = scratch(*fields.shape[:2], matrix.shape[1])
    for cells in blocks(len(fields), 4 * fields[0].nbytes):
        found[cells] = np.tensordot(fields[cells], matrix, 1)
    return found


def _roots(gram: Floats) -> tuple[Floats, Floats]:
    """R with R^T R = `gram`, of which the lower triangle is read, and its right inverse."""
    squares, directions = np.linalg.eigh(gram)
    kept = squares > _RANK * squares[-1]
    lengths, directions = np.sqrt(squares[kept]), directions[:, kept]
    return (directions * lengths).T, directions / lengths
