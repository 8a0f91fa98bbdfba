"""A stage's matrix against the solver's scheme, stepped one step at a time."""

import numpy as np
import pytest

from romcore.fv.schemes import Schemes
from romcore.roms.incompressible.recurrence import recurrence

SCHEMES = {"Euler": (1, 1, 0, 1), "backward": (1.5, 2, 0.5, 1), "CrankNicolson": (1, 1, 0, 1 / 1.6)}


def stepped(time, jacobians, pair, forcing, step, count):
    (new, old, older, theta), (implicit, lagged), (now, before) = SCHEMES[time], jacobians, pair
    for done in range(count):
        known = theta * (lagged @ now + forcing((done + 1) / count))
        known += (1 - theta) * (implicit @ now + lagged @ before + forcing(done / count))
        matrix = new * np.eye(len(now)) - step * theta * implicit
        now, before = np.linalg.solve(matrix, old * now - older * before + step * known), now
    return np.append(now - pair[0], now - before)


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize("time", SCHEMES)
def test_a_stage_is_exact_for_a_parabola_and_its_corrector_for_a_cubic(time, count):
    random, schemes = np.random.default_rng(count), Schemes(time=time, off_centring=0.6)
    jacobians, pair = random.normal(0, 3, (2, 4, 4)), random.normal(size=(2, 4))
    powers = random.normal(size=(4, 4))
    for degree, linear in ((2, jacobians), (3, 0 * jacobians)):

        def forcing(x, degree=degree):
            return x ** np.arange(degree + 1) @ powers[: degree + 1]

        values = [forcing(x) for x in (-2.0, -1.0, 0.0, 1.0)]
        differences = [np.diff(values[:3], order, axis=0)[-1] for order in range(3)]
        stage = recurrence(schemes, linear, 0.01, count)
        found = stage.matrix @ np.concatenate([pair[0], pair[0] - pair[1], *differences])
        found += np.outer(stage.corrector, np.diff(values, 3, axis=0)).ravel()
        assert found == pytest.approx(stepped(time, linear, pair, forcing, 0.01, count), abs=1e-12)
