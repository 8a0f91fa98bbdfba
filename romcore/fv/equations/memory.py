"""A flow's arrays as views of one block, so that a state is written by one scatter."""

import math
from typing import Any, NamedTuple

import numpy as np

from romcore.fv.mesh.submesh import Submesh
from romcore.fv.problem import Problem
from romcore.fv.terms.flow import Flow, Level
from romcore.kernels.arrays import Floats, Ints


def flow_size(problem: Problem, submesh: Submesh) -> int:
    return sum(map(math.prod, _shapes(problem, submesh)))


def lay_out(memory: Any, problem: Problem, submesh: Submesh) -> Flow:
    """`memory` is (`flow_size`, ...), and may have an axis of lanes."""
    views, start = [], 0
    for shape in _shapes(problem, submesh):
        views.append(memory[start : start + math.prod(shape)].reshape(*shape, *memory.shape[1:]))
        start += math.prod(shape)
    now, before, eddy, squares = (Level(*views[first : first + 3]) for first in range(0, 12, 3))
    return Flow._make([now, before, *views[12:18], eddy, squares, *views[18:]])


def _shapes(problem: Problem, submesh: Submesh) -> list[tuple[int, ...]]:
    cells, outer, turbulent = (
        len(submesh.cells),
        len(submesh.boundary_faces),
        bool(problem.turbulence),
    )
    widths = problem.width, problem.width, 4 if turbulent else 1, 1
    return [
        *((rows, columns) for columns in widths for rows in (cells, outer, outer)),
        *[(len(submesh.inner_faces), 1), (outer, 1)] * 2,
        (len(problem.sources), 3),
        (cells * turbulent, 4),
        (len(problem.schemes), submesh.n_near, 9),
        *[(submesh.n_near, 9)] * 2,
        (submesh.n_sample * turbulent, 9),
    ]


class Values(NamedTuple):
    """A state on the whole mesh, or with one more axis the modes of one."""

    cells: Floats  # (cells, components)
    given: Floats  # (boundary faces that are not empty, components); for nut, its value there
    flux: Floats  # (faces that are not empty,)
    strengths: Floats  # (sources, 3)


class Reading(NamedTuple):
    """memory[places] = values, for one time level."""

    places: Ints
    values: Floats


def readings(problem: Problem, submesh: Submesh, state: Values) -> tuple[Reading, Reading]:
    """What a residual reads of a state, but for the cells' pressure: now, and a step before."""
    mesh, solved, columns = problem.mesh, problem.solved_slots, problem.solved
    flow = lay_out(np.arange(flow_size(problem, submesh)), problem, submesh)
    inner = submesh.inner_faces[: submesh.n_sampled_faces]
    inner, outer = (
        np.searchsorted(mesh.open_faces, faces)
        for faces in (inner, submesh.boundary_faces + len(mesh.neighbour))
    )
    cells, near, given = submesh.cells, submesh.n_near, state.given[outer - len(mesh.neighbour)]
    new, old = flow.now.cells[:near, columns], flow.before.cells[:, columns]
    for number, name in enumerate(problem.turbulent_fields):
        place = columns.index(problem.columns(name)[0])
        new[:, place], old[:, place] = (
            flow.logarithms[:near, number],
            flow.logarithms[:, 2 + number],
        )
    now = [
        (new, state.cells[cells[:near, None], solved]),
        (flow.now.given[:, columns], given[:, solved]),
        (flow.now.given[:, problem.columns("p")], given[:, problem.slots("p")]),
        (flow.strengths, state.strengths),
    ]
    before = [
        (old, state.cells[cells[:, None], solved]),
        (flow.before.given[:, columns], given[:, solved]),
        (flow.flux[: len(inner), 0], state.flux[inner]),
        (flow.boundary_flux[:, 0], state.flux[outer]),
    ]
    if any(own.new_flux for own in problem.schemes.values()):
        now += [
            (flow.new_flux[: len(inner), 0], state.flux[inner]),
            (flow.new_boundary_flux[:, 0], state.flux[outer]),
        ]
    if eddy := problem.slots("nut"):  # it has no condition to apply
        before += [
            (flow.eddy.cells[:near], state.cells[cells[:near, None], eddy]),
            (flow.eddy.on_boundary, given[:, eddy]),
        ]
    return _joined(now, state.flux.shape[1:]), _joined(before, state.flux.shape[1:])


def _joined(parts: list[tuple[Any, Any]], tail: tuple[int, ...]) -> Reading:
    """Without what is always zero, such as the values of a wall at rest."""
    places = np.concatenate([places.ravel() for places, _ in parts])
    values = np.concatenate([values.reshape(places.size, *tail) for places, values in parts])
    used = values.reshape(len(values), -1).any(axis=1)
    return Reading(places[used], values[used])
