"""Building, training, calibration and optimisation as a notebook calls them."""

import logging
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from romcore.inverse import calibration
from romcore.io.inputs.exploring import OptimisationPlan, SensitivityPlan
from romcore.io.inputs.readings import CalibrationPlan, gather_files
from romcore.io.inputs.schemas import parse, plain
from romcore.predict.predictor import Predictor, load_model
from romcore.progress import silent


def train_model(study: Path | str, bundle: Path | str) -> Predictor:
    """Train a study, write the `bundle` with a report beside it, and return the model."""
    from romcore.train.pipeline import train

    train(Path(study), Path(bundle))
    return load_model(bundle)


def calibrate(
    model: Predictor, readings: Mapping[str, Any] | Path | str, **settings: Any
) -> calibration.Calibrated:
    """The parameters that explain `readings`: `times` and `values` by quantity, or a path."""
    source = (
        {"readings": readings} if isinstance(readings, Mapping) else gather_files([Path(readings)])
    )
    return calibration.calibrate(model, parse(CalibrationPlan, plain(settings | source)))


def optimise(model: Predictor, **settings: Any) -> dict[str, Any]:
    """The best parameters, by `minimise` or `maximise` and `subject_to` (docs/optimising.md)."""
    from romcore.optimisation import optimum

    return optimum.optimise(model, parse(OptimisationPlan, plain(settings)))


def sensitivities(model: Predictor, **settings: Any) -> dict[str, Any]:
    """The derivatives `of` some quantities `at` a point, and their Sobol indices."""
    from romcore.optimisation.sensitivity import Sensitivities

    return Sensitivities(model, parse(SensitivityPlan, plain(settings))).find()


def build_model(
    study: Path | str,
    bundle: Path | str,
    *,
    jobs: int | None = None,
    runs: Path | str | None = None,
) -> Predictor:
    """Make the runs of a study's `[design]`, in the folder `runs`, and train and check a model.

    The logger `romcore` tells how it goes. A missed tolerance or a failed run is a warning.
    """
    from romcore.design.build import Build

    folder, say = None if runs is None else Path(runs), logging.getLogger("romcore").info
    model = Build(Path(study), folder, jobs, silent, say).run(Path(bundle))
    for text in model.model.card["warnings"]:
        warnings.warn(text, stacklevel=2)
    return model
