"""The state to go on from: a step of an earlier prediction, or whole fields."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from romcore.errors import InputError
from romcore.io.inputs.schemas import Schedule
from romcore.kernels.arrays import Floats
from romcore.predict.fields import FieldDecoder
from romcore.predict.projection import project
from romcore.predict.request import FAR_START, Request, Start
from romcore.predict.trajectory import change_rom
from romcore.reduction.manifold.decoder import compile_decoder, tangents
from romcore.reduction.manifold.network import Autoencoder
from romcore.reduction.model import LocalRom

MAX_DISTANCE = 0.25  # from the manifold, as a share of the training runs' typical disturbance


def start_from_step(request: Request, earlier: Request, latent: Floats, step: int) -> Start:
    """`latent` is the earlier prediction's trajectory, and `request` the one that continues it."""
    request = request.resumable()
    if earlier.model.histories is not None or request.query.parameters != earlier.query.parameters:
        request = request.under_schedules()
    model, linear = request.model, request.options.linear
    first = max(earlier.steps[0], model.problem.first_step)
    last = earlier.steps[0] + len(latent) - 1
    if not first <= step <= last:
        raise InputError(
            f"the earlier prediction can be continued from steps {first} to {last}, not {step}",
            field="start.step",
            value=step,
            allowed={"minimum": int(first), "maximum": int(last)},
        )
    for name, before in earlier.query.parameters.items():
        if name not in model.scheduled and request.query.parameters[name] != before:
            assert not isinstance(before, Schedule)
            raise InputError(
                f"{name} cannot vary in time, so it must stay {before:g} in a continuation",
                field=f"parameters.{name}",
            )
    if earlier.model is not model:
        decoder, row = FieldDecoder(earlier), latent[step - earlier.steps[0], None]
        names, steps = model.problem.stored_fields, np.array([step])
        return _nearest_start(request, {n: decoder.decode(n, steps, row)[0] for n in names}, step)
    rows = []
    for at in (max(step - 1, first), step):
        own, rom = request.region.rom_at(at), request.region.rom_at(step)
        state = latent[at - earlier.steps[0], : own.row_size(earlier.options.linear)]
        if earlier.options.linear != linear:
            state = _converted(request, own, state)
        rows.append(
            (state if own is rom else change_rom(own, rom, linear, state[None])[0]).tolist()
        )
    return Start(step=step, latent=(rows[0], rows[1]), scheduled=model.histories is not None)


def _converted(request: Request, rom: LocalRom, row: Floats) -> Floats:
    """From the span of the modes to the manifold, or back, as the request needs it."""
    old = rom.manifold(not request.options.linear)
    coefficients = old.decode(row[None, : old.latent_size])[0]
    return np.append(_on_manifold(request, rom, coefficients), row[old.latent_size :])


def _on_manifold(request: Request, rom: LocalRom, coefficients: Floats) -> Floats:
    latent = request.kind.nearest(request, rom, coefficients)
    return (
        _nearest(rom.manifold(request.options.linear), coefficients) if latent is None else latent
    )


def start_from_fields(request: Request, fields: Mapping[str, Any], step: int) -> Start:
    """The nearest state on the manifold, or on that for schedules, if it is near."""
    request = request.resumable()
    try:
        first = _nearest_start(request, fields, step)
    except InputError:
        if not request.model.for_schedules:
            raise
        return _nearest_start(request.under_schedules(), fields, step)
    with suppress(InputError):
        if first.distance > FAR_START and request.model.for_schedules:
            second = _nearest_start(request.under_schedules(), fields, step)
            return min(first, second, key=lambda start: start.distance)
    return first


def _nearest_start(request: Request, fields: Mapping[str, Any], step: int) -> Start:
    model, problem = request.model, request.model.problem
    request.kind.require_free_running(model, request.options, "start from a given state")
    state = problem.reference.at(request.blend)
    reference = state.copy()
    for name in problem.stored_fields:
        state[:, problem.columns(name)] = problem.physics.stored(
            name, _field(fields, name, problem.mesh.n_cells)
        )
    disturbance = (state - reference)[:, problem.components]
    rom = request.region.rom_at(step)
    with np.errstate(all="ignore"):
        found = project(request, rom, np.array([step]), disturbance[None].astype(np.float32))[0]
        coefficients, pressures = np.split(found, [rom.modes.shape[-1]])
        manifold = rom.manifold(request.options.linear)
        latent = _on_manifold(request, rom, coefficients)
        deviation = np.linalg.norm(coefficients - manifold.decode(latent[None])[0])
        outside = np.square((disturbance - rom.modes @ coefficients) * model.state_weights).sum()
        distance = np.sqrt((outside + deviation**2) * rom.paths[..., 0].size / rom.energy)
    if not distance <= MAX_DISTANCE:
        raise InputError(
            f"the state is at a distance of {distance:.3g} from the model's manifold (the limit is "
            f"{MAX_DISTANCE:g}, and the training runs' typical disturbance is 1); "
            "train on runs that pass through states like it",
            field="start.fields",
            allowed={"maximum": MAX_DISTANCE},
        )
    row = (*latent.tolist(), *pressures.tolist())
    scheduled = model.histories is not None
    return Start(step=step, latent=(row, row), scheduled=scheduled, distance=float(distance))


def _field(fields: Mapping[str, Any], name: str, n_cells: int) -> Floats:
    shape, where = (n_cells, 3) if name == "U" else (n_cells,), f"start.fields.{name}"
    if name not in fields:
        raise InputError(f"the state lacks the field {name}", field=where)
    try:
        values = np.asarray(fields[name], dtype=np.float64)
    except (ValueError, TypeError):
        raise InputError(f"the state's {name} is not an array of numbers", field=where) from None
    if values.shape != shape:
        raise InputError(
            f"the state's {name} has shape {values.shape}, but the mesh needs {shape}",
            field=where,
            allowed=list(shape),
        )
    if not np.isfinite(values).all():
        raise InputError(f"the state's {name} holds NaN or infinity", field=where)
    return values.reshape(n_cells, -1)


def _nearest(manifold: Autoencoder, coefficients: Floats) -> Floats:
    """The encoder's latent state, improved by Gauss-Newton."""
    decoder = compile_decoder(manifold.hidden, manifold.latent_size)
    latent = manifold.encode(coefficients[None])[0]
    deviation = coefficients - manifold.decode(latent[None])[0]
    for _ in range(10 if np.isfinite(deviation).all() else 0):
        jacobian = manifold.readout @ tangents(decoder, latent, manifold.readout.shape[1])
        trial = latent + np.linalg.lstsq(jacobian, deviation, rcond=1e-2)[0]
        trial_error = coefficients - manifold.decode(trial[None])[0]
        if not np.linalg.norm(trial_error) < np.linalg.norm(deviation):
            break
        latent, deviation = trial, trial_error
    return latent
