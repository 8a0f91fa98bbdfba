"""Input signals: the parameter values and histories of extra runs."""

import numpy as np

from romcore.kernels.arrays import Floats

MARGIN = 0.1  # of each parameter's range, that a manifold reaches beyond it
_BEYOND = 2.0  # gaps between runs that the margin counts for, having no run on its far side
_SPEEDS = (0.7, 1.2)


def widened(nodes: Floats, share: float = MARGIN) -> tuple[Floats, Floats]:
    """The runs' box with its margin. What is positive stays so."""
    low, high = nodes.min(axis=0), nodes.max(axis=0)
    margin = share * (high - low)
    return np.where(low > 0, np.maximum(low - margin, low / 2), low - margin), high + margin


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


def ramps_and_holds(
    first: float, box: Floats, lengths: Floats, steps: int, random: np.random.Generator
) -> Floats:
    """(steps,): pieces in proportion to `lengths`, of which a third hold the value.

    The others ramp part of the way to a random value within `box`.
    """
    values = [first]
    for _ in lengths:
        aim = random.uniform(*box)
        new = values[-1] + random.uniform(0.3, 1) * (aim - values[-1])
        values.append(values[-1] if random.random() < 1 / 3 else new)
    knots = (steps - 1) * np.cumsum(lengths) / lengths.sum()
    return np.interp(np.arange(steps), np.append(0, knots), values)
