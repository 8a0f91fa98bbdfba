"""The error model on errors that are drawn from a known law."""

from types import SimpleNamespace

import numpy as np
import pytest

from romcore.parameters.interpolation import Interpolant
from romcore.predict.error_model import ErrorModel
from romcore.reduction.model import Checks


def fitted(nodes, truth):
    """Of the linear interpolation of a vector that is a function of one parameter."""
    plain, count = Interpolant.plain(nodes[:, None]), len(nodes)
    values = np.array([truth(x) for x in nodes])
    left_out = [
        np.linalg.norm(
            plain.without(run).weights(nodes[run, None]) @ np.delete(values, run, 0) - values[run]
        )
        for run in range(count)
    ]
    checks = Checks(
        np.tile(np.arange(count), 2),
        np.eye(2 * count, count, -count, dtype=np.int64),
        np.tile(nodes, 2)[:, None, None],
        np.zeros(2 * count),
        np.append(np.full(count, 1e-9), left_out)[:, None],
    )
    model = ErrorModel(SimpleNamespace(box=np.array([[nodes.min()], [nodes.max()]])), checks)
    return model, lambda x: np.linalg.norm(plain.weights(np.array([x])) @ values - truth(x))


@pytest.mark.parametrize("count", [4, 6, 9])
def test_the_bound_holds_nine_times_in_ten_and_stays_near(count):
    random, ratios = np.random.default_rng(count), []
    for _ in range(20):
        paces, phases = random.uniform(0.5, 4, 8), random.uniform(0, 7, 8)
        model, error = fitted(
            np.linspace(1, 2, count), lambda x, a=paces, b=phases: np.sin(a * x + b)
        )
        for x in random.uniform(0.85, 2.15, 10):
            expected = model.expect(np.array([[x]]), (0, 1))
            ratios.append((expected.errors * expected.margin)[0] / error(x))
    assert np.mean(np.array(ratios) > 1) >= 0.9
    assert np.median(ratios) < 4


def test_with_too_few_runs_the_bound_is_wide():
    margins = [
        fitted(np.linspace(1, 2, count), lambda x: np.sin(0.05 * x * np.arange(1, 4)))[0]
        .expect(np.array([[1.3]]), (0, 1))
        .margin[0]
        for count in (2, 4, 12)
    ]
    assert margins[0] > max(margins[1:]) > 1
