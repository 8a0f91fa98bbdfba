"""Checking a model from a file. Compiled kernels test no index, so every shape is tested here."""

import re

import numpy as np

from romcore.fv.compressible.layout import CARRIED
from romcore.fv.sources.table import SOURCE_KINDS
from romcore.fv.systems import PHYSICS
from romcore.fv.terms.convection.table import CONVECTION
from romcore.fv.turbulence.table import MODELS, model_fields
from romcore.io.bundle.shapes import in_mesh, require, shaped
from romcore.io.inputs.options import Options
from romcore.io.inputs.schemas import LABEL_PATTERN, NAME_PATTERN, Quantities
from romcore.io.snapshots.run import face_shapes, field_place
from romcore.parameters.alignment import Alignment
from romcore.parameters.interpolation import Interpolant
from romcore.parameters.laws import Law
from romcore.reduction.manifold.network import Layer
from romcore.reduction.model import Checks, FaceModes, LocalRom, Model, Region
from romcore.reduction.sampling.sample import Sample
from romcore.roms.table import find_kind


def check_model(model: Model) -> None:
    """Raises ValueError. Its mesh must be sound."""
    problem, mesh = model.problem, model.problem.mesh
    require(re.fullmatch(NAME_PATTERN, model.name), "the name")
    require(all(re.fullmatch(LABEL_PATTERN, name) for name in model.parameters), "parameters")
    require(problem.physics_name in PHYSICS, f"unknown physics {problem.physics_name!r}")
    components, physics, stored = list(problem.components), problem.physics, problem.stored_fields
    require(all(f.name in stored for f in physics.cell_fields if f.required), "components")
    width = physics.width(stored)
    require(components == sorted(set(components) & set(range(width))), "components")
    enough = problem.n_steps == 1 if problem.steady else problem.n_steps > problem.first_step + 1
    require(enough and model.segment > 0, "steps")
    Options.model_validate(model.defaults)
    Options.model_validate(model.linear_defaults)
    Quantities.model_validate(model.quantities)

    runs, faces = len(model.interpolant.nodes), len(mesh.owner) - len(mesh.neighbour)
    _check_interpolant(model.interpolant, runs, len(model.parameters))
    shaped(problem.kinds.astype(np.float32), (faces, width), "kinds")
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
    _check_equations(model)
    if model.histories is not None:
        shaped(model.histories, (runs, problem.n_steps, len(model.parameters)), "histories")
    require(set(model.scheduled) <= set(model.parameters), "scheduled")
    shaped(model.state_weights, (mesh.n_cells, len(components)), "state_weights")
    shaped(model.row_weights, (mesh.n_cells, physics.width(["U"])), "row_weights")
    in_mesh(model.candidates, mesh.n_cells, "candidates")
    in_mesh(model.forced, mesh.n_cells, "forced")
    require(np.isin(model.forced, model.candidates).all() and model.regions, "forced, regions")
    for region in model.regions:
        _check_region(model, region)
    if model.regions[0].roms[0].faces is None:
        require(bool(model.scheduled) == (model.histories is not None), "histories")
        require(physics.read_by_fluxes(stored) == list(stored), "fields")
        require(set(problem.schemes) == set(CARRIED if problem.coupling else ()), "schemes")
    require(all(own.convection in CONVECTION for own in problem.schemes.values()), "schemes")
    require(not problem.coupling or problem.physics_name == "compressible", "coupling")
    if (second := model.for_schedules) is not None:
        require(not mesh.topology_difference(second.problem.mesh), "schedules")
        check_model(second)
        require(second.parameters == model.parameters and not second.for_schedules, "schedules")


def _check_law(model: Model, law: Law, shape: tuple[int, ...], name: str) -> None:
    runs = len(model.interpolant.nodes)
    terms = {"constant": 1, "interpolated": runs}.get(law.kind, len(model.parameters) + 1)
    shaped(law.table, (terms, *shape), name, np.float64)


