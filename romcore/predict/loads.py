"""Forces, moments, heat and mean values on a patch."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from romcore.errors import InputError
from romcore.fv.boundary import FIXED, INLET_OUTLET, MIXED, OUTLET_INLET, SLIP, TOTAL_PRESSURE
from romcore.fv.sources.buoyancy import gravity
from romcore.io.inputs.schemas import Force, PatchMeans
from romcore.kernels.arrays import Floats, Ints
from romcore.predict.fields import boundary_fields
from romcore.predict.request import Request
from romcore.predict.stream import Stream, free_stream
from romcore.predict.surface import Source, Sums, Surface, load_weights, surface_of
from romcore.reduction.model import Model

Series = Iterator[tuple[str, Floats]]
_TURNS = np.cross(np.eye(3)[:, None], np.eye(3))  # Levi-Civita's symbol


def _cross(first: Any, second: Any) -> Floats:
    """For a few vectors, `np.cross` spends most of its time on their axes."""
    return np.asarray(np.einsum("...i,...j,ijk->...k", first, second, _TURNS))


class _Reading:
    """A flow on a patch's faces."""

    def __init__(self, surface: Surface, source: Source) -> None:
        self.surface, self.source, self.problem = surface, source, surface.model.problem
        self.blend = source.request.blend_at(source.steps)
        self.shape, self.constants = surface.shape(self.blend), self.problem.constants(self.blend)
        self.is_gas = "gas_constant" in self.constants

    def _kinds(self, field: str, faces: Ints) -> Floats:
        return self.problem.kinds_at(self.blend, faces)[:, self.problem.columns(field)[0]]

    def _given(self, field: str, faces: Ints) -> Floats:
        return self.problem.boundary.along(self.blend, faces)[:, :, self.problem.columns(field)]

    def cells(self, field: str) -> Floats:
        """(steps, faces, components)"""
        return self.source.linear(field, "cells", lambda values: values[:, self.surface.behind])

    def faces(self, field: str) -> Floats:
        """As `cells`, by the conditions."""
        inside, kinds = self.cells(field), self._kinds(field, self.surface.rows)[:, None]
        given, normals = self._given(field, self.surface.rows), self.shape.normals
        if field == "p" and "expansion" in self.constants:  # its conditions are p_rgh's
            return inside + (self.shape.arms @ gravity(self.constants))[:, None]
        values = inside + (kinds >= MIXED) * (given - (kinds - MIXED) * inside)
        if field == "U":
            values -= (kinds == SLIP) * (values * normals).sum(axis=2, keepdims=True) * normals
        if not np.isin(kinds, (INLET_OUTLET, OUTLET_INLET, TOTAL_PRESSURE)).any():
            return np.where(kinds == FIXED, given, values)
        velocity = self.cells("U")
        enters = (velocity * normals).sum(axis=2, keepdims=True) < 0
        if (kinds == TOTAL_PRESSURE).any():
            dynamic = 0.5 * self.density[..., None] * np.square(velocity).sum(axis=2, keepdims=True)
            values = np.where(kinds == TOTAL_PRESSURE, given - enters * dynamic, values)
        held = (kinds == FIXED) | (kinds == np.where(enters, INLET_OUTLET, OUTLET_INLET))
        return np.where(held, given, values)

    @cached_property
    def density(self) -> Floats:
        if not self.is_gas:
            return np.ones((1, 1))
        return (self.cells("p") / self.cells("T"))[:, :, 0] / self.constants["gas_constant"]

    @cached_property
    def _load_weights(self) -> Floats:
        return self.surface.folded("load", partial(load_weights, self.shape))

    def resultant(self, stresses: Floats) -> Floats:
        """(states, 6): the force, and its moment about the origin."""
        return np.tensordot(stresses, self._load_weights, 2)

    def pressure_load(self, ambient: Floats, *, on_faces: bool) -> Floats:
        surface, shape = self.surface, self.shape

        def load(pressures: Floats) -> Floats:
            return self.resultant(pressures * shape.normals)

        def weights() -> Floats:
            found = np.zeros((surface.behind.max() + 1, 1, 6))
            np.add.at(found, surface.behind, shape.normals[:, None] @ self._load_weights)
            return found

        if on_faces and not surface.is_wall:
            return load(self.faces("p") - ambient[:, None, None])
        head = (shape.arms @ gravity(self.constants))[None, :, None]
        total = self.source.linear("p", "load", Sums(surface.folded("pressure", weights)))
        return total + load(head) - ambient[:, None] * load(1 + 0 * head)

    @cached_property
    def _velocity_conditions(self) -> tuple[Floats, Floats]:
        """On the surface's boundary faces: the kinds, and the part of U that is given."""
        faces = self.surface.on_boundary
        kinds = self._kinds("U", faces)
        return kinds, self._given("U", faces) * ((kinds == FIXED) | (kinds >= MIXED))[:, None]

    def stresses(self) -> Floats:
        """(steps, faces, 3), on the patch."""
        surface, shape, (kinds, given) = self.surface, self.shape, self._velocity_conditions

        def of_cells(values: Floats) -> Floats:
            return surface.strain(shape, values, surface.boundary_values(shape, kinds, values))

        strain = self.source.linear("U", "strain" * (self.problem.shares is None), of_cells)
        if given.any():
            rest = np.zeros((len(given), len(surface.cells), 3))
            strain = strain + surface.strain(shape, rest, given)
        eddy = self.source.on_wall("nut")
        viscosity = self.constants["viscosity"] + (0.0 if eddy is None else self.density * eddy)
        return -strain * np.atleast_2d(viscosity)[:, :, None]

    def friction_load(self) -> Floats:
        surface, key = self.surface, "friction" * (self.problem.shares is None)
        if not surface.is_open:
            return np.zeros((len(self.source.steps), 6))
        if "nut_boundary" in boundary_fields(self.source.request.model):
            return self.resultant(self.stresses())
        kinds, given = self._velocity_conditions
        make = partial(surface.friction_weights, self.shape, kinds)
        weights = surface.folded(key, make) if key else make()
        in_cells, on_boundary = map(Sums, np.split(weights, [len(surface.cells)]))
        found = self.source.linear("U", key, in_cells) + on_boundary(given)
        return -self.constants["viscosity"] * found

    def mean(self, values: Floats) -> Floats:
        return np.asarray(np.tensordot(values, self.shape.areas, (1, 0)) / self.shape.areas.sum())


