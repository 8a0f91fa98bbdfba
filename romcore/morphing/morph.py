"""Moving a reference mesh onto another mesh's walls.

The move is the thin-plate spline of least bending that puts each boundary point on its own patch.
A point may slide along the patch, and one on a sharp edge along that edge, since it must lie on
both sides. Which facet it lies on is found by iterated closest points, from stiff to supple.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from romcore.errors import FormatError
from romcore.fv.mesh.polymesh import PolyMesh, positions
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.blocks import blocks
from romcore.morphing.boundary import Boundary, Label, spread, unit

_CONTROLS = 1000  # points of the spline, whose matrix is dense
# For each round: the slack of a condition, in squares of the control points' spacing; and the
# length that a turn of the normal counts as, in sizes of the patch.
_SLACK = np.append(np.geomspace(1e3, 1e-2, 16), [1e-2] * 4)
_TURN = 0.2 * 0.6 ** np.arange(len(_SLACK))
_SAME, _APART = 1e-3, 1.5  # face sizes
_RETREATS = 16


class _Sites(NamedTuple):
    controls: Ints
    normals: Floats


class _Conditions(NamedTuple):
    """Each says how far a control point moves along a direction."""

    controls: Ints
    directions: Floats
    ways: Floats
    slack: Floats


class Morph:
    def __init__(self, reference: PolyMesh) -> None:
        self.reference, self._boundary = reference, Boundary(reference)
        sides = {label: own.sides() for label, own in self._boundary.facets.items()}
        self._chosen = _control_points(
            self._boundary, np.concatenate([p for p, _ in sides.values()])
        )
        self._places = places = self._boundary.points[self._chosen]
        self._centre, self._size = places.mean(axis=0), float(np.ptp(places, axis=0).max())
        self._spacing = KDTree(places).query(places, [2])[0][:, 0] / self._size
        self._sites: dict[Label, _Sites] = {}
        for label, (points, normals) in sides.items():
            if (used := (controls := positions(self._chosen, points)) >= 0).any():
                self._sites[label] = _Sites(controls[used], normals[used])
        self._terms, self._step = self._terms_at(places), 1e-3 * self._size * self._spacing.min()
        self._slopes = np.array(
            [
                (self._terms_at(places + step) - self._terms_at(places - step)) / (2 * self._step)
                for step in self._step * np.eye(places.shape[1])
            ]
        )

    def _terms_at(self, places: Floats) -> Floats:
        """(places, control points + 1 + axes): the spline's kernel, and its affine part."""
        own, controls = ((x - self._centre) / self._size for x in (places, self._places))
        squares = cdist(own, controls, "sqeuclidean")
        return np.hstack([squares * np.log(squares + 1e-300) / 2, np.ones((len(own), 1)), own])

    def onto(self, mesh: PolyMesh) -> PolyMesh:
        """A refusal's words follow "because"."""
        _check_patches(self.reference, mesh)
        own, target = self._boundary, Boundary(mesh)
        if own.facets.keys() != target.facets.keys():
            name = min(own.facets.keys() ^ target.facets.keys())[0]
            raise FormatError(f"patch {name!r} meets other patches in only one of them")
        held = [name for name in own.faces if _is_same(own, target, name)]
        points, fixed = self.reference.points.copy(), np.zeros(len(own.points), bool)
        for name in held:
            fixed[own.faces[name].corners[:, 1]] = True
        if len(held) == len(own.faces):
            return self.reference
        weights = self._spline(target, held, np.flatnonzero(fixed[self._chosen]))
        for rows in blocks(len(points), 32 * len(weights)):
            points[rows, own.axes] += self._terms_at(own.points[rows]) @ weights
        moved = Boundary(self.reference.moved(points.copy()))
        shifts = _remaining(moved, target)
        shifts[fixed] = (own.points - moved.points)[fixed]
        _pair_cyclics(own, moved.points - own.points, shifts)
        edge = np.isfinite(moved.point_sizes)
        landing = np.zeros_like(points)
        landing[:, own.axes] = spread(
            moved.points[edge], shifts[edge], moved.point_sizes[edge], moved.points
        )
        return _checked(self._landed(points, landing), target, self.reference)

    def _landed(self, points: Floats, landing: Floats) -> PolyMesh:
        """The last step onto the facets is rough, and is held back where it inverts a sliver."""
        mesh, allowed = self.reference, self.reference.inverted_cells()
        for _ in range(_RETREATS):
            found = mesh.moved(points + landing)
            if not len(inverted := np.setdiff1d(found.inverted_cells(), allowed)):
                break
            landing[mesh.polyhedra(inverted)[2]] /= 2
        return found

    def _spline(self, target: Boundary, held: list[str], fixed: Ints) -> Floats:
        """(terms, axes). At first each patch is stretched to the other's bounding box."""
        axes = self._places.shape[1]
        weights: Floats = np.zeros((self._terms.shape[1], axes))
        rest = np.zeros(axes * len(fixed))
        holding = _Conditions(
            np.repeat(fixed, axes), np.tile(np.eye(axes), (len(fixed), 1)), rest, rest + 1e-6
        )
        for turn, (slack, length) in enumerate(zip(_SLACK, _TURN, strict=True)):
            places, found = self._places + self._terms @ weights, [holding]
            gradients = np.eye(axes) + np.moveaxis(self._slopes @ weights, 0, 1)
            for label, (controls, normals) in self._sites.items():
                if label[0] in held or (label[1] and not turn):
                    continue
                own: Floats = places[controls]
                wanted = target.facets[label]
                if not turn:
                    own = _stretched(own, self._boundary.facets[label].centres, wanted.centres)
                normals = unit((np.linalg.pinv(gradients[controls]) @ normals[:, :, None])[..., 0])
                facets = wanted.match(own, normals, length * np.ptp(wanted.centres, axis=0).max())
                ways = wanted.gaps(self._places[controls], facets)
                found.append(_Conditions(controls, wanted.normals[facets], ways, slack + 0 * ways))
            weights = self._fit(_Conditions(*map(np.concatenate, zip(*found, strict=True))))
        return weights

    def _fit(self, conditions: _Conditions) -> Floats:
        (controls, directions, ways, slack), count = conditions, len(self._places)
        kernel = self._terms[np.ix_(controls, controls)] * (directions @ directions.T)
        kernel += np.diag(slack * self._spacing[controls] ** 2)
        affine = (self._terms[controls, count:, None] * directions[:, None]).reshape(len(ways), -1)
        # A round domain could turn freely, but for this.
        still = -1e-9 * np.eye(affine.shape[1])
        matrix = np.block([[kernel, affine], [affine.T, still]])
        found = np.linalg.solve(matrix, np.append(ways, np.zeros(len(still))))
        weights = np.zeros((self._terms.shape[1], directions.shape[1]))
        np.add.at(weights, controls, found[: len(ways), None] * directions)
        weights[count:] = found[len(ways) :].reshape(-1, directions.shape[1])
        return weights


