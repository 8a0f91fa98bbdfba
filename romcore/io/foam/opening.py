"""Opening a run of either kind."""

from pathlib import Path

from romcore.errors import FormatError
from romcore.io.foam.case import FoamCase
from romcore.io.snapshots.file import SnapshotFile
from romcore.io.snapshots.run import Run


def open_run(path: Path) -> Run:
    """An OpenFOAM case if `path` is a folder or its .foam marker, else a snapshot file."""
    if not path.exists():
        raise FormatError(f"{path} does not exist; expected an OpenFOAM case or a snapshot file")
    if path.is_dir():
        return FoamCase(path)
    return FoamCase(path.parent) if path.suffix == ".foam" else SnapshotFile(path)
