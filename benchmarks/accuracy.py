"""Simulate and train a shipped study, and print its errors on the test runs.

python -m benchmarks.accuracy cns1 [--solver builtin] [--variant four-runs]
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import bundle, percent, study_file, table, variant
from romcore import load_model
from rommodels.catalogue import shipped_study

LABELS = ("projection", "autoencoder", "interpolation", "rom")
REGIONS = [{"slant": span} for span in ([15.0, 19.9], [19.8, 24.8], [24.7, 29.7], [29.6, 35.0])]
FEWER = {"four-runs": 4, "ten-runs": 10}
VARIANTS = ("local", "global", *FEWER, "paper", "large", "seed-1", "seed-2")


def with_fewer_runs(name: str, solver: Any, form: str) -> Path:
    """Only the runs that it keeps are made."""
    shipped = shipped_study(name)
    training = [run for run in shipped.runs if run["role"] == "train"]
    kept = [training[round(i)] for i in np.linspace(0, len(training) - 1, FEWER[form])]
    kept += [run for run in shipped.runs if run["role"] == "test"]
    manifold = shipped.settings.get("manifold", {}) | {"schedules": False}
    return variant(study_file(name, solver, kept), form, runs=kept, manifold=manifold)


def chosen_study(name: str, solver: Any = "openfoam", form: str | None = None) -> Path:
    if form in FEWER:
        return with_fewer_runs(name, solver, form)
    study = study_file(name, solver)
    if form == "local":
        return variant(study, form, regions=REGIONS)
    if form == "global":
        return variant(study, form, windows=None, solve=None)
    if form and form.startswith("seed-"):
        return variant(study, form, manifold={"seed": int(form[5:]), "schedules": False})
    if form == "paper":  # its network and sampler; its 3,000 epochs would take hours on a CPU
        manifold = {"network": "convolutional", "iterations": 1000, "schedules": False}
        return variant(
            study, form, manifold=manifold, solve={"hyper_reduction": "c-up50", "points": 500}
        )
    if form == "large":  # for schedules, where time matters less than the error
        manifold = {
            "extra_runs": 320,
            "modes": 448,
            "latent": 34,
            "width": 320,
            "iterations": 16000,
        }
        return variant(study, form, manifold=manifold, solve={"points": 900, "substeps": 3})
    return study


def airfoil_study(name: str) -> Path:
    """On ten runs, which is half of CNS-2's."""
    return chosen_study(name, form="ten-runs" if name == "cns2" else None)


def print_card(card: dict[str, Any], fields: tuple[str, ...]) -> None:
    """Errors in percent: for each field the range over the runs inside, then each run outside."""
    groups = {"inside": [run for run in card["runs"] if run["inside"]]}
    groups |= {run["case"]: [run] for run in card["runs"] if not run["inside"]}

    def spread(values: list[float]) -> str:
        return "-".join(dict.fromkeys(map(percent, (min(values), max(values)))))

    def row(field: str, name: str, runs: list[dict[str, Any]]) -> list[str]:
        def of(label: str, kind: str = "mean") -> str:
            found = [run["errors"][label][field][kind] for run in runs if label in run["errors"]]
            return spread(found) if len(found) == len(runs) else "none"

        if any(run["failure"] for run in runs):
            return [field, name, *map(of, LABELS)]
        ratio = max(
            r["errors"]["rom"][field]["mean"] / r["errors"]["autoencoder"][field]["mean"]
            for r in runs
        )
        extra = (of("rom", kind) for kind in ("max", "disturbance_mean", "unweighted_mean"))
        return [field, name, *map(of, LABELS), f"{ratio:.2f}", *extra]

    header = ["field", "runs", *LABELS, "worst rom / floor", "max", "of disturbance", "unweighted"]
    table(header, (row(field, *group) for field in fields for group in groups.items() if group[1]))
    derived = [run["derived"] for run in groups["inside"] if not run["failure"]]
    for name in derived[0] if derived else ():
        print(f"{name}, inside: {spread([own[name]['error'] for own in derived])}")
    print(card["equations"]["summary"], card["warnings"], "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study")
    parser.add_argument("--solver", default="openfoam", choices=["openfoam", "builtin"])
    parser.add_argument("--variant", choices=VARIANTS)
    arguments = parser.parse_args()
    model = load_model(
        bundle(chosen_study(arguments.study, arguments.solver, arguments.variant))
    ).model
    print(f"Defaults: {model.defaults}\n")
    print_card(
        model.card,
        tuple(name for name in ("U", "p", "T", "k", "nut") if name in model.problem.fields),
    )


if __name__ == "__main__":
    main()
