"""The prediction file, out.h5 (docs/formats.md)."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from romcore.errors import InputError
from romcore.files import atomic_path, open_stamped, stamp
from romcore.io.snapshots.file import write_frames
from romcore.kernels.arrays import Floats, Ints

VERSION = 2  # version 1 has only float32 fields


def write_prediction(
    path: Path,
    steps: Ints,
    times: Floats,
    frames: Iterable[Mapping[str, Floats]],
    *,
    quantities: Mapping[str, Floats],
    points: Floats | None,
    attributes: Mapping[str, Any],
) -> None:
    """`points` are those of a mesh that moves with the parameters."""
    with atomic_path(path) as partial, h5py.File(partial, "w") as file:
        stamp(file, "prediction", VERSION)
        write_frames(file, times, frames)
        file["step"] = steps
        for name, series in quantities.items():
            file[f"quantities/{name}"] = series
        if points is not None:
            file["mesh/points"] = points
        for name, value in attributes.items():
            file.attrs[name] = json.dumps(value) if isinstance(value, dict | list) else value


def read_state(path: Path, step: int | None) -> tuple[dict[str, Floats], int]:
    """The fields at one step of a prediction file (by default its last), and that step."""
    with open_stamped(path, "prediction", VERSION) as file:
        steps = file["step"][()].tolist()
        if step is not None and step not in steps:
            raise InputError(
                f"{path} does not hold step {step}; it has {len(steps)} from {steps[0]} "
                f"to {steps[-1]}"
            )
        row = len(steps) - 1 if step is None else steps.index(step)
        state = {name: np.asarray(values[row]) for name, values in file["fields"].items()}
        return state, steps[row]
