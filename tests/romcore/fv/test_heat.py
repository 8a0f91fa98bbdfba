"""The equations of heat, buoyancy and passive scalars, against OpenFOAM's own steps."""

from dataclasses import replace

import numpy as np
import pytest

from romcore.io.foam.case import FoamCase
from romcore.parameters.laws import Law
from tests.channel import Channel
from tests.steps import problem_of, step_errors

pytestmark = pytest.mark.slow


def misses(channel, folder, **constants):
    """By field, the residual of the last step over its change."""
    run = FoamCase(channel.solve(folder))
    problem, laws = (
        problem_of(run),
        {n: Law("constant", np.array([[v]])) for n, v in constants.items()},
    )
    return step_errors(run, replace(problem, properties=problem.properties | laws))


HEATED = Channel("buoyantBoussinesqPimpleFoam", steps=10, save_every=1, correctors=20)
WALLS = {
    "fixed": {},
    "flux": {"top": {"type": "fixedGradient", "gradient": "uniform 40"}},
    "mixed": {
        "top": {
            "type": "mixed",
            "refValue": "uniform 320",
            "refGradient": "uniform -15",
            "valueFraction": "uniform 0.3",
        }
    },
}


@pytest.mark.parametrize("wall", WALLS)
def test_a_buoyant_step_leaves_no_residual(tmp_path, wall):
    found = misses(replace(HEATED, conditions={"T": WALLS[wall]}), tmp_path)
    assert set(found) == {"U", "T"}
    assert max(found.values()) < 2e-3, found


def test_buoyancy_and_conduction_both_count(tmp_path):
    found = misses(HEATED, tmp_path, **{"expansion": 0.0, "T.diffusivity": 0.0})
    assert min(found.values()) > 0.05
