"""Training and calibration as a notebook calls them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from romcore.inverse import calibration
from romcore.io.inputs.readings import CalibrationPlan, read_readings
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
    """The parameters that explain `readings`: `times` and `values` by quantity, or a file."""
    given = plain({**settings, "readings": readings})
    if not isinstance(readings, Mapping):
        forces = list((given.get("quantities") or model.model.quantities).get("forces", ()))
        found = read_readings([Path(readings)], given.get("probes", {}), forces)
        given |= {"readings": found.series, "probes": found.probes}
    return calibration.calibrate(model, parse(CalibrationPlan, given))
