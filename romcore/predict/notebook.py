"""A prediction as a Matplotlib plot, an xarray data set or a PyVista grid."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from romcore.errors import InputError, RomserveError, unknown
from romcore.fv.mesh.streams import polyhedron_arrays
from romcore.fv.mesh.views import View, section
from romcore.kernels.arrays import Floats
from romcore.predict.derived import derived_names
from romcore.predict.fields import FieldDecoder
from romcore.predict.summary import field_units

if TYPE_CHECKING:
    from romcore.predict.predictor import Prediction

_PARTS = {"Ux": 0, "Uy": 1, "Uz": 2}


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise RomserveError(f"this needs {name}: pip install {name}") from None


def _at(prediction: "Prediction", name: str, step: int | None) -> Floats:
    steps = prediction.steps
    if step is not None and step not in steps:
        raise InputError(
            f"the prediction has steps {steps[0]} to {steps[-1]}, not {step}", field="step"
        )
    row = [len(steps) - 1 if step is None else step - int(steps[0])]
    decoder = FieldDecoder(prediction.request)
    return np.asarray(decoder.decode(name, steps[row], prediction.trajectory.latent[row])[0])


def draw(axes: Any, view: View, values: Floats, **style: Any) -> Any:
    """Colour a slice's polygons by their cells' `values`."""
    from matplotlib.collections import PolyCollection

    polygons = np.split(view.points[:, view.axes], view.offsets[1:-1])
    drawn = PolyCollection(
        polygons, array=values[view.cells], edgecolors="face", linewidths=0.2, **style
    )
    axes.add_collection(drawn)
    axes.autoscale(tight=True)
    axes.set_aspect("equal")
    return drawn


def plot(prediction: "Prediction", name: str, step: int | None, axes: Any) -> Any:
    model = prediction.request.model
    field = "speed" if name in ("U", "|U|") else "U" if name in _PARTS else name
    is_field = field in (*model.fields, *derived_names(model))
    if not is_field and name not in prediction.quantities:
        known = [*model.fields, *_PARTS, *derived_names(model), *prediction.quantities]
        raise unknown("field or quantity", name, known, field="name")
    axes = axes or _library("matplotlib.pyplot").subplots(layout="constrained")[1]
    if not is_field:
        axes.plot(
            prediction.times, prediction.quantities[name], "o" if model.problem.steady else "-"
        )
        axes.set(xlabel="time (s)", ylabel=name)
        return axes
    values, view = (
        _at(prediction, field, step),
        section(model.problem.mesh_at(prediction.request.blend)),
    )
    if values.ndim > 1:
        values = values[:, _PARTS[name]] if name in _PARTS else np.linalg.norm(values, axis=1)
    units, (across, up) = field_units(model, field), ("xyz"[axis] for axis in view.axes)
    axes.figure.colorbar(
        draw(axes, view, values), ax=axes, label=f"{name} ({units})" if units else name
    )
    time = prediction.times[-1 if step is None else step - prediction.steps[0]]
    when = "" if model.problem.steady else f" at {time:.4g} s"
    axes.set(xlabel=f"{across} (m)", ylabel=f"{up} (m)", title=f"{model.name}{when}")
    return axes


def to_xarray(prediction: "Prediction", every: int) -> Any:
    model, variables = prediction.request.model, {}
    for name in model.fields:
        values = prediction.field(name, every=every)
        tail = "axis" if values.shape[-1] == 3 else f"{name}_component"
        variables[name] = (
            ("time", "cell", tail)[: values.ndim],
            values,
            {"units": field_units(model, name)},
        )
    series = {name: ("time", own[::every]) for name, own in prediction.quantities.items()}
    geometry = model.problem.mesh_at(prediction.request.blend).geometry
    places = {axis: ("cell", own) for axis, own in zip("xyz", geometry.cell_centres.T, strict=True)}
    times = {"time": prediction.times[::every], "step": ("time", prediction.steps[::every])}
    estimates = {
        f"{label}.{name}": error
        for label in ("error_estimate", "error_bound")
        for name, error in getattr(prediction, label).items()
    }
    return _library("xarray").Dataset(
        variables | series,
        times | places | {"volume": ("cell", geometry.volumes), "axis": list("xyz")},
        {
            "model": model.name,
            "method": prediction.method,
            "warnings": "; ".join(prediction.warnings),
            **estimates,
        },
    )


def to_pyvista(prediction: "Prediction", step: int | None) -> Any:
    model = prediction.request.model
    mesh = model.problem.mesh_at(prediction.request.blend)
    arrays = polyhedron_arrays(mesh)
    starts = np.append(0, arrays["faceoffsets"][:-1])
    cells = np.insert(arrays["faces"], starts, arrays["faceoffsets"] - starts).astype(np.int64)
    grid = _library("pyvista").UnstructuredGrid(cells, arrays["types"], np.array(mesh.points))
    for name in model.fields:
        grid.cell_data[name] = _at(prediction, name, step)
    return grid
