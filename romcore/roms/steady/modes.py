"""The modes of steady runs: all of their span, formed in blocks of cells."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from romcore.errors import InputError
from romcore.fv.problem import Problem
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats
from romcore.kernels.blocks import blocks, joined, scratch
from romcore.parameters.interpolation import fit_interpolant
from romcore.parameters.laws import Blend, Law
from romcore.reduction.manifold.network import linear_autoencoder
from romcore.reduction.model import FaceModes, LocalRom, Model, Region
from romcore.train.data.discovery import read_states
from romcore.train.data.rest import at_rest, given_at_rest, is_read
from romcore.train.training import Training

Result = TypeVar("Result")
_NOISE = 1e-6  # of the first singular value
_POINTS = 2**13  # of a mesh that moves, which stand for all


@dataclass(frozen=True)
class _Snapshots:
    problem: Problem
    runs: list[Run]
    blends: list[Blend]
    volume: float

    def _states(self, cells: slice) -> Floats:
        """(runs, cells, components), less the reference."""
        problem, found = self.problem, []
        for run, blend in zip(self.runs, self.blends, strict=True):
            [saved] = read_states(problem.physics, run, problem.stored_fields, slice(1), cells)
            found.append((saved - problem.reference.at(blend, cells))[:, problem.components])
        return np.array(found, np.float32)

    def shares(self, cells: slice) -> Floats:
        return self.problem.mesh.geometry.volumes[cells] / self.volume

    def variances(self, cells: slice) -> Floats:
        return np.asarray(self.shares(cells) @ self._states(cells).var(axis=0, dtype=np.float64))

    def triangles(self, weights: Floats, cells: slice) -> list[Floats]:
        """Of the QR factors of the weighted states, and of the pressures."""
        states, slot = self._states(cells), self.problem.slots("p")[0]
        pressures = states[:, :, slot] * np.sqrt(self.shares(cells))
        weighted = (states * weights[cells].astype(np.float64)).reshape(len(states), -1)
        return [np.asarray(np.linalg.qr(own.T, mode="r")) for own in (weighted, pressures)]

    def modes(self, mixing: Floats, of_pressure: Floats | None, cells: slice) -> Floats:
        states, slot = self._states(cells), self.problem.slots("p")[0]
        found = np.tensordot(states, mixing, (0, 0))
        if of_pressure is not None:
            found[:, slot] = states[:, :, slot].T @ of_pressure
        return found.astype(np.float32)

    def flux_modes(self, mixing: Floats, faces: slice) -> Floats:
        saved = np.vstack([run.read("phi", slice(1), faces) for run in self.runs])
        return np.asarray(saved.T @ mixing, np.float32)


def with_modes(skeleton: Model, problem: Problem, training: Training, *, own: bool) -> Model:
    """With their `own` equations, the pressure has modes to itself."""
    runs, mesh = training.runs, problem.mesh
    blends = [skeleton.training_blend(run) for run in range(len(runs))]
    parts = blocks(mesh.n_cells, 16 * len(runs) * problem.width)

    def each(work: Callable[[slice], Result], rows: list[slice] = parts) -> Iterator[Result]:
        return training.ranks.map(work, rows, "Modes", training.progress)

    some = blends[: 1 if own else None]
    means = (np.mean([problem.initial.at(b, cells) for b in some], axis=0) for cells in parts)
    mean = Law("constant", joined(means, mesh.n_cells)[None])
    problem = at_rest(skeleton, problem, runs) if own else replace(problem, reference=mean)
    problem = replace(problem, initial=mean)
    snapshots = _Snapshots(problem, runs, blends, float(mesh.geometry.volumes.sum()))
    if not (variances := np.sum(list(each(snapshots.variances)), axis=0)).any():
        raise InputError("the runs all end in the same state; nothing can be learned")
    weights, roots = scratch(mesh.n_cells, len(variances)), np.sqrt(snapshots.shares(slice(None)))
    for slots in map(problem.slots, problem.schemes if own else problem.stored_fields):
        weights[:, slots] = roots[:, None] / (np.sqrt(variances[slots].sum()) or 1.0)
    of_state, of_pressure = zip(*each(partial(snapshots.triangles, weights)), strict=True)
    left, values = _singular(of_state)
    kept = values > _NOISE * values[0]
    mixing, coefficients = left[:, kept] / values[kept], (left * values)[:, None, kept].astype("f4")
    faces = turn = pressures = None
    if own:
        turn, pressures = _pressure_mixing(of_pressure, mixing.shape[1])
        count = len(mesh.open_faces)
        flux = each(partial(snapshots.flux_modes, mixing), blocks(count, 16 * len(runs)))
        faces = _face_modes(snapshots, mixing, joined(flux, count))
    modes = joined(each(partial(snapshots.modes, mixing, turn)), mesh.n_cells)
    space = linear_autoencoder(mixing.shape[1], float(np.abs(coefficients).max()))
    paths, energy = space.encode(coefficients[:, 0])[:, None], float(values @ values)
    rom = LocalRom(0, 0, modes, values[kept], energy, coefficients, space, paths, None)
    rom = replace(rom, faces=faces, pressures=pressures)
    interpolant = fit_interpolant(skeleton.interpolant.nodes, _balanced(rom, problem.points))
    return replace(
        skeleton,
        problem=problem,
        interpolant=interpolant,
        regions=(Region(tuple(range(len(runs))), interpolant, (rom,)),),
        state_weights=weights,
    )


def _singular(triangles: Iterable[Floats]) -> tuple[Floats, Floats]:
    """The left vectors and the values of a matrix (runs, ...), from the QR of each block."""
    return np.linalg.svd(np.vstack(list(triangles)).T, full_matrices=False)[:2]


def _balanced(rom: LocalRom, points: Law) -> Floats:
    """(runs, values): all that is interpolated, with each part as widely spread as the others."""
    parts = np.split(rom.training_states()[:, 0], [rom.modes.shape[-1]], axis=1)
    if points.kind == "interpolated":
        some = points.table[:, :: 1 + points.table.shape[1] // _POINTS]
        parts.append((some - some.mean(axis=0)).reshape(len(some), -1))
    return np.hstack([part / (np.linalg.norm(part.std(axis=0)) or 1.0) for part in parts])


def _face_modes(snapshots: _Snapshots, mixing: Floats, flux: Floats) -> FaceModes:
    problem, blends, mesh = snapshots.problem, snapshots.blends, snapshots.problem.mesh
    faces = mesh.open_faces[len(mesh.neighbour) :] - len(mesh.neighbour)
    given = np.array([problem.boundary.at(b) - given_at_rest(problem, b) for b in blends])
    given = (given * is_read(problem))[:, faces][:, :, problem.components]
    for slot in problem.slots("nut"):
        given[:, :, slot] = [run.read("nut_boundary", slice(1))[0] for run in snapshots.runs]
    given = np.tensordot(given, mixing, (0, 0)).astype(np.float32)
    if problem.strengths is None:
        return FaceModes(given, flux)
    strengths = np.array([problem.strengths.at(blend) for blend in blends])
    return FaceModes(given, flux, np.tensordot(strengths, mixing, (0, 0)).astype(np.float32))


def _pressure_mixing(triangles: Iterable[Floats], count: int) -> tuple[Floats, Floats]:
    """(runs, count), for modes that are orthonormal by volume or zero; the runs' coefficients."""
    left, values = _singular(triangles)
    kept = min(count, int(np.count_nonzero(values > _NOISE * values[0])))
    left, values, rest = left[:, :kept], values[:kept], [(0, 0), (0, count - kept)]
    return np.pad(left / values, rest), np.pad(left * values, rest)[:, None].astype(np.float32)
