"""Finished stages of a training, kept on disk so that an interrupted one resumes."""

import hashlib
import json
import os
from collections.abc import Callable, Iterable
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import TypeVar

import h5py

from romcore.files import atomic_path
from romcore.io.snapshots.tree import read_tree, write_tree
from romcore.resources import release_memory

Result = TypeVar("Result")


def release() -> str:
    try:
        return version("romserve")
    except PackageNotFoundError:
        return "unknown"


def fingerprint(*inputs: object) -> str:
    return hashlib.sha256(json.dumps([release(), *inputs], default=str).encode()).hexdigest()[:16]


def files_fingerprint(paths: Iterable[Path]) -> str:
    """Changes when any file at or below `paths` does."""
    files = [
        file
        for path in paths
        for file in ([path] if not path.is_dir() else sorted(path.rglob("*")))
        if file.is_file()
    ]
    stats = map(os.stat, files)
    return fingerprint(
        [(f.resolve(), s.st_size, s.st_mtime_ns) for f, s in zip(files, stats, strict=True)]
    )


class Stages:
    """Results are named after their inputs, so a changed study reuses what still holds."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.reused: list[str] = []

    def path(self, name: str, key: str) -> Path:
        return self.folder / f"{name}-{key}.h5"

    def save(self, name: str, key: str, result: object) -> None:
        with atomic_path(self.path(name, key)) as partial, h5py.File(partial, "w") as file:
            write_tree(file, result)

    def load(self, name: str, key: str, kind: type[Result]) -> Result:
        with h5py.File(self.path(name, key), "r", locking=False) as file:
            return read_tree(file, kind)

    def run(self, name: str, key: str, kind: type[Result], compute: Callable[[], Result]) -> Result:
        if self.has(name, key):
            self.reused.append(name)
        else:
            release_memory()
            self.save(name, key, compute())
            release_memory()
        return self.load(name, key, kind)

    def has(self, name: str, key: str) -> bool:
        return self.path(name, key).exists()