def _control_points(boundary: Boundary, sides: Ints) -> Ints:
    """Each is the farthest from those before it, in faces. Points on edges count as farther."""
    points, counts = np.unique(sides, return_counts=True)
    places, worth = boundary.points[points], counts / boundary.point_sizes[points]
    distances, chosen = np.full(len(points), np.inf), [int(worth.argmax())]
    while len(chosen) < _CONTROLS:
        distances = np.minimum(distances, np.linalg.norm(places - places[chosen[-1]], axis=1))
        if (scores := distances * worth).max() < _SAME:
            break
        chosen.append(int(scores.argmax()))
    return points[chosen]


def _stretched(places: Floats, own: Floats, wanted: Floats) -> Floats:
    sizes = np.ptp(own, axis=0), np.ptp(wanted, axis=0)
    factors = (sizes[1] + 1e-3 * sizes[1].max() + 1e-300) / (
        sizes[0] + 1e-3 * sizes[0].max() + 1e-300
    )
    return wanted.min(axis=0) + (places - own.min(axis=0)) * factors


def _is_same(first: Boundary, second: Boundary, name: str) -> bool:
    labels = [label for label in first.facets if label[0] == name]
    pairs = [
        (a.facets[n], b.facets[n]) for n in labels for a, b in [(first, second), (second, first)]
    ]
    return all(
        (np.abs(b.gaps(a.centres, b.match(a.centres, a.normals))) <= _SAME * a.sizes).all()
        for a, b in pairs
    )


