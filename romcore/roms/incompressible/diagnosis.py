"""Why a model of the equations misses the runs: in which equation, where, and the likely cause."""

from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from romcore.io.foam.survey import LEFT_OUT
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats, Ints
from romcore.progress import silent
from romcore.reduction.model import Model
from romcore.reduction.sampling.sketch import Sketch, sketch_cells
from romcore.roms.incompressible.saved_steps import SavedSteps
from romcore.train.data.remeshing import as_solved
from romcore.train.ranks import Ranks
from romcore.train.tuning import some_runs

_SUSPECTS = (LEFT_OUT, "approximated", "is not read", "nut is learned")  # in a case's notes
_SKETCH = 2**15  # cells
_HOLDS = 0.05  # of the change, which the solver's own splitting and tolerances may leave
_MOST_OF_IT = 0.6  # of the squared residual, for a place to be named


class Miss(NamedTuple):
    field: str
    squares: Floats  # (the sketch's cells,): of the residual, by volume, over those of the change
    doubt: float  # what interpolating between the saved steps may add to `size`

    @property
    def size(self) -> float:
        return float(np.sqrt(self.squares.sum()))


class Diagnosis(NamedTuple):
    holds: bool  # every equation does on the saved fields
    text: str  # a sentence or two, with no full stop at the end


def diagnose(model: Model, runs: list[Run], ranks: Ranks) -> Diagnosis:
    mesh = model.problem.mesh
    sketch = sketch_cells(mesh, _SKETCH, mesh.geometry.volumes)
    misses = _misses(model, runs, sketch, ranks)
    worst = max(misses, key=lambda own: own.size - own.doubt)
    if worst.size - worst.doubt < _HOLDS and max(own.doubt for own in misses) < 2 * _HOLDS:
        cause = (
            "the modes are the likely cause: they are too few for this flow, or the runs are too "
            "far apart"
        )
        if any(run.unmapped for run in runs):
            cause = "the likely cause is the mapping between the runs' meshes"
        return Diagnosis(True, f"On the saved fields every equation holds, so {cause}")
    if worst.size < max(2 * worst.doubt, _HOLDS):
        return Diagnosis(
            False,
            "The fields change too much from one saved step to the next to test the equations, "
            "so the likely cause is too few saved steps: lower writeInterval",
        )
    name, place = _place(runs[0], worst.squares, sketch)
    return Diagnosis(
        False,
        f"On the saved fields the equation of {worst.field} misses most, by {worst.size:.0%} of "
        f"its change, {place}. The likely cause: {_cause(runs[0], worst.field, name)}",
    )


def _misses(model: Model, runs: list[Run], sketch: Sketch, ranks: Ranks) -> list[Miss]:
    """At a few steps of a few runs."""
    problem, last = model.problem, model.problem.n_steps - 1
    solved, steps = as_solved(runs), {max(1, round(share * last)) for share in (0.15, 0.4, 0.7)}
    chosen = some_runs(model, 3) if len(solved) == len(runs) else solved
    places, work = list(product(chosen, steps)), partial(_squares, model, runs, sketch.cells)
    sums = np.sum(list(ranks.map(work, places, "Testing the saved fields", silent)), axis=0)
    sums *= (sketch.counts * problem.mesh.geometry.volumes[sketch.cells])[:, None]
    found = []
    for name in problem.schemes:
        left, change, doubt = sums[:, :, problem.slots(name)].sum(axis=2)
        whole = change.sum() + 1e-300
        found.append(Miss(name, left / whole, float(np.sqrt(doubt.sum() / whole))))
    return found


def _squares(model: Model, runs: list[Run], cells: Ints, place: tuple[int, int]) -> Floats:
    """Of the residual from five saved steps, of the change, and of what three steps would add."""
    (run, step), steps = place, np.arange(1, model.problem.n_steps)
    saved = SavedSteps(model.problem, runs[run], model.training_blend(run))
    near = steps[np.argsort(np.abs(steps - step + 0.1))].tolist()
    (left, change), (rough, _) = (
        saved.residual(near[:count], step, runs[run].setup.time_step, cells) for count in (5, 3)
    )
    return np.nan_to_num(np.square([left, change, left - rough]))


def _place(run: Run, squares: Floats, sketch: Sketch) -> tuple[str, str]:
    """The smallest patch or cell zone that holds most of the residual: its name, and in words."""
    mesh, zones = run.mesh, run.originals.zones.get("cellZones", {}) if run.originals else {}
    places: list[tuple[str, str, Ints]] = [
        (name, f"mostly in the cell zone {name}", cells) for name, cells in zones.items()
    ]
    places += [
        (own.name, f"mostly beside the patch {own.name}", np.unique(mesh.owner[own.faces]))
        for own in mesh.patches
    ]
    for name, words, cells in sorted(places, key=lambda place: len(place[2])):
        there = squares[np.isin(sketch.cells, cells)].sum()
        if len(cells) < mesh.n_cells / 2 and there > _MOST_OF_IT * squares.sum():
            return name, words
    order = np.argsort(-squares / sketch.counts)
    last = np.searchsorted(np.cumsum(squares[order]), _MOST_OF_IT * squares.sum())
    count = round(sketch.counts[order[: last + 1]].sum())
    point = " ".join(f"{own:.3g}" for own in mesh.geometry.cell_centres[sketch.cells[order[0]]])
    return "", f"mostly in {count} of the {mesh.n_cells} cells, and worst at ({point})"


def _cause(run: Run, field: str, place: str) -> str:
    """Of what the case holds and romserve does not follow exactly, what can act at that place."""
    suspects = [note for note in run.setup.notes if any(word in note for word in _SUSPECTS)]
    named = {
        note: [p.name for p in run.mesh.patches if f" on {p.name}:" in note] for note in suspects
    }
    here = [note for note in suspects if place in named[note]]
    anywhere = [note for note in suspects if not named[note]]
    if likely := here or anywhere:
        return "; or ".join(likely[:2])
    return (
        f"romserve knows of nothing in the case that it leaves out, so either the solver's steps "
        f"do not converge for {field} (try more correctors, tighter tolerances or a shorter "
        "deltaT), or the solver differs from OpenFOAM's own"
    )
