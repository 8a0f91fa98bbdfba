"""romserve's equations on consecutive steps that OpenFOAM wrote."""

from types import SimpleNamespace

import numpy as np

from romcore.parameters.interpolation import Interpolant
from romcore.parameters.laws import Blend
from romcore.roms.incompressible.saved_steps import SavedSteps
from romcore.train.data.dataset import Dataset, Member
from romcore.train.data.discovery import discover_problem
from romcore.train.data.rest import at_rest
from romcore.train.data.scope import solved_fields

AT = Blend(np.ones(1), np.ones(1))


def problem_of(run, *, solve_turbulence=True):
    member = Member(SimpleNamespace(role="train"), {"x": 1.0}, run)
    dataset = Dataset([member], list(run.fields), [], run.restart_fields * solve_turbulence)
    study = SimpleNamespace(physics="incompressible", scheduled=())
    problem = discover_problem(dataset, study, next(solved_fields(dataset)), exact=True)
    return at_rest(
        SimpleNamespace(
            training_blend=lambda _: AT, interpolant=Interpolant.plain(np.ones((1, 1)))
        ),
        problem,
        [run],
    )


def state(problem, run, step):
    return SavedSteps(problem, run, AT).state(step)


def evaluated(problem, now, before, sample=None, lanes=()):
    return SavedSteps(problem, None, AT).outflow(now, before, sample, lanes)


def step_errors(run, problem=None):
    """By field, the last step's residual over the change in that step."""
    problem, last = problem or problem_of(run), len(run.times) - 1
    both = SavedSteps(problem, run, AT).residual(
        range(last - 2, last + 1), last, np.diff(run.times)[-1]
    )
    return {
        name: np.divide(*(np.linalg.norm(own[:, problem.slots(name)]) for own in both))
        for name in problem.schemes
    }
