"""The paper's hyper-reductions and optimizers on sharp CNS-1, over the test runs in the range."""

import importlib.util
import time
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.common import bundle, percent, pressure_error, runs, study_file, table
from romcore import SolveError, load_model
from romcore.predict.predictor import Predictor
from romcore.reduction.model import Model
from romcore.reduction.sampling.table import FIXED_METHODS, recipe
from romcore.roms.defect.samples import field_basis, residual_basis, select
from romcore.train.data.dataset import Member
from romcore.train.data.outline import forced_cells

SIZES = (150, 300, 600, 1200)
COMPARED = ("c-deim", "c-deim-sopt", "c-up50", "leverage")


def with_samples(model: Model) -> tuple[Model, dict[str, float]]:
    """The model with every sample that is compared, and the seconds that each selection took."""
    model = replace(model, forced=forced_cells(model.problem.mesh, {"inflow": 10}))
    [region] = model.regions
    [(rom, start, end)] = region.spans(model.problem.n_steps - 1)
    bases = {
        "fb": field_basis(model, rom),
        "rb": residual_basis(model, region, rom, start, end),
    }
    wanted = [(name, 500) for name in FIXED_METHODS] + [
        (n, size) for n in COMPARED[:2] for size in SIZES
    ]
    samples, times = dict(rom.samples), {}
    for name, points in wanted:
        if (key := recipe(name).key(points)) not in samples:
            begun = time.perf_counter()
            samples[key] = (select(model, recipe(name), bases[recipe(name).basis], points),)
            times[key] = time.perf_counter() - begun
    return replace(model, regions=(replace(region, roms=(replace(rom, samples=samples),)),)), times


def measure(predictor: Predictor, members: list[Member], **options: Any) -> np.ndarray:
    """The mean error, seconds and evaluations; NaN if any solve fails."""
    try:
        return np.mean([pressure_error(predictor, member, options) for member in members], axis=0)
    except SolveError:
        return np.full(3, np.nan)


def shown(error: float) -> str:
    return "fails" if np.isnan(error) else percent(error)


def main() -> None:
    study = study_file("cns1-sharp")
    model, times = with_samples(load_model(bundle(study)).model)
    predictor, floor = Predictor(model), model.card["errors"]["autoencoder"]["p"]
    members = [m for m in runs(study).dataset.with_role("test") if 2 <= m.point[0] <= 5]
    default = measure(predictor, members, method="nm-lspg")[0]
    print(f"Autoencoder floor: {percent(floor)}%; the default solve: {shown(default)}%\n")

    def variant_row(name: str) -> list[str]:
        error, solve, _ = measure(predictor, members, hyper_reduction=name, points=500)
        selection = f"{times[recipe(name).key(500)]:.1f}" if name in FIXED_METHODS else ""
        return [name, shown(error), f"{solve:.2f}", selection]

    header = ["method", "error in p, %", "solve, s", "selection, s"]
    table(header, map(variant_row, ("leverage", "c-up50", *FIXED_METHODS)))

    curves = {
        n: [measure(predictor, members, hyper_reduction=n, points=size)[0] for size in SIZES]
        for n in COMPARED
    }
    table(["points", *SIZES], ([name, *map(shown, errors)] for name, errors in curves.items()))

    choices: list[dict[str, Any]] = [
        {"optimizer": "gauss-newton"},
        {"optimizer": "levenberg-marquardt"},
    ]
    choices += [{"optimizer": "pounders"}] * bool(importlib.util.find_spec("petsc4py"))
    choices += [{"hyper_reduction": "none"}, {"method": "linear-lspg"}, {"method": "interpolation"}]
    results = ((options, *measure(predictor, members[2:3], **options)) for options in choices)
    rows = (
        [*options.values(), shown(error), f"{solve:.3f}", f"{count:.0f}"]
        for options, error, solve, count in results
    )
    table(["at Mach 2.816", "error in p, %", "solve, s", "evaluations"], rows)


if __name__ == "__main__":
    main()
