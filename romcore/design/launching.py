"""Starting a case's commands, on this machine or through Slurm."""

import getpass
import hashlib
import json
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from romcore.errors import InputError
from romcore.io.foam.programs import foam_environment

SCRIPT, STATUS, OUTPUT = "romserve.sh", "romserve.status", "romserve.out"
_GUARD = Path(__file__).with_name("guard.py")


@dataclass(frozen=True)
class Command:
    words: tuple[str, ...]
    ranks: int = 1  # with more, it runs under mpirun

    @property
    def program(self) -> str:
        return Path(self.words[0]).name

    @property
    def line(self) -> str:
        if self.ranks == 1:
            return shlex.join(self.words)
        # A Python environment may bring another MPI than the one that OpenFOAM was built with.
        beside = Path(shutil.which(self.words[0]) or self.words[0]).with_name("mpirun")
        mpirun = str(beside) if beside.is_absolute() and beside.exists() else "mpirun"
        return shlex.join([mpirun, "-np", str(self.ranks), *self.words, "-parallel"])


@dataclass(frozen=True)
class Script:
    """The parameters are in its environment, and never in its text."""

    commands: Sequence[Command] = ()
    environment: Mapping[str, str] = field(default_factory=dict)
    ranks: int = 1

    @property
    def text(self) -> str:
        steps = [f"{own.line} >> {shlex.quote(f'log.{own.program}')} 2>&1" for own in self.commands]
        body = " &&\n".join(steps)
        return f"#!/bin/sh\n{body}\necho $? > {STATUS}.new && mv {STATUS}.new {STATUS}\n"


class Launcher(Protocol):
    @property
    def jobs(self) -> int:
        """How many runs it makes at a time."""

    @property
    def patience(self) -> float:
        """Seconds that a finished script's files may take to show."""

    def commands(self, case: Path, script: Script) -> tuple[list[str], list[str]]:
        """One that runs the script and waits for it, and one that ends what outlives that."""


@dataclass(frozen=True)
class Local:
    jobs: int = 1
    patience: float = 0.0

    def commands(self, case: Path, script: Script) -> tuple[list[str], list[str]]:
        return ["sh", SCRIPT], []


@dataclass(frozen=True)
class Slurm:
    options: Mapping[str, bool | int | str]
    jobs: int = 64
    patience: float = 10.0  # for a network file system

    def __post_init__(self) -> None:
        if not shutil.which("sbatch"):
            raise InputError('the design has submit = "slurm", but sbatch is not on the PATH')

    def commands(self, case: Path, script: Script) -> tuple[list[str], list[str]]:
        name = f"romserve-{hashlib.sha256(bytes(case.resolve())).hexdigest()[:12]}"
        given = {key.replace("_", "-"): value for key, value in self.options.items()}
        own = {"job-name": name, "output": OUTPUT, "open-mode": "append", "export": "ALL"}
        flags = [
            f"--{key}" if value is True else f"--{key}={value}"
            for key, value in ({"ntasks": script.ranks} | given | own).items()
            if value is not False
        ]
        cancel = ["scancel", f"--user={getpass.getuser()}", f"--name={name}"]
        return ["sbatch", "--wait", *flags, SCRIPT], cancel


def exit_status(case: Path) -> int | None:
    """None unless the script has come to its end."""
    with suppress(OSError, ValueError):
        return int((case / STATUS).read_text())
    return None


def cancel_leftovers(case: Path, launcher: Launcher) -> None:
    """A job outlives its guard only if the machine that submitted it went down."""
    if cleanup := launcher.commands(case, Script())[1]:
        subprocess.run(cleanup, capture_output=True, check=False)


class Job:
    """A running script. Its guard holds the `lock` too, until nothing of the script is left."""

    def __init__(self, case: Path, script: Script, launcher: Launcher, lock: int) -> None:
        self._case, self._patience = case, launcher.patience
        self._gone: float | None = None
        (case / SCRIPT).write_text(script.text)
        # Open MPI would bind the ranks of every run to the same cores.
        unbound = (
            {"OMPI_MCA_hwloc_base_binding_policy": "none"} if isinstance(launcher, Local) else {}
        )
        with (case / OUTPUT).open("a") as output:
            self._guard = subprocess.Popen(
                [sys.executable, "-I", "-S", _GUARD, json.dumps(launcher.commands(case, script))],
                cwd=case,
                env={**unbound, **foam_environment(case), **script.environment},
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                pass_fds=[lock],
                start_new_session=True,
            )

    def has_ended(self) -> bool:
        if self._gone is None and self._guard.poll() is not None:
            self._gone = time.monotonic()
        is_lost = self._gone is not None and time.monotonic() >= self._gone + self._patience
        return is_lost or exit_status(self._case) is not None

    def close(self) -> None:
        """Ends it, if it is still running."""
        self._guard.communicate(b"" if exit_status(self._case) is None else b".")
