"""Everything that a prediction needs."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from romcore.errors import unknown
from romcore.fv.mesh.polymesh import Patch
from romcore.fv.mesh.submesh import Submesh
from romcore.fv.problem import Problem
from romcore.kernels.arrays import Floats, Ints
from romcore.parameters.alignment import Alignment
from romcore.parameters.interpolation import Interpolant
from romcore.parameters.laws import Blend
from romcore.reduction.extras import Average, Carried, CaseWording
from romcore.reduction.manifold.network import Autoencoder, linear_autoencoder
from romcore.reduction.sampling.sample import Sample


def resample(rows: Floats, places: Floats | Ints) -> Floats:
    """The rows at fractional `places`, by linear interpolation; the end rows beyond the ends."""
    inside = np.minimum(np.maximum(places, 0.0), len(rows) - 1)
    below = inside.astype(int)
    low, high = rows[below], rows[np.minimum(below + 1, len(rows) - 1)]
    return low + (inside - below)[:, None] * (high - low)


@dataclass(frozen=True, eq=False)
class FaceModes:
    """The part of each mode that lies on faces. Those of empty patches are left out."""

    given: Floats  # (boundary faces, components, modes)
    flux: Floats  # (faces, modes)
    strengths: Floats | None = None  # (sources, 3, modes), which lie on no face


@dataclass(frozen=True, eq=False)
class LocalRom:
    """The modes and the manifold of one window of time, in one region of the parameters."""

    first: int  # the first saved step that it was trained on
    takes_over: int  # the saved step from which it advances the solution
    modes: Floats  # (cells, components, modes), in the fields' units
    singular_values: Floats
    energy: float  # the squared norm of the scaled snapshots
    coefficients: Floats  # (runs, steps, modes), of the training runs
    autoencoder: Autoencoder
    paths: Floats  # (runs, steps, latent), the training runs encoded
    change_of_basis: Floats | None  # (modes, modes of the local ROM before)
    samples: dict[str, tuple[Sample, ...]] = field(default_factory=dict)
    operators: Any = None  # what its kind of model has fitted (`romcore.roms.interface`)
    faces: FaceModes | None = None  # if it solves the equations of a pressure-based solver
    pressures: Floats | None = None  # like `coefficients`, if p has some of its own
    # (faces that are not empty, modes + 1): what a gas's mass flux has beyond the cells' momentum
    flux_correction: Floats | None = None
    carried: dict[str, Carried] = field(default_factory=dict)
    # Like `training_states`: each constant run less the solve at its parameters.
    solve_errors: Floats | None = None

    @cached_property
    def subspace(self) -> Autoencoder:
        """The span of the modes as a manifold, for linear LSPG and interpolation."""
        return linear_autoencoder(self.modes.shape[-1], float(np.abs(self.coefficients).max()))

    @cached_property
    def _pressure_space(self) -> Autoencoder:
        return linear_autoencoder(self.modes.shape[-1], 1.0)

    @cached_property
    def novelty(self) -> float:
        """The share of a run's last state that lies far beyond all of the first three quarters.

        It is near zero if the runs have settled, or repeat a cycle.
        """
        states = self.coefficients.astype(np.float64)
        early = np.concatenate(states[:, : max(1, 3 * states.shape[1] // 4)])
        directions = np.linalg.eigh(early.T @ early)[1]
        excess = np.abs(states[:, -1] @ directions) - 2 * np.abs(early @ directions).max(axis=0)
        size = np.linalg.norm(states, axis=2).max() + 1e-300
        return float(np.linalg.norm(excess.clip(min=0), axis=1).max() / size)

    def manifold(self, linear: bool) -> Autoencoder:
        return self.subspace if linear else self.autoencoder

    def basis(self, problem: Problem, submesh: Submesh, manifold: Autoencoder) -> Floats:
        """(rows, features): the submesh's disturbance, cell after cell, then its faces'."""
        rows = self.modes[submesh.cells].reshape(-1, self.modes.shape[-1]) @ manifold.readout
        if self.flux_correction is None:
            return rows
        own = self.flux_correction[submesh.sampled_faces(problem.mesh)]
        on_faces = own[:, :-1] @ manifold.readout
        on_faces[:, -1] += own[:, -1]
        return np.vstack([rows, on_faces])

    def row_size(self, linear: bool) -> int:
        """Of a trajectory: the latent state, then the pressure's coefficients if it has its own."""
        own = 0 if self.pressures is None else self.modes.shape[-1]
        return self.manifold(linear).latent_size + own

    def decoding(self, field: str, linear: bool) -> tuple[Autoencoder, slice]:
        """What gives a field's coefficients, and from which part of a trajectory's row."""
        size = self.manifold(linear).latent_size
        if self.pressures is not None and field == "p":
            return self._pressure_space, slice(size, self.row_size(linear))
        return self.manifold(linear), slice(size)

    @cached_property
    def all_states(self) -> Floats:
        """`training_states`, kept for those who only read them."""
        return self.training_states()

    def training_states(self, runs: Any = slice(None), steps: slice = slice(None)) -> Floats:
        """The modes' coefficients, followed by the pressure's own if it has any."""
        own = [] if self.pressures is None else [self.pressures]
        return np.concatenate([part[:, steps][runs] for part in (self.coefficients, *own)], axis=-1)


