"""A flow's arrays as views of one block, so that a state is written by one scatter."""

from typing import Any, NamedTuple

import numpy as np

from romcore.fv.mesh.submesh import Submesh
from romcore.fv.problem import Problem
from romcore.fv.terms.flow import Flow, Level
from romcore.kernels.arrays import Floats, Ints


def flow_size(submesh: Submesh, width: int) -> int:
    return sum(rows * columns for rows, columns in _shapes(submesh, width))


def lay_out(memory: Any, submesh: Submesh, width: int) -> Flow:
    """`memory` is (`flow_size`, ...), and may have an axis of lanes."""
    views, start = [], 0
    for rows, columns in _shapes(submesh, width):
        views.append(
            memory[start : start + rows * columns].reshape(rows, columns, *memory.shape[1:])
        )
        start += rows * columns
    now, before, squares = Level(*views[:3]), Level(*views[3:6]), Level(*views[6:9])
    return Flow(now, before, views[9], views[10], squares, *views[11:])


def _shapes(submesh: Submesh, width: int) -> list[tuple[int, int]]:
    cells, on_boundary = len(submesh.cells), len(submesh.boundary_faces)
    levels = [
        (rows, columns)
        for columns in (width, width, 1)
        for rows in (cells, on_boundary, on_boundary)
    ]
    return [*levels, (len(submesh.inner_faces), 1), (on_boundary, 1), *[(cells, 9)] * 3]


class Values(NamedTuple):
    """A state on the whole mesh, or with one more axis the modes of one."""

    cells: Floats  # (cells, components)
    given: Floats  # (boundary faces that are not empty, components); for nut, its value there
    flux: Floats  # (faces that are not empty,)


class Reading(NamedTuple):
    """memory[places] = values, for one time level."""

    places: Ints
    values: Floats


def readings(problem: Problem, submesh: Submesh, state: Values) -> tuple[Reading, Reading]:
    """What a residual reads of a state, but for the cells' pressure: now, and a step before."""
    mesh, solved, columns = problem.mesh, problem.solved_slots, problem.solved
    flow = lay_out(np.arange(flow_size(submesh, problem.width)), submesh, problem.width)
    inner = submesh.inner_faces[: submesh.n_sampled_faces]
    inner, outer = (
        np.searchsorted(mesh.open_faces, faces)
        for faces in (inner, submesh.boundary_faces + len(mesh.neighbour))
    )
    cells, near = submesh.cells, submesh.n_near
    given, pressure, eddy = (
        state.given[outer - len(mesh.neighbour)],
        *map(problem.slots, ("p", "nut")),
    )
    now = [
        (flow.now.cells[:near, columns], state.cells[cells[:near, None], solved]),
        (flow.now.given[:, columns], given[:, solved]),
        (flow.now.given[:, problem.columns("p")], given[:, pressure]),
    ]
    before = [
        (flow.before.cells[:, columns], state.cells[cells[:, None], solved]),
        (flow.before.given[:, columns], given[:, solved]),
        (flow.flux[: len(inner), 0], state.flux[inner]),
        (flow.boundary_flux[:, 0], state.flux[outer]),
    ]
    if eddy:  # it has no condition to apply
        before += [
            (
                flow.before.cells[:near, problem.columns("nut")],
                state.cells[cells[:near, None], eddy],
            ),
            (flow.before.on_boundary[:, problem.columns("nut")], given[:, eddy]),
        ]
    return _joined(now, state.flux.shape[1:]), _joined(before, state.flux.shape[1:])


def _joined(parts: list[tuple[Any, Any]], tail: tuple[int, ...]) -> Reading:
    """Without what is always zero, such as the values of a wall at rest."""
    places = np.concatenate([places.ravel() for places, _ in parts])
    values = np.concatenate([values.reshape(places.size, *tail) for places, values in parts])
    used = values.reshape(len(values), -1).any(axis=1)
    return Reading(places[used], values[used])