def _remaining(moved: Boundary, target: Boundary) -> Floats:
    """(points, axes): the least shifts that put the boundary's points on their facets."""
    count, axes = moved.points.shape
    planes, pulls = np.zeros((count, axes, axes)), np.zeros((count, axes))
    for name, own in moved.faces.items():
        (points, normals), wanted = own.sides(), target.faces[name]
        facets = wanted.match(moved.points[points], normals)
        normals = wanted.normals[facets]
        np.add.at(planes, points, normals[:, :, None] * normals[:, None])
        np.add.at(pulls, points, wanted.gaps(moved.points[points], facets)[:, None] * normals)
    edge = np.isfinite(moved.point_sizes)
    # Planes that are nearly parallel meet far away, and count as one.
    inverses = np.linalg.pinv(planes[edge], 0.02, hermitian=True)
    pulls[edge] = (inverses @ pulls[edge, :, None])[..., 0]
    return pulls


def _pair_cyclics(reference: Boundary, moves: Floats, shifts: Floats) -> None:
    """Changes the `shifts`, so that the halves of a cyclic pair end up as copies of each other."""
    places = reference.mesh.points
    for patch in reference.mesh.patches:
        if patch.type == "cyclic" and patch.size and patch.name < patch.twin:
            own, twin = (
                np.unique(reference.faces[name].corners[:, 1]) for name in (patch.name, patch.twin)
            )
            first, second = (places[x] - places[x].mean(axis=0) for x in (own, twin))
            twin = twin[KDTree(second).query(first)[1]]
            apart = (moves + shifts)[twin] - (moves + shifts)[own]
            apart -= apart.mean(axis=0)
            shifts[own] += apart / 2
            shifts[twin] -= apart / 2


def _check_patches(reference: PolyMesh, mesh: PolyMesh) -> None:
    first, second = (
        {patch.name: patch.type for patch in own.patches if patch.size} for own in (reference, mesh)
    )
    for name in sorted(first.keys() | second.keys()):
        if name not in first or name not in second:
            raise FormatError(f"only one of them has a patch {name!r}")
        if first[name] != second[name]:
            raise FormatError(f"patch {name!r} is of type {first[name]} and {second[name]}")
    if reference.solved_axes != mesh.solved_axes:
        raise FormatError("their empty patches face different ways")
    across = np.setdiff1d(range(3), mesh.solved_axes)
    depth, other = (np.ptp(own.points[:, across], axis=0) for own in (reference, mesh))
    if not np.allclose(depth, other, rtol=1e-4, atol=0):
        raise FormatError("they differ in thickness")


def _checked(morphed: PolyMesh, target: Boundary, reference: PolyMesh) -> PolyMesh:
    moved = Boundary(morphed)
    for first, second in ((target, moved), (moved, target)):
        for name, own in first.faces.items():
            other = second.faces[name]
            distances, near = KDTree(other.centres).query(own.centres)
            apart = distances / np.maximum(own.sizes, other.sizes[near])
            if not apart.max() <= _APART:
                face = first.mesh.patch(name).start + int(apart.argmax())
                place = _place(first.mesh.geometry.face_centres[face])
                raise FormatError(
                    f"in one of them patch {name!r} has a part near {place} that the other lacks, "
                    "such as a hole or a further body"
                )
    if inverted := np.setdiff1d(morphed.inverted_cells(), reference.inverted_cells()).tolist():
        place = _place(reference.geometry.cell_centres[inverted[0]])
        raise FormatError(f"{len(inverted)} cells would be inverted, the first of them at {place}")
    return morphed


def _place(point: Floats) -> str:
    return f"({', '.join(f'{own:.4g}' for own in point)})"
