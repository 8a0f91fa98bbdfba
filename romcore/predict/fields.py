"""Decoding latent states into whole fields."""

import threading
from collections.abc import Iterator, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from romcore.bundle.model import Chart, Model
from romcore.errors import unknown
from romcore.kernels.arrays import Floats, Ints
from romcore.manifold.network import Autoencoder
from romcore.predict.request import Request

_bases: WeakKeyDictionary[Chart, dict[str, Floats]] = WeakKeyDictionary()
_lock = threading.Lock()


def check_fields(model: Model, names: Sequence[str] | None) -> list[str]:
    for name in names or ():
        if name not in model.problem.fields:
            raise unknown("field", name, model.problem.fields, field="fields")
    return list(dict.fromkeys(names or model.problem.fields))


class FieldDecoder:
    """The fields of one prediction, in every cell or only in `cells`."""

    def __init__(self, request: Request, cells: Ints | None = None) -> None:
        self.request, self.cells = request, cells
        self.model, self.blend = request.model, request.blend
        self._rows: Any = slice(None) if cells is None else cells
        self._reference = self.model.problem.reference.at(self.blend, self._rows).astype(np.float32)
        self._own_bases: dict[Chart, dict[str, Floats]] = {}

    def decode(self, field: str, steps: Ints, latent: Floats) -> Floats:
        """One field at increasing `steps`, given their latent states: (steps, cells[, 3])."""
        if field == "rho":
            pressure, temperature = (self.decode(name, steps, latent) for name in "pT")
            return pressure / (np.float32(self.model.problem.fluid.at(self.blend)[0]) * temperature)
        columns = self.model.problem.columns(field)
        reference = self._reference[:, columns].ravel()
        values = np.empty((len(steps), len(reference)), np.float32)
        for chart, manifold, part, features in self.features(field, steps, latent):
            if not manifold.hidden:  # a folded basis would be as large as the modes themselves
                coefficients = features @ manifold.readout.T
                np.add(self._times_modes(coefficients, chart, field), reference, out=values[part])
            elif len(features) > 2 * features.shape[1]:  # then the basis is the smaller to add to
                basis = self._basis(chart, field).copy()
                basis[-1] += reference
                np.matmul(features, basis, out=values[part])
            else:
                np.matmul(features, self._basis(chart, field), out=values[part])
                values[part] += reference
        if len(steps) and steps[0] == 0 and self.request.query.start is None:  # known exactly
            values[0] = self.model.problem.initial.at(self.blend, self._rows)[:, columns].ravel()
        return values.reshape(len(steps), len(self._reference), 3) if columns[1:] else values

    def features(
        self, field: str, steps: Ints, latent: Floats
    ) -> Iterator[tuple[Chart, Autoencoder, slice, Floats]]:
        """Each chart and its manifold, the part of `steps` that lies on it, and the features."""
        charts = self.request.region.charts
        ends = np.searchsorted(steps, [chart.takes_over for chart in charts[1:]], side="right")
        for chart, start, end in zip(charts, [0, *ends], [*ends, len(steps)], strict=True):
            if start < end:
                manifold, own = chart.decoding(field, self.request.options.linear)
                yield chart, manifold, slice(start, end), manifold.features(latent[start:end, own])

    def blocks(
        self, fields: Sequence[str], steps: Ints, latent: Floats, block_bytes: int = 16 * 2**20
    ) -> Iterator[tuple[Ints, dict[str, Floats]]]:
        """As `decode`, a few steps at a time, so that memory stays bounded."""
        per_step = 4 * max(1, len(self._reference)) * (len(fields) + 2 * ("U" in fields))
        size = max(1, block_bytes // max(1, per_step))
        for start in range(0, len(steps), size):
            part = slice(start, start + size)
            yield (
                steps[part],
                {name: self.decode(name, steps[part], latent[part]) for name in fields},
            )

    def _basis(self, chart: Chart, field: str) -> Floats:
        """(features, values): the readout folded into a field's modes, once for each chart."""
        with _lock:
            kept = (_bases if self.cells is None else self._own_bases).setdefault(chart, {})
            if field not in kept:
                kept[field] = self._times_modes(chart.autoencoder.readout.T, chart, field)
            return kept[field]

    def _times_modes(self, coefficients: Floats, chart: Chart, field: str) -> Floats:
        problem = self.model.problem
        columns = problem.columns(field)
        values = np.zeros((len(coefficients), len(self._reference), len(columns)), np.float32)
        for place, column in enumerate(columns):
            if column in problem.components:
                modes = chart.modes[self._rows, problem.components.index(column)]
                values[:, :, place] = coefficients @ modes.T
        return values.reshape(len(values), -1)
