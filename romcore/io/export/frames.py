"""The steps and fields of a prediction that an export holds."""

from collections.abc import Iterator, Sequence

import numpy as np

from romcore.fv.mesh.polymesh import PolyMesh
from romcore.kernels.arrays import Floats
from romcore.predict.fields import FieldDecoder, check_fields
from romcore.predict.request import Request


class Frames:
    """Every `every`th step from `start`, and the `last`, decoded a few at a time."""

    def __init__(
        self,
        request: Request,
        latent: Floats,
        fields: Sequence[str] | None = None,
        every: int = 1,
        start: int | None = None,
        last: bool = True,
    ) -> None:
        self.request, self.fields = request, check_fields(request.model, fields)
        self.restarts = not fields  # it is to hold all that the solver needs
        self.steps = request.chosen_steps(every, start, last=last)
        self.times = request.model.problem.times(request.blend, self.steps)
        self._latent = latent[self.steps - request.steps[0]]

    def mesh(self) -> PolyMesh:
        return self.request.model.problem.mesh_at(self.request.blend)

    def __iter__(self) -> Iterator[tuple[int, float, dict[str, Floats]]]:
        return self.including([])

    def including(self, more: list[str]) -> Iterator[tuple[int, float, dict[str, Floats]]]:
        names = [*self.fields, *more]
        for steps, fields in FieldDecoder(self.request).blocks(names, self.steps, self._latent):
            for row, (step, time) in enumerate(
                zip(steps, self.times[np.searchsorted(self.steps, steps)], strict=True)
            ):
                yield int(step), float(time), {name: values[row] for name, values in fields.items()}