def _check_equations(model: Model) -> None:
    problem, n_cells = model.problem, model.problem.mesh.n_cells
    if problem.variants is not None:
        shaped(problem.variants, (len(problem.kinds), problem.width + 1), "variants")
    require(problem.turbulence in (None, *MODELS), f"unknown model {problem.turbulence!r}")
    fields = model_fields(problem.turbulence) if problem.turbulence else ()
    require(
        problem.turbulent_fields == fields and set(fields) <= set(problem.schemes), "turbulence"
    )
    for law, shape, name, is_needed in (
        (problem.wall_distance, (n_cells,), "wall_distance", problem.turbulence),
        (problem.strengths, (len(problem.sources), 3), "strengths", problem.sources),
    ):
        require(bool(law) == bool(is_needed), name)
        if law:
            _check_law(model, law, shape, name)
    for source in problem.sources:
        require(source.kind in SOURCE_KINDS and source.zone in ("", *problem.zones), "sources")
    for cells in problem.zones.values():
        in_mesh(cells, n_cells, "zones")


def _check_extras(model: Model) -> None:
    """Names become those of files, and texts go into dictionaries that OpenFOAM reads."""
    mesh, roms = model.problem.mesh, [c for region in model.regions for c in region.roms]
    for rom in roms:
        require(set(model.carried) <= set(rom.carried) == set(roms[0].carried), "carried")
        for name, own in rom.carried.items():
            count = face_shapes(mesh).get(field_place(name), mesh.n_cells)
            shaped(own.modes, (count, None, None), name)
            known = rom.modes.shape[-1] + len(model.parameters) + 1
            shaped(own.mixing, (own.modes.shape[2], known), name)
    for name in (*model.problem.scalars, *(name for rom in roms for name in rom.carried)):
        require(re.fullmatch(r"[A-Za-z][\w.:]{0,80}", name, re.ASCII), "a field's name")
    for average in (model.free_stream or {}).values():
        in_mesh(average.faces, len(model.problem.kinds), "free_stream")
        shaped(average.shares, average.faces.shape, "free_stream")
    if (wording := model.wording) is not None:
        require(set(wording.zones) <= {"cellZones", "faceZones", "pointZones"}, "zones")
        tables = [wording.patches, *wording.conditions.values()]
        for key, entry in (pair for t in tables for own in t.values() for pair in own.items()):
            require("#" not in key + entry.text, "a directive in the case's wording")
            if entry.numbers:
                _check_law(model, entry.numbers, entry.numbers.table.shape[1:], key)


def _check_interpolant(interpolant: Interpolant, runs: int, parameters: int) -> None:
    shaped(interpolant.nodes, (runs or None, parameters), "nodes", np.float64)
    require(np.isfinite(interpolant.nodes).all() and len(interpolant.warps) == parameters, "nodes")
    require(0 <= interpolant.degree <= 3 and 0 <= interpolant.outside_degree <= 3, "degree")
    require(len(interpolant.lengths) in (0, parameters), "lengths")
    require(all(0 < own < np.inf for own in interpolant.lengths), "lengths")


def _check_region(model: Model, region: Region) -> None:
    require(all(0 <= run < len(model.interpolant.nodes) for run in region.runs), "runs")
    _check_interpolant(region.interpolant, len(region.runs), len(model.parameters))
    spans, first = region.spans(model.problem.n_steps - 1), model.problem.first_step
    if model.problem.steady:
        spans = [(rom, 0, 0) for rom in region.roms[:1]]
    require(len(spans) == len(region.roms) > 0, "the order of the windows")
    require(spans[0][1] == spans[0][0].first == first, "the first window")
    if (calibration := region.calibration) is not None:
        in_mesh(calibration.cells, model.problem.mesh.n_cells, "calibration")
        require(model.defaults.get("method", "nm-lspg") in calibration.checks, "checks")
        for checks in calibration.checks.values():
            _check_checks(model, checks, len(region.runs))
    if region.alignment is not None:
        _check_alignment(model, region.alignment, region)
    previous = None
    for rom, start, end in spans:
        _check_rom(model, rom, len(region.runs))
        require(rom.first <= start and end < rom.first + rom.paths.shape[1], "a window")
        if previous is not None:
            require(rom.change_of_basis is not None, "change_of_basis")
            shaped(rom.change_of_basis, (rom.modes.shape[2], previous), "change_of_basis")
        previous = rom.modes.shape[2]


def _check_checks(model: Model, checks: Checks, runs: int) -> None:
    shaped(checks.runs, (None,), "checks", np.int64)
    count = len(checks.runs)
    require((checks.runs < runs).all(), "checks")
    shaped(checks.absent, (count, runs), "checks", np.int64)
    require(not checks.unseen.all(), "checks")
    shaped(checks.histories, (count, None, len(model.parameters)), "checks")
    shaped(checks.errors, (count, len(model.problem.fields)), "checks")
    for table in (checks.residuals, *checks.forces.values(), *checks.quantities.values()):
        shaped(table, (count,), "checks")


