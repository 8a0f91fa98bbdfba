"""What else a case holds that bears on its flow. Each is refused, or named in a note."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from romcore.io.foam.dictionary import Dictionary
from romcore.io.foam.evidence import in_use
from romcore.io.foam.parser import read_dictionary

LEFT_OUT = "is left out of the equations, so only the runs carry its effect"
_MODELS = {  # by file: the keyword that names its model
    "SRFProperties": "SRFModel",
    "radiationProperties": "radiationModel",
    "combustionProperties": "combustionModel",
    "surfaceFilmProperties": "surfaceFilmModel",
}
# These bring constraint types, which follow from the mesh, and functions that only watch the flow.
_HARMLESS = ("setConstraintTypes", "postProcessing/", "caseDicts/functions/", "caseDicts/profiling")


def survey(case: Path, fields: tuple[str, ...]) -> list[str]:
    _check_motion(case)
    return [*_models(case), *_turbulence(case, fields)]


def unread_notes(files: Iterable[Dictionary]) -> list[str]:
    return [
        f"{file.path.parent.name}/{file.path.name}: {text[:120]} is not read"
        for file in files
        for text in dict.fromkeys(file.unread)
        if not text.startswith("#includeFunc") and not any(word in text for word in _HARMLESS)
    ]


def _files(case: Path, *names: str) -> Iterator[Dictionary]:
    paths = (case / folder / name for name in names for folder in ("constant", "system"))
    return (read_dictionary(path) for path in paths if in_use(path))


def _check_motion(case: Path) -> None:
    for file in _files(case, "dynamicMeshDict"):
        changers = ("mover", "topoChanger")
        kinds = [own.word("type", "none") for k, own in file.sections().items() if k in changers]
        for kind in {file.word("dynamicFvMesh", "none"), *kinds} - {"none", "staticFvMesh"}:
            raise file.error(f"the mesh moves or changes ({kind}), which romserve cannot follow")


def _models(case: Path) -> Iterator[str]:
    for name, keyword in _MODELS.items():
        for file in _files(case, name):
            if (model := file.word(keyword, "none")) != "none" and file.switch(
                "radiation", default=True
            ):
                yield f"{name}: {model} {LEFT_OUT}"
    for path in sorted((case / "constant").glob("*[cC]loud*Properties*")):
        yield f"{path.name}: the cloud of particles {LEFT_OUT}"


def _turbulence(case: Path, fields: tuple[str, ...]) -> Iterator[str]:
    for file in _files(case, "turbulenceProperties", "momentumTransport"):
        kind = file.word("simulationType", "laminar")
        settings = file.sections().get(kind, file.child(kind))
        model = settings.word("model", "") or settings.word(f"{kind}Model", "Stokes")
        if viscosity := settings.word("viscosityModel", ""):
            if viscosity != "Newtonian":
                yield f"{file.path.name}: the viscosity model {viscosity} {LEFT_OUT}"
        elif kind == "laminar" and model != "Stokes":
            yield f"{file.path.name}: the stress model {model} {LEFT_OUT}"
        if kind != "laminar" and "nut" not in fields:
            yield f"{file.path.name}: the turbulence model {model} {LEFT_OUT}"
        yield from unread_notes([file])
