"""The shipped studies, read from the TOML files in `studies/`."""

import importlib
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from romcore.errors import unknown
from romcore.fv.schemes import Limiter

_FOLDER = Path(__file__).parent / "studies"
_CASES = {
    "naca": "rommodels.naca.case:Airfoil",
    "ahmed": "rommodels.ahmed.case:AhmedBody",
    "wake": "rommodels.wake.case:Wake",
    "step": "rommodels.step:Step",
    "polar": "rommodels.polar.case:Polar",
    "heated-cavity": "rommodels.heated_cavity:HeatedCavity",
}


class CaseWriter(Protocol):
    """Writes one run's OpenFOAM case."""

    @property
    def builtin(self) -> bool:
        """Whether the built-in solver can run the case."""

    @property
    def solver(self) -> str: ...

    @property
    def limiter(self) -> Limiter: ...

    @property
    def steps(self) -> int: ...

    @property
    def save_every(self) -> int: ...

    def write(self, case: Path, parameters: Mapping[str, Any], shared: Path) -> None:
        """`shared` is a folder for what all runs of the study have in common."""


@dataclass(frozen=True)
class ShippedStudy:
    name: str
    case: CaseWriter
    runs: list[dict[str, Any]]  # as in a study file, with `case` the run's file name
    settings: dict[str, Any]  # the other keys of the study file
    own_cases: dict[str, CaseWriter] = field(default_factory=dict)  # by a run's file name

    def case_of(self, run: dict[str, Any]) -> CaseWriter:
        return self.own_cases.get(run["case"], self.case)


def study_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def shipped_study(name: str) -> ShippedStudy:
    if name not in study_names():
        raise unknown("study", name, study_names())
    settings = tomllib.loads((_FOLDER / f"{name}.toml").read_text())
    options, values = settings.pop("case"), settings.pop("values")
    module, _, writer = _CASES[options.pop("kind")].partition(":")
    make, parameter = getattr(importlib.import_module(module), writer), values.pop("parameter")
    runs, own_cases = [], {}
    for role in ("train", "test"):
        for index, value in enumerate(values[role]):
            label = f"{parameter}-{value:g}" if isinstance(value, float) else f"{role}-{index}"
            file = f"runs/{label}.h5"
            if isinstance(value, dict) and "value" in value:  # the other keys change the case
                changes, value = value, value.pop("value")
                own_cases[file] = make(**options | changes)
            if isinstance(value, dict) and "sines" in value:
                value = sum_of_sines(value["mean"], value["sines"], make(**options))
            several = isinstance(parameter, list)
            named = dict(zip(parameter, value, strict=True)) if several else {parameter: value}
            runs.append({"case": file, "parameters": named, "role": role})
    return ShippedStudy(name, make(**options), runs, {"name": name, **settings}, own_cases)


def sum_of_sines(mean: float, sines: list[list[float]], case: Any) -> dict[str, list[float]]:
    """A schedule with two rows for each of the case's saved steps."""
    times = case.time_step * np.linspace(0, case.steps, 2 * case.steps // case.save_every + 1)
    values = mean + sum(
        a * np.sin(2 * np.pi * (times / period + phase)) for a, period, phase in sines
    )
    return {"times": times.round(10).tolist(), "values": np.round(values, 5).tolist()}
