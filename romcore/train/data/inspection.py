"""What `romserve inspect` finds in a run or a study, without training anything."""

from pathlib import Path
from typing import Any

from romcore.errors import RomserveError
from romcore.fv.systems import PHYSICS
from romcore.io.foam.opening import open_run
from romcore.io.inputs.study import read_study
from romcore.io.snapshots.run import Run
from romcore.io.snapshots.summary import blank_summary, summarise_run
from romcore.progress import silent
from romcore.train.data.dataset import check_run, open_dataset
from romcore.train.data.discovery import (
    check_mesh,
    describe_variation,
    discover_problem,
    unexplained,
)
from romcore.train.data.outline import check_quantities, outline
from romcore.train.data.remeshing import on_one_mesh


def inspect(path: Path) -> dict[str, Any]:
    """Whatever training would refuse is under `problems`."""
    try:
        if path.suffix.lower() == ".toml":
            return _study(path)
        return summarise_run(open_run(path), _check)
    except RomserveError as error:
        return blank_summary(str(error))


def _check(run: Run) -> None:
    name = "compressible" if "gas_constant" in run.setup.fluid else "incompressible"
    check_run(run, [field.name for field in PHYSICS[name].cell_fields if field.required], name)
    check_mesh(run)


def _study(path: Path) -> dict[str, Any]:
    study = read_study(path)
    dataset = on_one_mesh(open_dataset(study, path.parent), None, silent)
    first = dataset.with_role("train")[0].run
    problem = discover_problem(dataset, study, dataset.fields, exact=bool(first.setup.sources))
    model = outline(study, dataset, problem)
    check_quantities(model)
    return summarise_run(first) | {
        "name": study.name,
        "runs": [
            {"case": m.entry.case, "role": m.entry.role, "times": m.run.times[[0, -1]].tolist()}
            for m in dataset.members
        ],
        "parameters": {n: {"minimum": a, "maximum": b} for n, (a, b) in model.ranges.items()},
        "varying": describe_variation(model),
        "notes": [*dataset.notes, *dataset.warnings, *unexplained(model)],
        "problems": [],
    }
