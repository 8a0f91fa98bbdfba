"""The bundle file (docs/formats.md)."""

from dataclasses import dataclass
from pathlib import Path

import h5py

from romcore.bundle.checks import check_model
from romcore.bundle.model import Model
from romcore.files import atomic_path, open_stamped, stamp, text_attribute
from romcore.snapshots.tree import read_tree, write_tree

# This is all that older bundles need: what they lack takes its default in `romcore.bundle.model`.
# Version 3 lacks `Chart` from `remainders` on, `Problem` from `coupling` on, `Model` from
# `for_schedules` on, `Calibration.forces`, `Alignment.pressure`, `Estimator.correction` and
# `Kriging.held`. Its `Problem.kinds` are whole numbers.
# Version 2 also lacks `Chart.dynamics`, `Region.alignment`, `Problem.schemes`,
# `Model.linear_defaults` and three fields of `Calibration`.
# Version 1 also lacks `Layer.carried` and `Chart.kriging`.
VERSION = 4


@dataclass(frozen=True)
class Bundle:
    model: Model
    digest: str  # SHA-256 of the content, in hexadecimal
    path: Path


def save_bundle(model: Model, path: Path) -> str:
    """Write a bundle, whole or not at all, and return its digest."""
    with atomic_path(path) as partial, h5py.File(partial, "w") as file:
        stamp(file, "bundle", VERSION)
        file.attrs["digest"] = digest = write_tree(file, model)
    return digest


def load_bundle(path: Path, *, verify: bool = True) -> Bundle:
    """Open a bundle. Without `verify` the digest is trusted, which saves reading the whole file."""
    with open_stamped(path, "bundle", VERSION) as file:
        digest = text_attribute(file, "digest")
        model = read_tree(file, Model, digest if verify else None)
        check_model(model, path)
    return Bundle(model, digest, path)
