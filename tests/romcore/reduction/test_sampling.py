import numpy as np
import pytest
from scipy.optimize import nnls

from romcore.reduction.sampling.adaptive import adaptive_cells
from romcore.reduction.sampling.deim import select_deim
from romcore.reduction.sampling.ecsw import sparse_nnls
from romcore.reduction.sampling.kriging import Examples, fit_kriging, select_by_variance
from romcore.reduction.sampling.leverage import draw, leverage_scores, rank_cells
from romcore.reduction.sampling.sopt import select_sopt
from romcore.reduction.sampling.table import SELECTIONS, selector
from romcore.reduction.sampling.tangential import along_tangents
from romcore.roms.compressible.examples import _Collected

NONE = np.empty(0, int)


def basis(cells=120, equations=2, modes=10):
    rows = np.random.default_rng(0).standard_normal((cells * equations, modes))
    return np.linalg.qr(rows)[0].reshape(cells, equations, modes).astype(np.float32)


@pytest.mark.parametrize("name", SELECTIONS)
def test_every_selection_gives_distinct_cells_with_the_forced_ones(name):
    cells, weights = selector(name)(basis(), 20, np.array([7, 3]))
    assert len(set(cells)) == len(weights) == 20
    assert {7, 3} <= set(cells)
    assert (weights > 0).all()


def test_deim_with_a_point_for_each_mode_is_the_classical_algorithm():
    modes = basis(equations=1)[:, 0]
    expected = [np.abs(modes[:, 0]).argmax()]
    for k in range(1, 10):
        fit = np.linalg.solve(modes[expected, :k], modes[expected, k])
        expected.append(np.abs(modes[:, k] - modes[:, :k] @ fit).argmax())
    assert select_deim(modes[:, None], 10, NONE)[0].tolist() == expected


def test_sopt_adds_the_cell_that_a_direct_evaluation_prefers():
    modes = basis()

    def measure(cells):
        rows = modes[cells].reshape(-1, 10).astype(float)
        return np.linalg.slogdet(rows.T @ rows)[1] - np.log((rows**2).sum(axis=0)).sum()

    chosen = select_sopt(modes, 14, NONE)[0].tolist()
    assert chosen[-1] == max(
        set(range(120)) - set(chosen[:-1]), key=lambda c: measure([*chosen[:-1], c])
    )


@pytest.mark.parametrize("seed", range(4))
def test_our_nnls_run_to_its_end_equals_scipys(seed):
    random = np.random.default_rng(seed)
    matrix, target = random.standard_normal((30, 25)) + 0.5, random.standard_normal(30) + 1
    places, weights = sparse_nnls(matrix, target, 25)
    assert np.bincount(places, weights, 25) == pytest.approx(nnls(matrix, target)[0], abs=1e-8)


def test_leverage_is_the_diagonal_of_the_tangent_projector_and_its_sample_is_unbiased():
    modes, tangent = basis(cells=3000), np.random.default_rng(1).standard_normal((10, 3))
    orthonormal = np.linalg.qr(modes.reshape(-1, 10) @ tangent)[0]
    scores = leverage_scores(modes, tangent[None])
    assert scores == pytest.approx((orthonormal**2).reshape(3000, -1).sum(axis=1) / 3, rel=2e-3)
    cells, factors = draw(rank_cells(scores, np.arange(3000)), 300)
    rows = (orthonormal.reshape(3000, 2, 3)[cells] * factors[:, None, None]).reshape(-1, 3)
    assert rows.T @ rows == pytest.approx(np.eye(3), abs=0.15)


def test_c_up_takes_the_cells_where_the_tangents_changed():
    before = np.ones((6, 2))
    now = before + np.array([[0, 0], [0, 3], [0, 0], [1, 0], [2, 0], [0, 0]])
    assert adaptive_cells(np.eye(6)[:, None], now, before, 3, np.array([5])).tolist() == [1, 4, 5]


@pytest.mark.parametrize("seed", range(3))
def test_kriging_takes_the_cell_that_helps_most_and_any_part_is_a_least_squares_fit(seed):
    random = np.random.default_rng(seed)
    values = random.standard_normal((400, 40)) @ random.standard_normal((40, 24))
    sums = values @ random.standard_normal((24, 3)) + random.standard_normal((400, 3))
    cells, norms = np.arange(12), np.tile(np.diag([1.0, 3.0]), (12, 1, 1))
    found = fit_kriging(Examples(values, sums), cells, cells[:, None], norms, np.eye(3), 6)

    def fit(cells):
        given = values.reshape(400, 12, 2)[:, cells].reshape(400, -1)
        return np.linalg.lstsq(given, sums, rcond=None)[:2]

    for count in range(1, 7):
        before = found.cells[: count - 1].tolist()
        best = min(set(range(12)) - set(before), key=lambda cell: fit([*before, cell])[1].sum())
        assert found.cells[count - 1] == best
        assert pytest.approx(fit([*before, best])[0], abs=3e-3) == found.gain(count).T


def test_a_trend_takes_what_is_linear_in_the_regressors():
    random = np.random.default_rng(0)
    known, hidden = random.standard_normal((2, 300, 2))
    both, cells = np.hstack([known, hidden]), np.arange(5)
    values, sums = (both @ random.standard_normal((4, count)) for count in (5, 3))
    norms = np.ones((5, 1, 1))
    found = fit_kriging(Examples(values, sums, known), cells, cells[:, None], norms, np.eye(3), 2)
    gain = found.gain(2)
    estimate = values[:, found.cells] @ gain.T + known @ found.drift(gain).T
    assert estimate == pytest.approx(sums, abs=5e-3)


def test_kriging_prefers_a_cell_whose_neighbours_are_read_already():
    stencils = [np.array([0, 3, 4]), np.array([1, 5, 6]), np.array([2, 3, 4])]
    found = select_by_variance(np.eye(3), np.diag([2.0, 1.1, 1.0]), np.eye(3), stencils, 2)
    assert found[0].tolist() == [0, 2]


@pytest.mark.parametrize("seed", range(3))
def test_a_tangential_fit_is_the_least_squares_one_for_each_leading_part(seed):
    random = np.random.default_rng(seed)
    white = np.linalg.qr(random.standard_normal((300, 6)))[0]
    sums = random.standard_normal((300, 5))
    bases = np.linalg.qr(random.standard_normal((300, 5, 2)))[0].astype(np.float32)
    found = along_tangents(white, sums, bases, white.T @ sums, [2, 6])
    for first, last in ((0, 2), (2, 6)):
        left = np.einsum("es,esl->el", sums - white[:, :first] @ found[:first], bases)
        design = np.einsum("ev,esl->elvs", white[:, first:last], bases).reshape(600, -1)
        exact = np.linalg.lstsq(design, left.ravel(), rcond=None)[0]
        assert found[first:last].ravel() == pytest.approx(exact, abs=0.02)


def test_one_wild_example_is_left_out_of_a_gass_estimate():
    sums = np.random.default_rng(0).lognormal(0, 0.5, (500, 3))
    sums[7] *= 1e4
    numbers = np.arange(500)[:, None]
    kept = _Collected(numbers, sums, numbers).without_outliers()
    assert kept.values.ravel().tolist() == [n for n in range(500) if n != 7]
