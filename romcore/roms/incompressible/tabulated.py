"""What convection carries through a sample of faces, from tables.

With a scheme that has no limiter, a face's flux is linear in the coefficients, and so is the value
that it carries, for either sign of the flux. Their product is all that a stage takes on the sample:
no gradient and no neighbour. `face_sample.py` says which equations this serves.
"""

from typing import NamedTuple

import numpy as np

from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.blocks import blocks
from romcore.kernels.compiled import formula, kernel
from romcore.kernels.ensembles import member, members, part
from romcore.kernels.lanes import aligned_zeros, if_positive
from romcore.kernels.loops import each
from romcore.kernels.quantised import Quantised, multiply, multiply_upwind, quantise_nonzero
from romcore.parameters.laws import Blend
from romcore.reduction.model import LocalRom, Model
from romcore.reduction.residuals.sample_operator import SampleOperator


class Convected(NamedTuple):
    """The fields that one flux carries."""

    fluxes: Quantised
    slots: Ints  # among the solved components
    table: Quantised  # as `multiply_upwind` takes it
    flat: Floats
    values: Floats  # (faces, 2, slots), a view of `flat`


class Tabulated(NamedTuple):
    flux: Floats  # (faces,)
    convected: tuple[Convected, ...]


@kernel
def sample(terms: Tabulated, levels: Floats, sampled: Floats) -> None:
    """Each is an ensemble."""
    for place in range(len(member(terms, 0).convected)):
        convected = part(terms.convected, place)
        multiply(convected.fluxes, levels, terms.flux)
        multiply_upwind(convected.table, terms.flux, levels, convected.flat)
        for number, own in enumerate(members(convected)):
            _carry(own, member(terms.flux, number), member(sampled, number))


@formula
def _carry(convected: Convected, fluxes: Floats, sampled: Floats) -> None:
    for place in range(len(convected.slots)):
        values, slot = convected.values, convected.slots[place]
        for face in each(len(fluxes)):
            value = if_positive(-fluxes[face], values[face, 1, place], values[face, 0, place])
            sampled[face, slot] = fluxes[face] * value


class FaceTables(NamedTuple):
    faces: Ints  # among the mesh's open faces
    flux: Floats  # (faces, modes)
    values: Floats  # (faces, 2, solved components, 2 * modes): by sign; of c now, and before
    levels: Ints  # (solved components,): 1 where the flux is a step old

    @classmethod
    def of(cls, model: Model, rom: LocalRom, operator: SampleOperator) -> "FaceTables":
        """On all faces of the operator's cells."""
        assert rom.faces is not None
        problem, blend = model.problem, model.training_blend(0)
        faces, schemes = operator.submesh.sampled_faces(problem.mesh), problem.schemes.items()
        lagged = {slot: not own.new_flux for name, own in schemes for slot in problem.slots(name)}
        both = operator.now, operator.before
        values = [np.hstack([operator.face_values(blend, own, s) for own in both]) for s in (1, -1)]
        return cls(
            faces,
            rom.faces.flux[faces],
            np.stack([own.reshape(len(faces), len(lagged), -1) for own in values], axis=1),
            np.array([lagged[slot] for slot in problem.solved_slots], np.int64),
        )

    def only(self, places: Ints) -> "FaceTables":
        return FaceTables(self.faces[places], self.flux[places], self.values[places], self.levels)

    def amounts(self, levels: Floats) -> Floats:
        """(states, faces, solved components), for `levels` (2, states, modes)."""
        found = np.empty((levels.shape[1], len(self.faces), len(self.levels)), np.float32)
        for own in blocks(len(found), 8 * found[0].nbytes):
            fluxes = np.moveaxis((levels[:, own] @ self.flux.T)[self.levels], 0, 2)
            sides = np.tensordot(np.hstack(list(levels[:, own])), self.values, (1, 3))
            found[own] = fluxes * np.where(fluxes < 0, sides[:, :, 1], sides[:, :, 0])
        return found


class TabulatedTerms:
    def __init__(self, rom: LocalRom, tables: FaceTables) -> None:
        modes, self._count = rom.operators.n_modes, len(tables.faces)
        finer = [level * modes + n for level in range(2) for n in rom.operators.strongest]
        self._tables = []
        for level in np.unique(tables.levels).tolist():
            slots = np.flatnonzero(tables.levels == level)
            values = quantise_nonzero(tables.values[:, :, slots].reshape(-1, 2 * modes), finer)
            self._tables.append(
                (quantise_nonzero(tables.flux, finer, level * modes), slots, values)
            )

    def lay_out(self, blend: Blend) -> Tabulated:
        convected = []
        for fluxes, slots, table in self._tables:
            flat = aligned_zeros((len(table.rows),), np.float32)
            convected.append(
                Convected(fluxes, slots, table, flat, flat.reshape(self._count, 2, -1))
            )
        return Tabulated(aligned_zeros((self._count,), np.float32), tuple(convected))