class ForceGauge:
    def __init__(self, model: Model, name: str, force: Force) -> None:
        self.name, self.force, self._whole = name, force, model.free_stream is not None
        self.surface = surface_of(model, force.patch, f"quantities.forces.{name}")

    def stream(self, request: Request, steps: Ints) -> Stream:
        force, found = self.force, free_stream(request, steps)
        found = found._replace(
            speed=np.full(1, force.speed) if force.speed else found.speed,
            pressure=found.pressure if force.pressure is None else np.full(1, force.pressure),
            density=np.full(1, force.density) if force.density else found.density,
        )
        turns = force.axes == "stream" and not np.linalg.norm(found.velocity, axis=1).all()
        if force.area and (turns or not found.speed.all()):
            raise InputError(
                f"force {self.name!r} needs a speed for its coefficients: the flow starts at rest, "
                "or has no free stream",
                field=f"quantities.forces.{self.name}.speed",
            )
        return found

    def loads(self, source: Source) -> tuple[Floats, Floats]:
        """Of the pressure and of friction, each (steps, 6)."""
        return self._loads(source, self.stream(source.request, source.steps))

    def _loads(self, source: Source, stream: Stream) -> tuple[Floats, Floats]:
        reading = _Reading(self.surface, source)
        scale = 1.0 if reading.is_gas else self.force.density or 1.0
        pressure = scale * reading.pressure_load(stream.pressure, on_faces=self._whole)
        return pressure, scale * reading.friction_load() if self._whole else 0 * pressure

    def series(self, source: Source) -> Series:
        force, stream = self.force, self.stream(source.request, source.steps)
        pressure, friction = self._loads(source, stream)
        total, moment = np.split(pressure + friction, 2, axis=1)
        moment = moment - _cross(force.centre, total)
        yield from zip(("fx", "fy", "fz"), total.T, strict=True)
        if force.area:
            unit = 0.5 * stream.density * stream.speed**2 * force.area
            drag, lift = _unit(np.atleast_2d(force.drag)), _unit(np.atleast_2d(force.lift))
            pitch = _unit(_cross(lift, drag))
            if force.axes == "stream":
                drag = _unit(stream.velocity)
                lift = _unit(_cross(drag, pitch))
            yield from (("cd", (total * drag).sum(1) / unit), ("cl", (total * lift).sum(1) / unit))
        if self._whole:
            yield from zip(("mx", "my", "mz"), moment.T, strict=True)
            if force.area and force.length:
                yield "cm", moment @ pitch[0] / (unit * force.length)
            for part, load in (("pressure", pressure), ("friction", friction)):
                yield from zip((f"{part}.f{axis}" for axis in "xyz"), load.T, strict=False)


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300))


