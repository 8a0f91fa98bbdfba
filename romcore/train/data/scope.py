"""Which studies can do without a defect, and which of their parameters may then vary in time."""

from collections.abc import Iterator, Sequence

from romcore.fv.problem import Problem
from romcore.fv.turbulence.table import model_fields
from romcore.io.inputs.study import Study
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats
from romcore.parameters.laws import Law, depends
from romcore.train.data.dataset import Dataset


def missing_equations(study: Study, runs: Sequence[Run]) -> str | None:
    """Why the solver's own equations are not even tried, as words that follow "because"."""
    first = runs[0].setup
    for run in runs:
        setup = run.setup
        if not setup.schemes:
            lacks = "the snapshots do not name their solver's schemes, or hold no face flux phi"
            return setup.unknown_scheme or lacks
        if "phi" not in run.face_fields:
            return "the runs did not save the face flux phi with every time"
        if "nut" in run.fields and "nut_boundary" not in run.face_fields:
            return "the runs did not save nut on the boundary"
        if (setup.schemes, setup.sources) != (first.schemes, first.sources):
            return "the runs differ in their numerical schemes, turbulence model or sources"
    if "T" in runs[0].fields and "T" not in first.schemes:
        return "T has no equation that romserve knows"
    solve, manifold = study.solve.model_dump(exclude_unset=True), study.manifold
    wishes = {
        "a defect": solve.get("defect"),
        "interpolation": solve.get("method") == "interpolation",
        "windows or regions": len(study.windows) * len(study.regions) > 1,
        "one of the paper's samplers": study.sampling.methods,
        "its own sampler": solve.get("hyper_reduction", "kriging") not in ("kriging", "none"),
        "the paper's network": manifold.network != "dense" or manifold.normalisation != "l2",
    }
    return next((f"the study asks for {wish}" for wish, made in wishes.items() if made), None)


def boundary_parameters(problem: Problem, names: Sequence[str], nodes: Floats) -> tuple[str, ...]:
    """Those that set boundary values or sources' strengths, but no property and not the mesh."""
    column = problem.physics.fluid._fields.index("viscosity")
    viscosity = Law(problem.fluid.kind, problem.fluid.table[:, column, None])
    fixed = [viscosity, problem.points, *problem.properties.values(), problem.shares or viscosity]
    return tuple(
        name
        for index, name in enumerate(names)
        if any(depends(law, nodes, index) for law in (problem.boundary, problem.strengths) if law)
        and not any(depends(law, nodes, index) for law in fixed)
    )


def solved_fields(dataset: Dataset) -> Iterator[list[str]]:
    """The fields of a state: with the turbulence model's own if it is known, and then with nut."""
    model = dataset.members[0].run.setup.turbulence
    if model and set(model_fields(model)) <= set(dataset.others):
        yield [*(name for name in dataset.fields if name != "nut"), *model_fields(model)]
    yield dataset.fields
