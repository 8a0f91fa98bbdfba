"""Finding the clocks that align the runs, and whether they help on runs left out."""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from romcore.kernels.arrays import Floats
from romcore.parameters.alignment import Alignment, follow, period, read_between
from romcore.parameters.interpolation import Interpolant, fit_interpolant
from romcore.reduction.model import Model, Region
from romcore.train.tuning import refined, typical

_LEADING = 12  # values of a state that the search compares
_KNOTS = (1, 3, 8)
_WIDEST_RATIO = 4.0  # between the clocks of neighbouring runs


def with_alignment(model: Model) -> Model:
    """Of the runs at constant values, if those vary every parameter. Windows have no one basis."""
    if model.problem.steady or len(model.regions[0].roms) > 1:
        return model
    return replace(model, regions=tuple(_aligned(model, region) for region in model.regions))


def _aligned(model: Model, region: Region) -> Region:
    rom, nodes = region.roms[0], region.interpolant.nodes
    runs = np.arange(len(nodes))
    if model.histories is not None:
        runs = np.flatnonzero(~np.ptp(model.histories[list(region.runs)], axis=1).any(axis=1))
        runs = np.sort(runs[np.unique(nodes[runs], axis=0, return_index=True)[1]])
        if (
            len(runs) < 2
            or ((np.ptp(nodes[runs], axis=0) == 0) & (np.ptp(model.box, axis=0) > 0)).any()
        ):
            return region
    found = fit_alignment(nodes[runs], rom.coefficients[runs], rom.first)
    if rom.pressures is not None and not found.shifts:
        found = replace(found, pressure=fit_interpolant(nodes[runs], rom.pressures[runs]))
    some = tuple(runs.tolist()) if len(runs) < len(nodes) else ()
    return replace(region, alignment=replace(found, runs=some))


def fit_alignment(nodes: Floats, states: Floats, first: int) -> Alignment:
    """`states` is (runs, steps, values), from step `first`. Equal clocks win unless well beaten."""
    runs, last = len(nodes), first + states.shape[1] - 1.0
    plain = fit_interpolant(nodes, states)
    best = Alignment(np.full((runs, 1), last), np.zeros(runs), plain, plain)
    if runs < 3:
        return best
    leading = states[..., np.argsort(-states.var(axis=1).sum(axis=0))[:_LEADING]].astype("f8")
    leading /= np.sqrt(np.square(states).sum(axis=2).mean(axis=1) + 1e-30)[:, None, None]
    search = _Search(leading, first, np.array([period(run) for run in leading]))

    def aligned(knots: int) -> Alignment:
        clocks, places = search.clocks(nodes, knots), np.linspace(0, knots, states.shape[1])
        read = [search.read(run, clocks[run], places, states) for run in range(runs)]
        timing = fit_interpolant(nodes, np.log(clocks))
        return Alignment(clocks, search.periods, timing, fit_interpolant(nodes, np.array(read)))

    choices = best, *map(aligned, _KNOTS)
    best = refined(choices, lambda own: _left_out_error(own, states, first), patient=True)[0]
    return best if best.shifts else replace(best, periods=np.zeros(runs))


def _left_out_error(alignment: Alignment, states: Floats, first: int) -> float:
    errors = []
    for run, point in enumerate(alignment.timing.nodes):
        found = alignment.without(run).blend(states, first, point)
        errors.append(np.linalg.norm(found - states[run]))
    return typical(errors)


class _Search:
    """Each run is aligned with its nearest neighbour, outward from the middle one."""

    def __init__(self, states: Floats, first: int, periods: Floats) -> None:
        self._states, self._first, self.periods = states, first, periods
        self._ratios: dict[int, float] = {}

    def read(self, run: int, clock: Floats, shared: Floats, states: Floats) -> Floats:
        places = follow(shared, 1.0 + np.arange(len(clock)), clock) - self._first
        return read_between(states[run], places, self.periods[run])

    def clocks(self, nodes: Floats, knots: int) -> Floats:
        plain, last = Interpolant.plain(nodes), self._first + self._states.shape[1] - 1.0
        distances = np.array([plain.distances(point) for point in nodes])
        tree, root = minimum_spanning_tree(distances), int(distances.sum(axis=1).argmin())
        order, parents = breadth_first_order(tree, root, directed=False)
        clocks = np.tile(last * (1 + np.arange(knots)) / knots, (len(nodes), 1))
        for run in order[1:]:
            clocks[run] = self._match(run, parents[run], clocks[parents[run]])
        return clocks

    def _match(self, run: int, other: int, known: Floats) -> Floats:
        shared = np.linspace(0, len(known), min(self._states.shape[1], 400))
        wanted = self.read(other, known, shared, self._states)

        def clock(stretches: Floats) -> Floats:
            return np.cumsum(np.diff(known, prepend=0) * np.exp(stretches))

        def deviation(stretches: Floats) -> Floats:
            return (self.read(run, clock(stretches), shared, self._states) - wanted).ravel()

        widest = np.log(_WIDEST_RATIO)
        if run not in self._ratios:  # a periodic run's misfit has many minima
            trials = np.linspace(-widest, widest, 2 * len(shared) + 1)[1:-1]
            self._ratios[run] = min(
                trials, key=lambda ratio: float(np.square(deviation(ratio)).sum())
            )
        guess = np.full(len(known), self._ratios[run])
        return clock(least_squares(deviation, guess, bounds=(-widest, widest), max_nfev=30).x)
