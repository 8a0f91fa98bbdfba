"""Flags that several commands share, and what they stand for."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from romcore.errors import InputError

if TYPE_CHECKING:
    from romclient import Client
    from romcore.predict.predictor import Predictor

ModelName = Annotated[str, Argument(help="A bundle file, or a published name[@version].")]
Server = Annotated[
    str | None, Option(envvar="ROMSERVE_SERVER", metavar="URL", help="Use this server.")
]
Parameters = Annotated[
    list[str] | None,
    Option(
        "--parameter", "-p", metavar="NAME=VALUE", help="A number, or a CSV file of time and value."
    ),
]
Method = Annotated[
    str | None,
    Option(
        help="auto, nm-lspg, linear-lspg, corrected-lspg, interpolation or latent-interpolation."
    ),
]
HyperReduction = Annotated[
    str | None, Option(help="leverage, kriging, c-up50, c-deim, fb-ecsw, none, ...")
]
Points = Annotated[int | None, Option(help="Cells in the sample.")]
Optimizer = Annotated[str | None, Option(help="gauss-newton, levenberg-marquardt or pounders.")]
MoreOptions = Annotated[
    list[str] | None, Option("--option", metavar="NAME=VALUE", help="Any other option.")
]
Steps = Annotated[int | None, Option(help="The last saved step.")]
Port = Annotated[int, Option(min=0, max=65535, envvar="ROMSERVE_PORT", help="0 takes a free one.")]
Jobs = Annotated[
    int | None, Option(min=1, help="Solver runs at a time; by default as the cores allow.")
]
Runs = Annotated[
    Path | None, Option(help="The folder for the runs; by default STUDY.build, beside the study.")
]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]


def pairs(texts: list[str] | None, flag: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise InputError(f"{flag} takes NAME=VALUE, not {text!r}")
        if name in found:
            raise InputError(f"{flag} gives {name} twice")
        found[name] = value
    return found


def number(text: str, name: str) -> float:
    try:
        return float(text.replace("_", "?"))
    except ValueError:
        raise InputError(f"{name}: expected a number such as 3.3, found {text!r}") from None


def parameter_values(texts: list[str] | None) -> dict[str, Any]:
    from romcore.io.inputs.tables import read_schedule

    def value(name: str, text: str) -> Any:
        try:
            return number(text, name)
        except InputError:
            if not (Path(text).is_file() or text.lower().endswith(".csv")):
                raise
        return read_schedule(Path(text)).model_dump(mode="json")

    return {name: value(name, text) for name, text in pairs(texts, "--parameter").items()}


def option_values(
    method: Method,
    hyper_reduction: HyperReduction,
    points: Points,
    optimizer: Optimizer,
    more: MoreOptions,
) -> dict[str, Any]:
    names = ("method", "hyper_reduction", "points", "optimizer")
    named = dict(zip(names, (method, hyper_reduction, points, optimizer), strict=True))
    given = {name.replace("-", "_"): value for name, value in pairs(more, "--option").items()}
    return given | {name: value for name, value in named.items() if value is not None}


def local_model(reference: str) -> "Predictor":
    from threadpoolctl import threadpool_limits

    from romcore.predict.predictor import load_model

    threadpool_limits(1)  # the products are too small to share out
    if Path(reference).is_file() or "/" in reference or reference.endswith((".rom", ".h5")):
        return load_model(reference)
    from romworker.settings import read_settings

    models = read_settings().open_models()
    return models.get(models.registry.in_service(reference)["digest"])


def connect(server: str) -> "Client":
    """For a command that prints a result's warnings itself."""
    from romclient import Client, ResultWarning

    warnings.simplefilter("ignore", ResultWarning)
    return Client(server)
