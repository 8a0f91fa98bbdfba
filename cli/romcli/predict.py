"""predict, in this process or on a server."""

import gc
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from romcli import flags
from romcli.output import print_table, warn
from romcore.errors import InputError
from romcore.resources import percent

if TYPE_CHECKING:
    from romcore.predict.predictor import Prediction


@dataclass(frozen=True)
class Output:
    path: Path | None
    format: str
    fields: list[str]
    every: int
    last: bool = False


def predict(
    model: flags.ModelName,
    parameter: flags.Parameters = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="A file for h5, else a new folder.")
    ] = None,
    output_format: Annotated[Literal["h5", "vtk", "openfoam"], Option("--format")] = "h5",
    fields: Annotated[str, Option(help="Names, separated by commas; by default all.")] = "",
    every: Annotated[int, Option(min=1, help="Write every Nth step.")] = 1,
    last: Annotated[bool, Option("--last", help="And the last, as exports always do.")] = False,
    method: flags.Method = None,
    hyper_reduction: flags.HyperReduction = None,
    points: flags.Points = None,
    optimizer: flags.Optimizer = None,
    option: flags.MoreOptions = None,
    steps: flags.Steps = None,
    start: Annotated[
        Path | None, Option(help="Go on from the fields in this prediction file.")
    ] = None,
    start_step: Annotated[
        int | None, Option(help="Its step to go on from; by default its last.")
    ] = None,
    server: flags.Server = None,
) -> None:
    """Predict the flow at new parameter values."""
    gc.set_threshold(200_000)  # the collector would sweep the freshly imported code many times
    options = flags.option_values(method, hyper_reduction, points, optimizer, option)
    request: dict[str, Any] = {"options": options, "steps": steps}
    if start is not None:
        from romcore.io.export.hdf5 import read_state

        request["start"] = read_state(start, start_step)
    elif start_step is not None:
        raise InputError("--start-step needs --start")
    if output is not None and output_format == "h5" and output.is_dir():
        raise InputError(f"{output} is a folder; name a file, or give --format vtk or openfoam")
    target = Output(output, output_format, fields.replace(",", " ").split(), every, last)
    values = flags.parameter_values(parameter)
    result = predict_into(target, server, model, values, request)
    warn(result["warnings"])
    method = result["options"]["method"]
    print(
        f"{'Predicted' if method.endswith('interpolation') else 'Solved'} by {method} in "
        f"{1e3 * result['solve_seconds']:.0f} ms; "
        f"estimated error: {_listed(result['error_estimate'], result.get('derived_errors'))}"
    )
    if result.get("error_bound"):
        print(f"Error bound: {_listed(result['error_bound'], result['derived_bounds'])}")
    if result["quantities"]:
        print_table(["quantity", "at the last step"], result["quantities"].items())
    if output is not None:
        print(f"Wrote {output}")
    gc.freeze()  # and once more at exit


def _listed(fields: dict[str, float], derived: dict[str, float] | None) -> str:
    return ", ".join(f"{name} {percent(own)}" for name, own in (fields | (derived or {})).items())


def predict_into(
    target: Output, server: str | None, model: str, values: dict[str, Any], request: dict[str, Any]
) -> dict[str, Any]:
    if server:
        return _remote(server, model, values, request, target)
    return _local(model, values, request, target)


def _attributes(result: dict[str, Any]) -> dict[str, Any]:
    names = ("solve_seconds", "digest", "parameters", "options", "error_estimate", "warnings")
    return {name: result[name] for name in (*names, "error_bound") if result.get(name) is not None}


def _local(
    model: str, values: dict[str, Any], request: dict[str, Any], target: Output
) -> dict[str, Any]:
    from romcore.predict.fields import check_fields
    from romcore.predict.sweeps import outcome

    predictor = flags.local_model(model)
    check_fields(predictor.model, target.fields)
    prediction = predictor.predict(values, **request)
    result = outcome(prediction) | {
        "solve_seconds": prediction.solve_seconds,
        "digest": predictor.digest,
    }
    result |= {"parameters": values, "options": prediction.request.options.model_dump()}
    if target.path is not None:
        _write(prediction, target.path, target, _attributes(result))
    return result


def _write(
    prediction: "Prediction", path: Path, target: Output, attributes: dict[str, Any]
) -> None:
    from romcore.io.export.frames import Frames
    from romcore.io.export.hdf5 import write_prediction

    latent, last = prediction.trajectory.latent, target.last or target.format != "h5"
    frames = Frames(prediction.request, latent, target.fields, target.every, last=last)
    if target.format != "h5":
        from romcore.io.export.archive import EXPORTERS, write_folder

        write_folder(path, EXPORTERS[target.format](frames))
        return
    rows = frames.steps - prediction.steps[0]
    moves = prediction.predictor.model.problem.points.kind != "constant"
    write_prediction(
        path,
        frames.steps,
        frames.times,
        (fields for _, _, fields in frames),
        quantities={name: series[rows] for name, series in prediction.quantities.items()},
        points=frames.mesh().points if moves else None,
        attributes=attributes,
    )


def _remote(
    server: str, model: str, values: dict[str, Any], request: dict[str, Any], target: Output
) -> dict[str, Any]:
    import tempfile
    import zipfile

    from romcore.io.export.archive import write_folder
    from romcore.io.export.hdf5 import write_prediction

    client = flags.connect(server)
    job = client.predict(model, values, **request)
    result = job.wait()
    result["solve_seconds"] = result["timings"]["solve_seconds"]
    if target.path is not None and target.format != "h5":
        with tempfile.TemporaryDirectory() as folder:
            job.export(
                f"{folder}/export.zip",
                format=target.format,
                fields=target.fields,
                every=target.every,
            )
            with zipfile.ZipFile(f"{folder}/export.zip") as archive:
                write_folder(
                    target.path, ((name, archive.read(name)) for name in archive.namelist())
                )
    elif target.path is not None:
        count = 1 + result["last_step"] - result["first_step"]
        rows = sorted({*range(0, count, target.every), (count - 1) * target.last})
        series: dict[str, Any] = {name: column[rows] for name, column in job.quantities().items()}
        moving = client.model(result["model"])["moving_mesh"]
        write_prediction(
            target.path,
            series.pop("step"),
            series.pop("time"),
            (
                snapshot.fields
                for snapshot in job.snapshots(target.fields, every=target.every, last=target.last)
            ),
            quantities={name: column for name, column in series.items() if name != "residual"},
            points=client.mesh(result["model"], values)["points"] if moving else None,
            attributes=_attributes(result),
        )
    return result
