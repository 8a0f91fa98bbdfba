"""Parameter values and histories for extra runs."""

import numpy as np

from romcore.kernels.arrays import Floats
from romcore.parameters.laws import Law, fit_law

MARGIN = 0.1  # of each parameter's range, that a manifold reaches beyond it
_BEYOND = 2.0  # gaps between runs that the margin counts for, having no run on its far side
_SPEEDS = (0.7, 1.2)
_SWING = 1 / 3  # of the range: the most that a made-up history strays from its middle


def widened(nodes: Floats) -> tuple[Floats, Floats]:
    """The runs' box with its margin. What is positive stays so."""
    low, high = nodes.min(axis=0), nodes.max(axis=0)
    margin = MARGIN * (high - low)
    return np.where(low > 0, np.maximum(low - margin, low / 2), low - margin), high + margin


def depends(law: Law, nodes: Floats, parameter: int) -> bool:
    if law.kind == "interpolated" and law.table[0].size == 1:  # it was fitted with other columns
        law = fit_law(nodes, law.table)
    if law.kind in ("constant", "interpolated"):
        return law.kind == "interpolated"
    own, slopes = nodes[:, parameter], np.abs(law.table[1 + parameter])
    if law.kind == "power":
        return bool(np.ptp(np.log(own)) * slopes.max() > 1e-4)
    size = np.abs(law.table[0]) + np.tensordot(np.abs(nodes).max(axis=0), np.abs(law.table[1:]), 1)
    columns = size.reshape(-1, size.shape[-1]).max(axis=0)
    return bool((np.ptp(own) * slopes > 1e-4 * columns).any())


def new_points(nodes: Floats, first: Floats, shape: tuple[int, int], shared: list[int]) -> Floats:
    """(groups, count, parameters): `first`, then each as far as can be from all before it.

    Those of one group have the same `shared` parameters. Distance counts in the runs' own spacing,
    which tells where the flow changes fast.
    """
    from scipy.stats import qmc

    low, high = widened(nodes)
    trials = qmc.Halton(len(low), scramble=False).random(4096)
    trials = low + (high - low) * np.clip(1.1 * trials - 0.05, 0, 1)  # some lie on the edges

    def ranks(points: Floats) -> Floats:
        columns = []
        for values, own, *ends in zip(points.T, nodes.T, low, high, strict=True):
            seen = np.unique(own)
            places = np.concatenate([[-_BEYOND], np.arange(len(seen)), [len(seen) - 1 + _BEYOND]])
            columns.append(np.interp(values, [ends[0], *seen, ends[1]], places / len(seen)))
        return np.column_stack(columns)

    taken = [first]
    for number in range(1, shape[0] * shape[1]):
        allowed = trials.copy()
        if number % shape[1]:
            allowed[:, shared] = taken[-1][shared]
        gaps = ranks(allowed)[:, None] - ranks(np.vstack([nodes, *taken]))
        taken.append(allowed[np.linalg.norm(gaps, axis=2).min(axis=1).argmax()])
    return np.reshape(taken, (*shape, -1))


def mixed_histories(histories: Floats, count: int, random: np.random.Generator) -> Floats:
    """Like `histories` (runs, steps) in range, pace and roughness, but of other shapes.

    Each mixes two of them, read from any step, forwards or backwards, faster or slower.
    """
    last, means = histories.shape[1] - 1, histories.mean(axis=1)

    def piece() -> Floats:
        places = random.uniform(0, 2 * last) + random.uniform(*_SPEEDS) * np.arange(last + 1)
        there_and_back = np.abs(places % (2 * last) - last)
        own = random.choice(histories)
        return np.interp(there_and_back, np.arange(last + 1), own) - own.mean()

    middles = random.uniform(means.min(), means.max(), count)
    angles = random.uniform(0, 2 * np.pi, count)
    mixed = [np.cos(angle) * piece() + np.sin(angle) * piece() for angle in angles]
    return np.clip(middles[:, None] + mixed, histories.min(), histories.max())


def made_up_histories(box: Floats, count: int, steps: int, random: np.random.Generator) -> Floats:
    """(count, steps): ramps and holds of one parameter, which together reach both ends of `box`."""
    low, high = box
    histories = []
    for middle in random.permutation(np.linspace(low, high, count + 2)[1:-1]):
        knots = np.cumsum(np.append(0, random.uniform(1, 2, random.integers(3, 7))))
        values = middle + _SWING * (high - low) * random.uniform(-1, 1, len(knots))
        held = random.integers(1, len(knots))
        values[held] = values[held - 1]
        histories.append(np.interp(np.linspace(0, knots[-1], steps), knots, values))
    found = np.clip(histories, low, high)
    return np.asarray(low + (found - found.min()) * (high - low) / np.ptp(found))
