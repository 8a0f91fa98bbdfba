"""Requests that are solved together, against each one alone."""

from typing import Any, NamedTuple

import numpy as np
import pytest

from romcore.errors import SolveError
from romcore.kernels.compiled import kernel
from romcore.kernels.ensembles import enrol, make_places
from romcore.kernels.lanes import exp
from romcore.kernels.quantised import Quantised, multiply, quantise
from romcore.predict.request import Query
from romcore.predict.sweeps import solve_points
from tests.conftest import SURGE


class Product(NamedTuple):
    matrix: Quantised
    vector: Any
    found: Any


@kernel
def join(product, places, number):
    products = enrol(product, places, number)
    if number == len(places) - 1:
        multiply(products.matrix, products.vector, products.found)


@pytest.mark.parametrize("count", range(1, 10))
@pytest.mark.parametrize("shape", [(1, 1), (7, 45), (10, 4500)])
@pytest.mark.parametrize("is_shared", [True, False])
def test_each_member_gets_its_own_product(count, shape, is_shared):
    random, places = np.random.default_rng(count), make_places(count)
    matrices = random.standard_normal((1 if is_shared else count, *shape))
    coarse = [quantise(own, range(shape[1])) for own in matrices] * count
    vectors, found = (
        random.standard_normal((count, shape[1]), "f4"),
        np.ones((count, shape[0]), "f4"),
    )
    products = list(map(Product, coarse, vectors, found))
    for number, product in enumerate(products):
        join(product, places, number)
    assert found == pytest.approx((matrices @ vectors[:, :, None])[:, :, 0], abs=2e-4)


@kernel
def exponentials(values):
    for place in range(len(values)):
        values[place] = exp(values[place])


def test_the_kernels_own_exponential_is_exact_to_rounding():
    given = np.append(np.random.default_rng(0).uniform(-1, 1, 9000) ** 5 * 700, [0, np.nan])
    exponentials(found := given.copy())
    np.testing.assert_allclose(found, np.exp(given), rtol=1e-15)


@pytest.mark.parametrize("method", ["linear-lspg", "nm-lspg", "corrected-lspg", "interpolation"])
def test_a_result_does_not_depend_on_what_is_solved_with_it(cavity, method):
    lids = [*np.linspace(0.55, 1.0, 11).tolist(), *[SURGE] * (method in ("linear-lspg", "nm-lspg"))]
    queries = (Query(parameters={"lid": lid}, options={"method": method}) for lid in lids)
    requests = list(map(cavity.predictor.check, queries))
    for request, found in zip(requests, cavity.predictor.solve_all(requests), strict=True):
        alone = cavity.predictor.solve(request)
        assert found.method == method
        np.testing.assert_allclose(found.trajectory.latent, alone.trajectory.latent, atol=1e-6)


def test_one_that_fails_leaves_the_others_as_they_are(cavity):
    shared = {"parameters": {}, "options": {"method": "linear-lspg"}}
    points = [{"lid": 0.7}, {"lid": 400.0}, {"speed": 1.0}, {"lid": 0.9}, {"lid": 0.8}]
    rows = list(solve_points(cavity.predictor, shared, points))
    assert rows == [next(solve_points(cavity.predictor, shared, [own])) for own in points]
    assert [own["status"] == "failed" for own in rows] == [False, True, True, False, False]
    with pytest.raises(SolveError, match="diverged"):
        cavity.predictor.predict(points[1], options=shared["options"])
