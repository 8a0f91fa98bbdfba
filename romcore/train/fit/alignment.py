"""Finding the clocks that align the runs, and whether they help on runs left out."""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares, minimize_scalar
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from romcore.bundle.model import Model
from romcore.kernels.arrays import Floats
from romcore.parameters.alignment import Alignment, follow, read_between
from romcore.parameters.interpolation import Interpolant, fit_interpolant

_LEADING = 12  # values of a state that the search compares
_KNOTS = (1, 3, 8)
_WIDEST_RATIO = 4.0  # between the clocks of neighbouring runs
_CLEARLY = 1.25
_REPEATS = 0.15  # a run is periodic if a shift leaves this share of its variation or less


def with_alignment(model: Model) -> Model:
    """Runs with schedules have no baseline, and windows no one basis to align them in."""
    if model.histories is not None or len(model.regions[0].charts) > 1:
        return model
    regions = []
    for region in model.regions:
        chart = region.charts[0]
        nodes = region.interpolant.nodes
        found = fit_alignment(nodes, chart.coefficients, chart.first)
        if chart.dynamics and not found.shifts:
            found = replace(found, pressure=fit_interpolant(nodes, chart.dynamics.pressures))
        regions.append(replace(region, alignment=found))
    return replace(model, regions=tuple(regions))


def fit_alignment(nodes: Floats, states: Floats, first: int) -> Alignment:
    """`states` is (runs, steps, values), from step `first`. Equal clocks win unless well beaten."""
    runs, last = len(nodes), first + states.shape[1] - 1.0
    plain = fit_interpolant(nodes, states)
    best = Alignment(np.full((runs, 1), last), np.zeros(runs), plain, plain)
    if runs < 3:
        return best
    least = _left_out_error(best, states, first)
    leading = states[..., np.argsort(-states.var(axis=1).sum(axis=0))[:_LEADING]].astype("f8")
    leading /= np.sqrt(np.square(states).sum(axis=2).mean(axis=1) + 1e-30)[:, None, None]
    search = _Search(leading, first, np.array([period(run) for run in leading]))
    for knots in _KNOTS:
        clocks, places = search.clocks(nodes, knots), np.linspace(0, knots, states.shape[1])
        aligned = [search.read(run, clocks[run], places, states) for run in range(runs)]
        timing = fit_interpolant(nodes, np.log(clocks))
        found = Alignment(clocks, search.periods, timing, fit_interpolant(nodes, np.array(aligned)))
        if _CLEARLY * (error := _left_out_error(found, states, first)) < least:
            best, least = found, error
    return best if best.shifts else replace(best, periods=np.zeros(runs))


def _left_out_error(alignment: Alignment, states: Floats, first: int) -> float:
    """The geometric mean, so that the runs at the ends of the range do not decide alone."""
    errors = []
    for run, point in enumerate(alignment.timing.nodes):
        found = alignment.without(run).blend(np.delete(states, run, axis=0), first, point)
        errors.append(np.linalg.norm(found - states[run]) + 1e-300)
    return float(np.exp(np.log(errors).mean()))


def period(states: Floats) -> float:
    """The shift, in steps, that maps the run's last quarter on what came before; or 0."""
    places = np.arange(3 * len(states) // 4, len(states))
    variation = np.square(states[places] - states[places].mean(axis=0)).sum() + 1e-300

    def miss(shift: float) -> float:
        return np.square(read_between(states, places - shift) - states[places]).sum() / variation

    misses = [miss(shift) for shift in range(len(places) + 1)]
    for shift in range(2, len(places)):
        if misses[shift] <= min(misses[shift - 1], misses[shift + 1], 0.5 * max(misses[:shift])):
            found = minimize_scalar(miss, bounds=(shift - 1, shift + 1), method="bounded")
            if found.fun < _REPEATS**2:
                return float(found.x)
    return 0.0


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

        def miss(stretches: Floats) -> Floats:
            return (self.read(run, clock(stretches), shared, self._states) - wanted).ravel()

        widest = np.log(_WIDEST_RATIO)
        if run not in self._ratios:  # a periodic run's misfit has many minima
            trials = np.linspace(-widest, widest, 2 * len(shared) + 1)[1:-1]
            self._ratios[run] = min(trials, key=lambda ratio: float(np.square(miss(ratio)).sum()))
        guess = np.full(len(known), self._ratios[run])
        return clock(least_squares(miss, guess, bounds=(-widest, widest), max_nfev=30).x)
