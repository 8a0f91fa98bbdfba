"""Checking a model from a file. Compiled kernels test no index, so every shape is tested here."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from romcore.bundle.dynamics import Dynamics, causes
from romcore.bundle.model import Chart, Kriging, Model, Region
from romcore.inputs.options import Options
from romcore.inputs.schemas import LABEL_PATTERN, NAME_PATTERN, Quantities
from romcore.manifold.network import Layer
from romcore.parameters.alignment import Alignment
from romcore.parameters.interpolation import Interpolant
from romcore.parameters.laws import Law
from romcore.physics.equations.convection.table import CONVECTION
from romcore.physics.gas.layout import CARRIED
from romcore.physics.systems import PHYSICS
from romcore.sampling.sample import Sample
from romcore.snapshots.run import face_shapes, field_place


def _require(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(f"it is inconsistent ({what})")


def _shaped(array: Any, shape: tuple[int | None, ...], what: str, dtype: Any = None) -> None:
    """None in `shape` allows any length but zero."""
    fits = array.ndim == len(shape) and all(
        length > 0 if wanted is None else length == wanted
        for length, wanted in zip(array.shape, shape, strict=True)
    )
    _require(fits, f"{what} has shape {array.shape}")
    _require(array.dtype == dtype if dtype else array.dtype.kind == "f", f"the type of {what}")


def _cells(cells: Any, n_cells: int, what: str) -> None:
    _shaped(cells, (cells.size,), what, np.int64)
    _require(((cells >= 0) & (cells < n_cells)).all(), f"{what} names a cell outside the mesh")
    _require(len(np.unique(cells)) == len(cells), f"{what} names a cell twice")


def check_model(model: Model, source: Path) -> None:
    """Raises ValueError, or FormatError for the mesh."""
    problem, mesh = model.problem, model.problem.mesh.checked(source)
    _require(re.fullmatch(NAME_PATTERN, model.name), "the name")
    _require(all(re.fullmatch(LABEL_PATTERN, name) for name in model.parameters), "parameters")
    _require(problem.physics_name in PHYSICS, f"unknown physics {problem.physics_name!r}")
    components, physics, stored = list(problem.components), problem.physics, problem.stored_fields
    _require(all(f.name in stored for f in physics.cell_fields if f.required), "components")
    width = physics.width(stored)
    _require(components == sorted(set(components) & set(range(width))), "components")
    enough = problem.n_steps == 1 if problem.steady else problem.n_steps > problem.first_step + 1
    _require(enough and model.segment > 0, "steps")
    Options.model_validate(model.defaults)
    Options.model_validate(model.linear_defaults)
    Quantities.model_validate(model.quantities)

    runs, faces = len(model.interpolant.nodes), len(mesh.owner) - len(mesh.neighbour)
    _check_interpolant(model.interpolant, runs, len(model.parameters))
    _shaped(problem.kinds.astype(np.float32), (faces, width), "kinds")
    for name, shape in {
        **({"shares": (faces, width)} if problem.shares else {}),
        "clock": (3,),
        "fluid": (len(problem.physics.fluid._fields),),
        "reference": (mesh.n_cells, width),
        "initial": (mesh.n_cells, width),
        "boundary": (faces, width),
        "points": mesh.points.shape,
    }.items():
        _check_law(model, getattr(problem, name), shape, name)
    for name, law in problem.properties.items():
        _check_law(model, law, (1,), name)
    _check_extras(model)
    if model.histories is not None:
        _shaped(model.histories, (runs, problem.n_steps, len(model.parameters)), "histories")
    _require(set(model.scheduled) <= set(model.parameters), "scheduled")
    _shaped(model.state_weights, (mesh.n_cells, len(components)), "state_weights")
    _shaped(model.row_weights, (mesh.n_cells, physics.width(["U"])), "row_weights")
    _cells(model.candidates, mesh.n_cells, "candidates")
    _cells(model.forced, mesh.n_cells, "forced")
    _require(np.isin(model.forced, model.candidates).all() and model.regions, "forced, regions")
    for region in model.regions:
        _check_region(model, region)
    if not model.has_dynamics:
        _require(bool(model.scheduled) == (model.histories is not None), "histories")
        _require(physics.read_by_fluxes(stored) == list(stored), "fields")
        _require(set(problem.schemes) == set(CARRIED if problem.coupling else ()), "schemes")
    _require(all(own.convection in CONVECTION for own in problem.schemes.values()), "schemes")
    _require(not problem.coupling or problem.physics_name == "compressible", "coupling")
    if (second := model.for_schedules) is not None:
        check_model(second, source)
        _require(second.parameters == model.parameters and not second.for_schedules, "schedules")
        _require(not mesh.topology_difference(second.problem.mesh), "schedules")


def _check_law(model: Model, law: Law, shape: tuple[int, ...], name: str) -> None:
    runs = len(model.interpolant.nodes)
    terms = {"constant": 1, "interpolated": runs}.get(law.kind, len(model.parameters) + 1)
    _shaped(law.table, (terms, *shape), name, np.float64)


def _check_extras(model: Model) -> None:
    """Names become those of files, and texts go into dictionaries that OpenFOAM reads."""
    mesh, charts = model.problem.mesh, [c for region in model.regions for c in region.charts]
    for chart in charts:
        _require(set(model.carried) <= set(chart.carried) == set(charts[0].carried), "carried")
        for name, own in chart.carried.items():
            count = face_shapes(mesh).get(field_place(name), mesh.n_cells)
            _shaped(own.modes, (count, None, None), name)
            known = chart.modes.shape[-1] + len(model.parameters) + 1
            _shaped(own.mixing, (own.modes.shape[2], known), name)
    for name in (*model.problem.scalars, *(name for chart in charts for name in chart.carried)):
        _require(re.fullmatch(r"[A-Za-z][\w.:]{0,80}", name, re.ASCII), "a field's name")
    for average in (model.free_stream or {}).values():
        _cells(average.faces, len(model.problem.kinds), "free_stream")
        _shaped(average.shares, average.faces.shape, "free_stream")
    if (wording := model.wording) is not None:
        _require(set(wording.zones) <= {"cellZones", "faceZones", "pointZones"}, "zones")
        tables = [wording.patches, *wording.conditions.values()]
        for key, entry in (pair for t in tables for own in t.values() for pair in own.items()):
            _require("#" not in key + entry.text, "a directive in the case's wording")
            if entry.numbers:
                _check_law(model, entry.numbers, entry.numbers.table.shape[1:], key)


def _check_interpolant(interpolant: Interpolant, runs: int, parameters: int) -> None:
    _shaped(interpolant.nodes, (runs or None, parameters), "nodes", np.float64)
    _require(np.isfinite(interpolant.nodes).all() and len(interpolant.warps) == parameters, "nodes")
    _require(0 <= interpolant.degree <= 3 and 0 <= interpolant.outside_degree <= 3, "degree")


def _check_region(model: Model, region: Region) -> None:
    _require(all(0 <= run < len(model.interpolant.nodes) for run in region.runs), "runs")
    _check_interpolant(region.interpolant, len(region.runs), len(model.parameters))
    spans, first = region.spans(model.problem.n_steps - 1), model.problem.first_step
    if model.problem.steady:
        spans = [(chart, 0, 0) for chart in region.charts[:1]]
    _require(len(spans) == len(region.charts) > 0, "the order of the windows")
    _require(spans[0][1] == spans[0][0].first == first, "the first window")
    if (calibration := region.calibration) is not None:
        _cells(calibration.cells, model.problem.mesh.n_cells, "calibration")
        for table in (calibration.errors, calibration.gaps, calibration.baselines):
            if table is not None:
                _shaped(table, (len(region.runs), len(model.problem.fields)), "calibration")
        if calibration.varying is not None:
            _shaped(calibration.varying, (len(model.problem.fields),), "calibration")
        for table in calibration.forces.values():
            _shaped(table, (len(region.runs),), "calibration")
        _shaped(calibration.signs, (len(region.runs), 2), "calibration")
    if region.alignment is not None:
        _check_alignment(model, region.alignment, region)
    previous = None
    for chart, start, end in spans:
        _check_chart(model, chart, len(region.runs))
        _require(chart.first <= start and end < chart.first + chart.paths.shape[1], "a window")
        _require(chart.samples["leverage"], "samples")
        if previous is not None:
            _require(chart.change_of_basis is not None, "change_of_basis")
            _shaped(chart.change_of_basis, (chart.modes.shape[2], previous), "change_of_basis")
        previous = chart.modes.shape[2]


def _check_chart(model: Model, chart: Chart, runs: int) -> None:
    n_cells, autoencoder = model.problem.mesh.n_cells, chart.autoencoder
    _shaped(chart.modes, (n_cells, len(model.problem.components), None), "modes", np.float32)
    modes = chart.modes.shape[2]
    _shaped(chart.coefficients, (runs, None, modes), "coefficients", np.float32)
    _require(autoencoder.encoder, "the encoder")
    latent = _check_layers(autoencoder.encoder, modes)
    _require(all(layer.transposed for layer in autoencoder.hidden), "the decoder")
    features = _check_layers(autoencoder.hidden, latent)
    _shaped(autoencoder.readout, (modes, features + 1), "readout", np.float32)
    _shaped(chart.paths, (*chart.coefficients.shape[:2], latent), "paths", np.float32)
    for name, samples in chart.samples.items():
        _require(name == "leverage" or len(samples) == 1, name)
        for sample in samples:
            _check_sample(model, sample, name)
    _require((chart.remainders is None) == (model.problem.coupling is None), "remainders")
    _require((chart.kriging is None) == (model.regions[0].charts[0].kriging is None), "kriging")
    if chart.remainders is not None:
        faces = len(model.problem.mesh.open_faces)
        _shaped(chart.remainders, (faces, modes + 1), "remainders", np.float32)
    if chart.kriging is not None:
        _check_kriging(model, chart.kriging, features + 1)
    if model.problem.steady:
        equations = model.problem.solved if chart.dynamics else model.problem.equations
        _require(chart.row_scales is not None, "row_scales")
        _shaped(chart.row_scales, (n_cells, len(equations)), "row_scales")
    if chart.dynamics is not None:
        _check_dynamics(model, chart, chart.dynamics)


def _check_alignment(model: Model, alignment: Alignment, region: Region) -> None:
    runs = len(region.runs)
    _shaped(alignment.clocks, (runs, None), "clocks")
    _shaped(alignment.periods, (runs,), "periods")
    _require(len(region.charts) == 1 and (np.diff(alignment.clocks, prepend=0) > 0).all(), "clocks")
    _require(np.isfinite(alignment.clocks).all() and (alignment.periods >= 0).all(), "clocks")
    for interpolant in filter(None, (alignment.timing, alignment.interpolant, alignment.pressure)):
        _check_interpolant(interpolant, runs, len(model.parameters))


def _check_dynamics(model: Model, chart: Chart, dynamics: Dynamics) -> None:
    problem, mesh, modes = model.problem, model.problem.mesh, chart.modes.shape[2]
    _require(len(model.regions) == len(model.regions[0].charts) == 1, "dynamics")
    _require(
        "U" in problem.schemes and set(problem.schemes) <= set(problem.stored_fields), "schemes"
    )
    _require(all(problem.physics.field(name).equation for name in problem.schemes), "schemes")
    inputs, faces = len(dynamics.inputs), len(mesh.open_faces)
    _shaped(dynamics.inputs, (inputs, 2), "inputs", np.int64)
    _require(((dynamics.inputs >= 0) & (dynamics.inputs < problem.kinds.shape)).all(), "inputs")
    _shaped(dynamics.scaling, (2, inputs), "scaling")
    given = (faces - len(mesh.neighbour), len(problem.components), modes)
    _shaped(dynamics.given, given, "given", np.float32)
    _shaped(dynamics.flux, (faces, modes), "flux", np.float32)
    _shaped(dynamics.pressures, chart.coefficients.shape, "pressures", np.float32)
    if problem.steady:
        _require(inputs == 0, "inputs")
        return
    known = causes(problem, model.training_blend(0), np.zeros((1, inputs))).size
    _shaped(dynamics.factors, (known, None), "factors")
    rates, factors = modes - inputs, dynamics.factors.shape[1]
    _require(rates > 0 and dynamics.estimators, "dynamics")
    _shaped(dynamics.jacobians, (factors, 2, rates, rates), "jacobians", np.float32)
    _shaped(dynamics.pull, (rates + modes, inputs), "pull")
    for estimator in dynamics.estimators:
        _cells(estimator.cells, mesh.n_cells, "kriging")
        values, terms = len(estimator.cells) * len(problem.solved), (1 + factors) * modes
        _shaped(estimator.trend, (rates + modes, terms), "trend")
        _shaped(estimator.foretold, (values or None, terms), "foretold")
        _shaped(estimator.whitening, (values, values), "whitening")
        _shaped(estimator.responses, (values, rates + modes), "responses")
        if estimator.correction is not None:
            _shaped(estimator.correction, (terms, modes), "correction")


def _check_kriging(model: Model, kriging: Kriging, features: int) -> None:
    problem = model.problem
    _require(problem.physics_name == "compressible", "kriging")
    _cells(kriging.cells, problem.mesh.n_cells, "kriging")
    _require(kriging.lagging.ndim == 1 and (np.diff(kriging.lagging) > 0).all(), "lagging")
    _require(kriging.pressures.shape == (len(kriging.lagging), features), "lagging")
    values = len(kriging.cells) * len(problem.components)
    _shaped(kriging.metric, (None, features), "metric", np.float32)
    _shaped(kriging.whitening, (values, values), "whitening", np.float32)
    _shaped(kriging.responses, (values, len(kriging.metric)), "responses", np.float32)


def _check_layers(layers: tuple[Layer, ...], units: int) -> int:
    for layer in layers:
        _shaped(layer.weights, (None, None, None), "weights", np.float32)
        _shaped(layer.bias, (None, layer.weights.shape[1]), "bias", np.float32)
        _require(units % layer.weights.shape[2] == 0, "a layer's inputs")
        _require(0 < layer.stride < 64 and 0 <= layer.padding < 64, "a layer's stride")
        _require(0 <= layer.carried <= (len(layer.bias) == 1) * layer.bias.size, "carried")
        units = layer.bias.size
    return units


def _check_sample(model: Model, sample: Sample, name: str) -> None:
    _cells(sample.cells, model.problem.mesh.n_cells, name)
    _shaped(sample.weights, (len(sample.cells) or None,), name)
    if name == "leverage":
        _require(sample.priorities is not None, name)
        _shaped(sample.priorities, sample.cells.shape, name)
    if sample.basis is not None:
        _shaped(sample.basis, (len(sample.cells), len(model.problem.equations), None), name)
