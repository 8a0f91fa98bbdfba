"""A quantity's mean, fluctuation, extremes and frequency over a window of time."""

from collections.abc import Callable, Iterable

import numpy as np

from romcore.errors import InputError
from romcore.kernels.arrays import Floats
from romcore.predict.request import Request

STATISTICS = ("mean", "rms", "min", "max", "frequency")
_FINER = 16  # times the spectrum's own resolution
_NOISE = 1e-5  # of a quantity's size


def window_rows(request: Request) -> slice:
    """The rows of the trajectory that statistics cover."""
    times = request.times
    if request.query.window is None:
        return slice(len(times) // 2, len(times))
    start, end = request.query.window
    slack = 1e-6 * np.ptp(times) / len(times)
    rows = slice(*np.searchsorted(times, [start - slack, end + slack]))
    if len(times[rows]) < 2:
        raise InputError(
            f"the window from {start:g} to {end:g} holds fewer than two of the prediction's times, "
            f"which run from {times[0]:g} to {times[-1]:g}",
            field="window",
        )
    return rows


def named_values(
    request: Request, read: Callable[[slice], dict[str, Floats]], names: Iterable[str]
) -> dict[str, float]:
    """Every quantity at the last step, and the statistics among `names`, such as body.cl.rms.

    `read` gives the quantities at some rows of the trajectory.
    """
    count = len(request.steps)
    found = {name: float(own[0]) for name, own in read(slice(count - 1, count)).items()}
    wanted = {n.rpartition(".")[0] for n in names if n not in found and n.endswith(STATISTICS)}
    if wanted & found.keys():
        series = read(rows := window_rows(request))
        for name in wanted & found.keys():
            own = statistics(request.times[rows], series[name])
            found |= {f"{name}.{statistic}": value for statistic, value in own.items()}
    return found


def statistics(times: Floats, values: Floats) -> dict[str, float]:
    """`rms` is about the mean. `frequency` is 0 unless the window holds two cycles or more."""
    values = values.astype(np.float64)
    found = values.mean(), values.std(), values.min(), values.max(), _frequency(times, values)
    return dict(zip(STATISTICS, map(float, found), strict=True))


def _frequency(times: Floats, values: Floats) -> float:
    count, ramp = len(values), times - times.mean()
    if count < 8:
        return 0.0
    swing = values - values.mean() - ramp * (ramp @ values) / (ramp @ ramp)
    size = 2 ** int(np.ceil(np.log2(_FINER * count)))
    spectrum = np.abs(np.fft.rfft(swing * np.hanning(count), size))
    peak = int(spectrum.argmax())
    if swing.std() <= _NOISE * np.abs(values).max() or not 2 * size / count <= peak < size // 2:
        return 0.0
    below, top, above = spectrum[peak - 1 : peak + 2]
    return float(
        (peak + 0.5 * (below - above) / (below - 2 * top + above)) / size / (times[1] - times[0])
    )
