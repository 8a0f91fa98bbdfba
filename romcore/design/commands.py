"""What runs a base case: the design's commands, those of its Allrun, or a mesher and the solver."""

import re
import shlex
from contextlib import suppress
from pathlib import Path

from romcore.design.launching import Command
from romcore.errors import FormatError, InputError
from romcore.io.foam.files import locate
from romcore.io.foam.parser import read_dictionary
from romcore.io.inputs.design import Design

_RESTORE = [Command(("rm", "-rf", "0")), Command(("cp", "-r", "0.orig", "0"))]
_MESHER = re.compile(
    r"\w+Mesh|\w+ToFoam|surface\w+|topoSet|createPatch|createBaffles|transformPoints|setsToZones"
)
_PREAMBLE = re.compile(
    r"""cd "?\$\{0%/\*\}"?( \|\| exit.*)?|(\.|source) \S+/RunFunctions"?|set -e"""
    r"""|application="?(\$\(getApplication\)|`getApplication`)"?"""
)
_SOLVER = re.compile(r"\$\(getApplication\)|`getApplication`|\$\{?application\}?")


def find_commands(case: Path, design: Design) -> tuple[list[Command], int]:
    """And the number of ranks that one run takes."""
    solver = read_dictionary(case / "system/controlDict").word("application", "")
    ranks = design.ranks or len(list(case.glob("processor[0-9]*"))) or 1
    if design.commands:
        commands = [Command(words) for words in design.commands]
    elif (case / "Allrun").is_file():
        text = (case / "Allrun").read_text(errors="replace")
        if re.search(r"^[^#]*\b(runParallel|mpirun|mpiexec)\b", text, re.M):
            ranks = design.ranks or subdomains(case) or 1
        commands = _plain_script(text, solver, ranks) or [Command(("./Allrun",))]
    elif solver:
        commands = [Command(("blockMesh",))] * (not has_mesh(case))
        commands += _RESTORE * ((case / "0.orig").is_dir() and not (case / "0").is_dir())
        commands.append(Command((solver,)))
    else:
        raise InputError(f"{case} has no Allrun and names no application; give design.command")
    if ranks > 1 and commands[-1] == Command((solver,)):
        split = [Command(("decomposePar", "-force"))]
        commands[-1:] = [*split, Command((solver,), ranks)]
    return commands, ranks


def has_mesh(case: Path) -> bool:
    return locate(case / "constant/polyMesh/faces") is not None


def subdomains(case: Path) -> int | None:
    with suppress(FormatError):
        return int(read_dictionary(case / "system/decomposeParDict").number("numberOfSubdomains"))
    return None


def _plain_script(text: str, solver: str, ranks: int) -> list[Command] | None:
    """The programs of an Allrun that only runs one after the other, and else None.

    Run one by one, they stop at the first failure, can share a mesh, and need no RunFunctions,
    which Debian's OpenFOAM lacks. A run is read from its processors' folders as they lie.
    """
    commands = []
    for whole in text.splitlines():
        line = re.sub(r"(^|\s)#.*", "", whole).strip()
        if not line or _PREAMBLE.fullmatch(line):
            continue
        line = _SOLVER.sub(solver or "$", line)
        if not re.fullmatch(r"[\w\s./:=+-]+", line):
            return None
        match shlex.split(line):
            case ["restore0Dir"] | ["cp", "-r" | "-rf", "0.orig", "0"]:
                commands += _RESTORE
            case ["runApplication", "reconstructPar" | "reconstructParMesh", *_]:
                continue
            case ["runApplication" | "runParallel" as how, *words] if words:
                words = words[2:] if words[0] in ("-s", "-suffix") else words
                if not words or words[0].startswith("-"):
                    return None
                commands.append(Command(tuple(words), ranks if how == "runParallel" else 1))
            case _:
                return None
    return commands


def meshing(commands: list[Command]) -> list[Command]:
    """The first commands, as far as they only make the mesh."""
    count = 0
    for number, command in enumerate(commands, 1):
        if _MESHER.fullmatch(command.words[0]) and command.ranks == 1:
            count = number
        elif command not in _RESTORE:
            break
    return commands[:count]
