"""Fields with no equation, fitted to the coefficients of those that have one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from romcore.io.snapshots.run import ON_WALLS, Run
from romcore.kernels.arrays import Floats
from romcore.kernels.blocks import blocks, scratch
from romcore.progress import Progress, tracked
from romcore.reduction.extras import Carried
from romcore.reduction.model import LocalRom, Model, Region
from romcore.train.data.dataset import Dataset

_STEPS = 128  # of each run, at most
_RANK, _RANK_OF_FIELDS = 48, 128
_RIDGE = 1e-3  # of the coefficients' largest spread: weaker ones are mostly the solve's own error
_WIDE = 10.0  # a positive field that spans more than this factor is fitted by its logarithm


def with_carried(model: Model, dataset: Dataset, asked: Sequence[str], progress: Progress) -> Model:
    """A steady model offers all that it carries. Others keep the rest for restarts and forces."""
    runs = [member.run for member in dataset.with_role("train")]
    unsolved = [name for name in dataset.fields if name not in model.problem.fields]
    others = [name for name in dataset.others if name not in model.problem.fields]
    offered = [name for name in others if name in asked or model.problem.steady]
    walls = [n for field in ON_WALLS if (n := f"{field}_boundary") in runs[0].face_fields]
    ranks = dict.fromkeys([*others, *walls * (not model.problem.turbulence)], _RANK)
    ranks |= dict.fromkeys([*unsolved, *offered], _RANK_OF_FIELDS)

    def carrying(region: Region, rom: LocalRom) -> LocalRom:
        own = [runs[run] for run in region.runs]
        fitted = tracked(ranks.items(), "Fields with no equation", progress)
        return replace(rom, carried={n: _fit(model, region, rom, own, n, k) for n, k in fitted})

    regions = (replace(r, roms=tuple(carrying(r, c) for c in r.roms)) for r in model.regions)
    return replace(model, regions=tuple(regions), carried=(*unsolved, *offered))


def _fit(
    model: Model, region: Region, rom: LocalRom, runs: list[Run], name: str, rank: int
) -> Carried:
    count, stride = rom.coefficients.shape[1], -(-rom.coefficients.shape[1] // _STEPS)
    steps = slice(rom.first, rom.first + count, stride)

    shape = runs[0].read(name, slice(1)).shape[1:]
    parts, width = (
        blocks(shape[0], 8 * prod(shape[1:]) * max(_STEPS, rom.modes.shape[2])),
        prod(shape[1:]),
    )

    def saved(rows: slice) -> Iterator[Floats]:
        return (run.read(name, steps, rows).astype(np.float64) for run in runs)

    extremes = np.array(
        [(b.min(), b.max(), b.mean() * b.shape[1]) for own in parts for b in saved(own)]
    )
    low, high = extremes[:, 0].min(), extremes[:, 1].max()
    logarithmic = bool(high > _WIDE * low > 0)
    low, high = np.log([low, high]) if logarithmic else (low, high)
    level = 0.0 if logarithmic or low <= 0 else float(extremes[:, 2].sum() / (len(runs) * shape[0]))

    known, centring = _regressors(model, region, rom.coefficients[:, ::stride])
    left, sizes, right = np.linalg.svd(known, full_matrices=False)
    shadows, gram = scratch(shape[0], width, len(sizes)), np.zeros((len(sizes),) * 2)
    for rows in parts:
        values = ((np.log(own) if logarithmic else own) - level for own in saved(rows))
        pairs = zip(values, np.split(left, len(runs)), strict=True)
        found: Any = sum(block.reshape(len(block), -1).T @ own for block, own in pairs)
        shadows[rows] = found.reshape(-1, width, len(sizes))
        gram += found.T @ found
    turn = np.linalg.eigh(gram)[1][:, ::-1][:, :rank]
    ridge = _RIDGE * sizes[0] * (0.01 if model.problem.steady else 1)
    mixing = turn.T @ (right * (sizes / (sizes**2 + ridge**2))[:, None]) @ centring
    modes = scratch(shape[0], width, len(mixing))
    for rows in parts:
        modes[rows] = np.tensordot(shadows[rows], turn, 1)
    reach = 1.0 if logarithmic else high - low
    bounds = (max(low - reach, 0.0) if low >= 0 and not logarithmic else low - reach), high + reach
    return Carried(modes, mixing, level, logarithmic, (float(bounds[0]), float(bounds[1])))


def _regressors(model: Model, region: Region, coefficients: Floats) -> tuple[Floats, Floats]:
    """(states, terms) about their mean, and the matrix that takes (c, parameters, 1) to them."""
    points = np.repeat(model.interpolant.nodes[list(region.runs)], coefficients.shape[1], axis=0)
    raw = np.column_stack([np.concatenate(coefficients), points, np.ones(len(points))])
    size, count = (
        np.linalg.norm(raw[:, : coefficients.shape[2]].std(axis=0)) or 1.0,
        points.shape[1],
    )
    # The parameters tell something only where the coefficients leave out a part that follows them.
    tells = model.problem.reference.kind != "constant" and model.histories is None
    spreads = np.where(tells & (np.ptp(points, axis=0) > 0), points.std(axis=0), np.inf)
    centring = np.diag(np.concatenate([np.ones(raw.shape[1] - count - 1), size / spreads, [size]]))
    centring[:-1, -1] = -np.diag(centring)[:-1] * raw.mean(axis=0)[:-1]
    return raw @ centring.T, centring
