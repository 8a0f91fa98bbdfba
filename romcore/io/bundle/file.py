"""The bundle file (docs/formats.md)."""

from dataclasses import dataclass
from pathlib import Path

import h5py

from romcore.files import atomic_path, open_stamped, stamp, text_attribute
from romcore.io.bundle.checks import check_model
from romcore.io.bundle.older import upgraded
from romcore.io.bundle.schema import from_manifest, to_manifest
from romcore.io.bundle.verified import Verified
from romcore.io.snapshots.tree import read_plain, write_tree
from romcore.reduction.model import Model

VERSION = 7


@dataclass(frozen=True)
class Bundle:
    model: Model
    digest: str  # SHA-256 of the content, in hexadecimal
    path: Path


def save_bundle(model: Model, path: Path) -> str:
    """Write a bundle, whole or not at all, and return its digest."""
    model.problem.mesh.checked(path)
    with atomic_path(path) as partial, h5py.File(partial, "w") as file:
        stamp(file, "bundle", VERSION)
        file.attrs["digest"] = digest = write_tree(file, to_manifest(model), signed=True)
    Verified(path, digest).remember()
    return digest


def load_bundle(path: Path, *, verify: bool = True) -> Bundle:
    """Open a bundle. Without `verify` the digest is trusted, which saves reading the whole file."""
    with open_stamped(path, "bundle", VERSION) as file:
        digest = text_attribute(file, "digest")
        verified = Verified(path, digest)
        is_known = bool(verified)
        manifest = read_plain(file, digest if verify and not is_known else None)
        model = from_manifest(upgraded(manifest, int(file.attrs["version"])))
        if not is_known:
            model.problem.mesh.checked(path)
        check_model(model)
        if verify:
            verified.remember()
    return Bundle(model, digest, path)