def _check_rom(model: Model, rom: LocalRom, runs: int) -> None:
    n_cells, autoencoder = model.problem.mesh.n_cells, rom.autoencoder
    shaped(rom.modes, (n_cells, len(model.problem.components), None), "modes", np.float32)
    modes = rom.modes.shape[2]
    shaped(rom.coefficients, (runs, None, modes), "coefficients", np.float32)
    require(autoencoder.encoder, "the encoder")
    latent = _check_layers(autoencoder.encoder, modes)
    require(all(layer.transposed for layer in autoencoder.hidden), "the decoder")
    features = _check_layers(autoencoder.hidden, latent)
    shaped(autoencoder.readout, (modes, features + 1), "readout", np.float32)
    shaped(rom.paths, (*rom.coefficients.shape[:2], latent), "paths", np.float32)
    for name, samples in rom.samples.items():
        require(name == "leverage" or len(samples) == 1, name)
        for sample in samples:
            _check_sample(model, sample, name)
    require((rom.flux_correction is None) == (model.problem.coupling is None), "remainders")
    if rom.flux_correction is not None:
        faces = len(model.problem.mesh.open_faces)
        shaped(rom.flux_correction, (faces, modes + 1), "remainders", np.float32)
    require((rom.faces is None) == (rom.pressures is None), "pressures")
    if rom.faces is not None:
        _check_faces(model, rom, rom.faces)
    for name in model.kinds:
        find_kind(name).check_stored(model, rom)


def _check_faces(model: Model, rom: LocalRom, modes: FaceModes) -> None:
    problem, count, faces = model.problem, rom.modes.shape[2], len(model.problem.mesh.open_faces)
    require(len(model.regions) == len(model.regions[0].roms) == 1, "faces")
    require(
        list(problem.schemes)[:1] == ["U"] and set(problem.schemes) <= set(problem.stored_fields),
        "schemes",
    )
    require(all(problem.physics.field(name).equation for name in problem.schemes), "schemes")
    given = (faces - len(problem.mesh.neighbour), len(problem.components), count)
    shaped(modes.given, given, "given", np.float32)
    shaped(modes.flux, (faces, count), "flux", np.float32)
    if problem.sources or modes.strengths is not None:
        require(modes.strengths is not None, "strengths")
        shaped(modes.strengths, (len(problem.sources), 3, count), "strengths", np.float32)
    shaped(rom.pressures, rom.coefficients.shape, "pressures", np.float32)


def _check_alignment(model: Model, alignment: Alignment, region: Region) -> None:
    runs = len(alignment.runs or region.runs)
    require(all(0 <= run < len(region.runs) for run in alignment.runs), "runs")
    shaped(alignment.clocks, (runs, None), "clocks")
    shaped(alignment.periods, (runs,), "periods")
    require(len(region.roms) == 1 and (np.diff(alignment.clocks, prepend=0) > 0).all(), "clocks")
    require(np.isfinite(alignment.clocks).all() and (alignment.periods >= 0).all(), "clocks")
    for interpolant in filter(None, (alignment.timing, alignment.interpolant, alignment.pressure)):
        _check_interpolant(interpolant, runs, len(model.parameters))


def _check_layers(layers: tuple[Layer, ...], units: int) -> int:
    for layer in layers:
        shaped(layer.weights, (None, None, None), "weights", np.float32)
        shaped(layer.bias, (None, layer.weights.shape[1]), "bias", np.float32)
        require(units % layer.weights.shape[2] == 0, "a layer's inputs")
        require(0 < layer.stride < 64 and 0 <= layer.padding < 64, "a layer's stride")
        require(0 <= layer.carried <= (len(layer.bias) == 1) * layer.bias.size, "carried")
        units = layer.bias.size
    return units


def _check_sample(model: Model, sample: Sample, name: str) -> None:
    in_mesh(sample.cells, model.problem.mesh.n_cells, name)
    shaped(sample.weights, (len(sample.cells) or None,), name)
    if name == "leverage":
        require(sample.priorities is not None, name)
        shaped(sample.priorities, sample.cells.shape, name)
    if sample.basis is not None:
        shaped(sample.basis, (len(sample.cells), len(model.problem.equations), None), name)