@dataclass(frozen=True, eq=False)
class Checks:
    """One method's errors against runs, from which `romcore.predict.error_model` is fitted.

    A check is on a training run that the model had, on one that it lacked, or on an extra run.
    """

    runs: Ints  # (checks,): among the region's, or -1 for an extra run
    absent: Ints  # (checks, runs): 1 for each run that the model lacked
    histories: Floats  # (checks, times, parameters), evenly over the run
    residuals: Floats  # (checks,): the residual error indicator; 0 if the method has none
    errors: Floats  # (checks, fields): the mean relative L2 error
    forces: dict[str, Floats] = field(default_factory=dict)  # by wall, (checks,)
    growth: float = 0.0  # the power of a prediction's length by which its mean error grows
    # By name, (checks,): the root mean square error along the run; negative if it is unknown.
    quantities: dict[str, Floats] = field(default_factory=dict)

    @property
    def unseen(self) -> Any:
        """(checks,): whether the model lacked the run."""
        return (self.runs < 0) | self.absent.any(axis=1)


@dataclass(frozen=True, eq=False)
class Calibration:
    cells: Ints  # of the residual error indicator, outside the default sample
    checks: dict[str, Checks] = field(default_factory=dict)  # by method


@dataclass(frozen=True, eq=False)
class Region:
    """A box of parameter values with its own local ROMs, in order of time."""

    runs: tuple[int, ...]  # among the model's training runs
    interpolant: Interpolant
    roms: tuple[LocalRom, ...]
    calibration: Calibration | None = None
    alignment: Alignment | None = None  # for the baseline; it may leave the runs as they are

    def rom_at(self, step: int) -> LocalRom:
        """The local ROM on which the state of a saved step lies."""
        return [self.roms[0], *(rom for rom in self.roms if rom.takes_over < step)][-1]

    def spans(self, last: int) -> list[tuple[LocalRom, int, int]]:
        """Each local ROM with the two steps between which it advances, up to `last`."""
        ends = [*(min(rom.takes_over, last) for rom in self.roms[1:]), last]
        spans = zip(self.roms, (rom.takes_over for rom in self.roms), ends, strict=True)
        return [(rom, start, end) for rom, start, end in spans if start < end]


