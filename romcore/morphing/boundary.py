"""A mesh's boundary as flat facets, on which another mesh's points can find their place.

Coordinates are those along the mesh's solved axes, so a 2-D boundary is a curve.
"""

from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.spatial import KDTree

from romcore.fv.mesh.polymesh import Patch, PolyMesh, faces_of
from romcore.kernels.arrays import Floats, Ints

_SHARP = np.cos(np.radians(25))  # faces whose normals differ by more meet in a sharp edge
_REACH = 4.0  # face sizes: over which a shift fades, and at least what a normal counts as
_NEAREST = 6

Label: TypeAlias = tuple[str, bool]  # a patch's name, and whether its outline is meant


class Facets(NamedTuple):
    """A patch's faces; or the edges of its outline, with normals that lie in the patch."""

    centres: Floats
    normals: Floats
    sizes: Floats
    corners: Ints  # (corners, 2): a facet, and a point of the mesh

    def match(self, places: Floats, normals: Floats, length: float = 0.0) -> Ints:
        """The nearest facets, where a unit of difference in the normal counts as `length`.

        So the two sides of a thin body, and those of an edge, are told apart.
        """
        length = max(length, _REACH * float(np.median(self.sizes)))
        tree = KDTree(np.hstack([self.centres, length * self.normals]))
        return np.asarray(tree.query(np.hstack([places, length * normals]))[1])

    def gaps(self, places: Floats, facets: Ints) -> Floats:
        """From each place to its facet's plane, along the normal."""
        return np.asarray(((self.centres[facets] - places) * self.normals[facets]).sum(axis=1))

    def sides(self) -> tuple[Ints, Floats]:
        """Each point with its normal; one on a sharp edge comes once for each side."""
        points, normals, found = self.corners[:, 1], self.normals[self.corners[:, 0]], []
        while len(points):
            own, first, places = np.unique(points, return_index=True, return_inverse=True)
            alike = (normals * normals[first[places]]).sum(axis=1) > _SHARP
            sums = np.zeros((len(own), normals.shape[1]))
            np.add.at(sums, places[alike], normals[alike])
            found.append((own, unit(sums)))
            points, normals = points[~alike], normals[~alike]
        return np.concatenate([own for own, _ in found]), np.vstack([own for _, own in found])


class Boundary:
    def __init__(self, mesh: PolyMesh) -> None:
        self.mesh, self.axes = mesh, list(mesh.solved_axes)
        self.points = mesh.points[:, self.axes]
        self.facets: dict[Label, Facets] = {}
        for patch in mesh.patches:
            if patch.size and patch.type != "empty":
                faces, outline = self._facets(patch)
                self.facets[patch.name, False] = faces
                if len(outline.sizes):
                    self.facets[patch.name, True] = outline

    def _facets(self, patch: Patch) -> tuple[Facets, Facets]:
        mesh, geometry, axes = self.mesh, self.mesh.geometry, self.axes
        offsets, (start, end) = mesh.edges(faces_of([patch]))
        face = np.repeat(np.arange(patch.size), np.diff(offsets))
        centres, normals = geometry.face_centres[patch.faces], geometry.face_areas[patch.faces]
        arms = np.linalg.norm(self.points[start] - centres[face][:, axes], axis=1)
        sizes = 2 * np.maximum.reduceat(arms, offsets[:-1])
        faces = Facets(
            centres[:, axes], unit(normals[:, axes]), sizes, np.column_stack([face, start])
        )
        edges = np.minimum(start, end) * len(mesh.points) + np.maximum(start, end)
        _, places, counts = np.unique(edges, return_inverse=True, return_counts=True)
        outward = unit(np.cross(mesh.points[end] - mesh.points[start], normals[face]))[:, axes]
        own = np.flatnonzero((counts[places] == 1) & (np.linalg.norm(outward, axis=1) > 0.5))
        ends = np.column_stack([start[own], end[own]])
        corners = np.column_stack([np.repeat(np.arange(len(own)), 2), ends.ravel()])
        return faces, Facets(
            self.points[ends].mean(axis=1), unit(outward[own]), sizes[face[own]], corners
        )

    @property
    def faces(self) -> dict[str, Facets]:
        """By patch."""
        return {name: own for (name, is_outline), own in self.facets.items() if not is_outline}

    @cached_property
    def point_sizes(self) -> Floats:
        """Of the smallest face at each point; infinite inside the mesh."""
        sizes = np.full(len(self.points), np.inf)
        for own in self.faces.values():
            np.minimum.at(sizes, own.corners[:, 1], own.sizes[own.corners[:, 0]])
        return sizes

    def towards(self, other: "Boundary", places: Floats) -> Floats:
        """The shift that gives `places` the distance from the other's walls that they have here."""
        found = []
        for name, own in self.faces.items():
            wanted = other.faces[name]
            facets = wanted.match(own.centres, own.normals)
            gaps = wanted.gaps(own.centres, facets)[:, None] * wanted.normals[facets]
            found.append((own.centres, gaps, own.sizes))
        centres, shifts, sizes = (np.concatenate(own) for own in zip(*found, strict=True))
        return spread(centres, shifts, sizes, places)


def spread(anchors: Floats, shifts: Floats, sizes: Floats, places: Floats) -> Floats:
    """Thin layers of cells move with their wall, and those a few faces away hardly at all."""
    distances, near = KDTree(anchors).query(places, range(1, 1 + min(_NEAREST, len(anchors))))
    weights = ((distances[:, :1] + 1e-30) / (distances + 1e-30)) ** 3
    fading = 1 / (1 + (distances[:, 0] / (_REACH * sizes[near[:, 0]] + 1e-300)) ** 2)
    mean = np.einsum("pk,pki->pi", weights, shifts[near]) / weights.sum(axis=1, keepdims=True)
    return np.asarray(fading[:, None] * mean)


def unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300))
