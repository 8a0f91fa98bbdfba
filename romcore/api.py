"""Training and calibration as a notebook calls them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from romcore.inverse import calibration
from romcore.io.inputs.readings import CalibrationPlan, gather_files
from romcore.io.inputs.schemas import parse, plain
from romcore.predict.predictor import Predictor, load_model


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
