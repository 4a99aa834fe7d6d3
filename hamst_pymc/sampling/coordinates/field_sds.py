"""Coordinates for the two sds of a field over the sites, in which their posterior is not bent into an L.

The data fix the field's variance far better than its split into a smooth and a rough part. So the coordinates are
the log of the whole sd and the log ratio of the parts. The change has a constant Jacobian.
"""

import numpy as np

from hamst_pymc.runtime.types import Array, Tensor

_LOG_WEIGHT = np.log(0.4)  # of the smooth part, some of whose variance is lost with the field's mean


class Splits:
    """Maps the entries ``smooth`` and ``rough`` (field,) of a vector to the logs of those sds."""

    def __init__(self, smooth: list[int], rough: list[int]) -> None:
        self.smooth = np.array(smooth)
        self.rough = np.array(rough)

    def to_pymc(self, vector: Tensor) -> None:
        """Turn each pair of entries of ``vector`` (global,) into the two log sds, in place."""
        vector[self.rough] -= np.logaddexp(0.0, 2 * vector[self.smooth] + _LOG_WEIGHT) / 2
        vector[self.smooth] += vector[self.rough]

    def from_pymc(self, vector: Array) -> None:
        """Undo ``to_pymc``."""
        vector[self.smooth] -= vector[self.rough]
        vector[self.rough] += np.logaddexp(0.0, 2 * vector[self.smooth] + _LOG_WEIGHT) / 2
