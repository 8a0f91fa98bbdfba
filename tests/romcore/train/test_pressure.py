import numpy as np
import pytest

from romcore.train.fit.dynamics.pressure import guarded_ridge

RUNS, STEPS, CAUSES = 5, 40, 6


@pytest.fixture(params=range(5))
def random(request):
    return np.random.default_rng(request.param)


def test_a_linear_miss_is_found_from_the_other_runs(random):
    causes, exact = random.normal(size=(RUNS, STEPS, CAUSES)), random.normal(size=(CAUSES, 3))
    matrix, left_out = guarded_ridge(causes, causes @ exact, random.normal(size=causes.shape))
    assert matrix == pytest.approx(exact, abs=1e-4)
    assert left_out == pytest.approx(causes @ exact, abs=1e-4)


def test_what_each_run_has_to_itself_is_not_learned(random):
    causes = np.repeat(np.eye(RUNS, CAUSES)[:, None], STEPS, axis=1)
    assert guarded_ridge(causes, causes @ random.normal(size=(CAUSES, 3)), causes) is None


def test_a_fit_that_would_run_wild_on_unseen_causes_is_refused(random):
    causes = random.normal(size=(RUNS, STEPS, CAUSES)) * [1, 1, 1, 1, 1, 1e-2]
    misses = 100 * causes[..., -1:]
    assert guarded_ridge(causes, misses, causes) is not None
    assert guarded_ridge(causes, misses, random.normal(size=causes.shape)) is None
