import numpy as np
import pytest

from romcore.roms.incompressible.pressure import guarded_ridge

RUNS, STEPS, CAUSES = 5, 40, 6


@pytest.fixture(params=range(5))
def random(request):
    return np.random.default_rng(request.param)


def test_a_linear_miss_is_found_from_the_other_runs(random):
    regressors, exact = random.normal(size=(RUNS, STEPS, CAUSES)), random.normal(size=(CAUSES, 3))
    matrix = guarded_ridge(regressors, regressors @ exact, random.normal(size=regressors.shape))
    assert matrix == pytest.approx(exact, abs=1e-4)


def test_what_each_run_has_to_itself_is_not_learned(random):
    regressors = np.repeat(np.eye(RUNS, CAUSES)[:, None], STEPS, axis=1)
    assert (
        guarded_ridge(regressors, regressors @ random.normal(size=(CAUSES, 3)), regressors) is None
    )


def test_a_fit_that_would_run_wild_on_unseen_causes_is_refused(random):
    regressors = random.normal(size=(RUNS, STEPS, CAUSES)) * [1, 1, 1, 1, 1, 1e-2]
    misses = 100 * regressors[..., -1:]
    assert guarded_ridge(regressors, misses, regressors) is not None
    assert guarded_ridge(regressors, misses, random.normal(size=regressors.shape)) is None