@dataclass(frozen=True, eq=False)
class Model:
    name: str
    kinds: tuple[str, ...]  # in `romcore.roms.table`; the first fitted it
    parameters: tuple[str, ...]
    problem: Problem
    interpolant: Interpolant  # over all training runs
    regions: tuple[Region, ...]
    state_weights: Floats  # (cells, components): these make the modes orthonormal
    row_weights: Floats  # (cells, 5): these make residuals comparable across cells and equations
    candidates: Ints  # the cells that adaptive collocation may choose
    forced: Ints  # the boundary cells that the paper's samplers always include
    segment: int  # saved steps between changes of the leverage sample
    defaults: dict[str, Any]  # prediction options
    quantities: dict[str, Any]  # forces and probes
    scheduled: tuple[str, ...] = ()  # the parameters that may vary in time
    histories: Floats | None = None  # (runs, steps, parameters), if any did in training
    card: dict[str, Any] = field(default_factory=dict)  # provenance and measured errors
    linear_defaults: dict[str, Any] = field(default_factory=dict)  # in their place, for linear-lspg
    for_schedules: "Model | None" = None  # a gas's second model, if its runs had none
    carried: tuple[
        str, ...
    ] = ()  # the local ROMs' that are offered as fields; exports use the rest
    precise: tuple[str, ...] = ()  # fields whose ambient value calls for float64
    sizes: dict[str, tuple[float, float, float]] = field(
        default_factory=dict
    )  # typical, for errors
    free_stream: dict[str, Average] | None = None  # by field; without it, forces lack friction
    wording: CaseWording | None = None
    automatic: bool = False  # a request with no options gets the method `auto`

    @property
    def fields(self) -> tuple[str, ...]:
        return (*self.problem.fields, *self.carried)

    @property
    def patch_groups(self) -> dict[str, list[str]]:
        return self.wording.groups if self.wording else {}

    def patches(self, name: str) -> list[Patch]:
        """The patch of that name, or else all of the group."""
        known = {patch.name: [patch] for patch in self.problem.mesh.patches}
        groups = self.patch_groups.items()
        known = {n: [known[own][0] for own in names if own in known] for n, names in groups} | known
        if name not in known:
            raise unknown("patch", name, known)
        return known[name]

    @property
    def schedulable(self) -> tuple[str, ...]:
        """The parameters that a request may vary in time."""
        return (self.for_schedules or self).scheduled

    @property
    def has_defect(self) -> bool:
        """By default."""
        return bool(self.defaults.get("defect", True))

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        seen = self.interpolant.nodes if self.histories is None else self.histories
        columns = zip(self.parameters, seen.T, strict=True)
        return {name: (float(nodes.min()), float(nodes.max())) for name, nodes in columns}

    @property
    def box(self) -> Floats:
        """(2, parameters): the low and the high ends of `ranges`."""
        return np.array(list(self.ranges.values())).T

    def history(self, run: int) -> Floats:
        """(saved steps, parameters), of a training run."""
        if self.histories is None:
            return np.tile(self.interpolant.nodes[run], (self.problem.n_steps, 1))
        return self.histories[run]

    def named(self, point: Floats) -> dict[str, Any]:
        """A point in parameter space as a request's parameters."""
        return dict(zip(self.parameters, point.tolist(), strict=True))

    def blend(self, point: Floats) -> Blend:
        return Blend(point, self.interpolant.weights(point))

    def training_blend(self, run: int, steps: Floats | Ints | None = None) -> Blend:
        """A training run's parameters, with their history at the saved `steps` or between them."""
        history = None
        if self.histories is not None and steps is not None:
            history = resample(self.histories[run], steps)
        weights = 1.0 * (np.arange(len(self.interpolant.nodes)) == run)
        return Blend(self.interpolant.nodes[run], weights, history)

    def region_at(self, point: Floats) -> Region:
        """The region in which `point` lies deepest, or the nearest one."""
        size = np.maximum(np.ptp(self.interpolant.nodes, axis=0), 1e-300)
        low, high = self.interpolant.nodes.min(axis=0), self.interpolant.nodes.max(axis=0)

        def depth(region: Region) -> float:
            # The edges of the whole range border on no other region, so they do not count.
            first, last = region.interpolant.nodes.min(axis=0), region.interpolant.nodes.max(axis=0)
            above = np.where(first > low, point - first, np.inf)
            below = np.where(last < high, last - point, np.inf)
            return float((np.minimum(above, below) / size).min())

        return max(self.regions, key=depth)