class MeansGauge:
    def __init__(self, model: Model, name: str, wanted: PatchMeans) -> None:
        self.name, self._wanted, problem = name, wanted, model.problem
        self._field = f"quantities.patches.{name}"
        self.surface = surface_of(model, wanted.patch, self._field)
        self._heated = "T" in problem.stored_fields and self.surface.is_wall
        if wanted.length and not self._heated:
            raise InputError(
                "a Nusselt number needs a wall, and a model that solves for T", field=self._field
            )
        if self._heated:
            self._held = np.flatnonzero(problem.kinds[:, problem.columns("T")[0]] == FIXED)

    def difference(self, request: Request, steps: Ints) -> Floats:
        """Of the temperatures, for the Nusselt number."""
        if not self._wanted.length or self._wanted.temperature_difference:
            return np.full(1, self._wanted.temperature_difference or 1.0)
        problem = self.surface.model.problem
        held = problem.boundary.along(request.blend_at(steps), self._held)[
            ..., problem.columns("T")[0]
        ]
        if not (held.size and np.ptp(held, axis=1).any()):
            raise InputError(
                f"{self.name} needs a temperature_difference: no two fixed temperatures differ",
                field=f"{self._field}.temperature_difference",
            )
        spread = np.ptp(held, axis=1)
        return np.where(spread > 0, spread, np.inf)

    def series(self, source: Source) -> Series:
        reading, problem = _Reading(self.surface, source), source.request.model.problem
        values = {
            name: reading.faces(name)
            for name in problem.stored_fields
            if name not in ("nut", *problem.turbulent_fields)
        }
        for name, own in values.items():
            yield from zip(
                ("Ux", "Uy", "Uz") if name == "U" else [name], reading.mean(own).T, strict=True
            )
        flux = (values["U"] * reading.shape.normals).sum(axis=2) * reading.shape.areas
        yield "flow_rate", flux.sum(axis=1)
        if reading.is_gas:
            mass = (values["p"] / values["T"])[:, :, 0] / reading.constants["gas_constant"]
            yield "mass_flow", (mass * flux).sum(axis=1)
        lacks_eddy = "nut" in problem.fields and source.on_wall("nut") is None
        if self.surface.is_wall and not lacks_eddy:
            yield "shear", reading.mean(np.linalg.norm(reading.stresses(), axis=2))
        if self._heated:
            yield from self._heat(reading, values["T"])

    def _heat(self, reading: _Reading, temperatures: Floats) -> Series:
        """Into the fluid."""
        constants, source = reading.constants, reading.source
        if reading.is_gas:
            diffusivity = constants["viscosity"] / constants["prandtl"]
            conductivity = diffusivity * constants["heat_capacity"]
        else:
            diffusivity = constants["T.diffusivity"]
            conductivity = self._wanted.conductivity or diffusivity
        eddy: Floats | float = 0.0
        for name, share in (("nut", constants.get("T.eddy_share", 0.0)), ("alphat", 1.0)):
            eddy = eddy if (own := source.on_wall(name)) is None else share * own
        slopes = (temperatures - reading.cells("T"))[:, :, 0] * reading.shape.delta_coefficient
        slope = reading.mean(slopes * (1 + eddy / (diffusivity or np.inf)))
        yield "heat_flux", conductivity * slope
        if self._wanted.length:
            yield (
                "nusselt",
                slope * self._wanted.length / self.difference(source.request, source.steps),
            )
