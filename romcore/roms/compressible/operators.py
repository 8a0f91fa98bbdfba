"""What the midpoint rule needs beyond the manifold."""

from dataclasses import dataclass

from romcore.kernels.arrays import Floats, Ints
from romcore.reduction.sampling.kriging import Kriging


@dataclass(frozen=True, eq=False)
class StepEstimate:
    kriging: Kriging  # of a step's change on the whole mesh, in the space of `metric`
    lagging: Ints  # boundary faces whose pressure is a state of its own, in rising order
    metric: Floats  # (rank, features): from a change of the features to the root of its energy
    pressures: Floats  # (lagging, features): decodes that pressure
    penalised: bool = False  # the last rows of `metric` keep a solve from moving across the runs
