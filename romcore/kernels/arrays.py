"""Type aliases for arrays. Shapes are given in docstrings and comments."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]


def read_only(array: NDArray[Any], dtype: Any) -> NDArray[Any]:
    """One type for a kernel, whether or not the array lies in a file."""
    view = np.require(array, dtype, "C").view()
    view.flags.writeable = False
    return view
