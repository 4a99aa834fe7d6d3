"""A smooth change of coordinates that takes the skew out of a posterior.

The log of a variance that may be zero has a long tail on one side and a wall on the other. Along each
axis of a whitening, z becomes z + k (√(1 + z²) - 1), whose slope goes from 1 - k to 1 + k. As in INLA, k
comes from the fall of the density on either side of the mode.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hamst_pymc.numerics.kernels.compiled import Array
from hamst_pymc.runtime.threads import Mapper
from hamst_pymc.sampling.metric import Metric, aligned_root
from hamst_pymc.sampling.optimise import State

_PROBE = 1.5  # posterior sds from the mode
_STRONGEST = 0.6
_MEAN_SHIFT = 0.7  # sds that the mean lies from the mode in the new coordinates, for each unit of a small k


class Skew:
    """The map for ``axes`` (leading, leading) through ``mode`` (leading,), where it is the identity to first order."""

    def __init__(self, mode: Array, axes: Array, strengths: Array) -> None:
        self.mode, self.axes, self.strengths, self.inverse = mode, axes, strengths, np.linalg.inv(axes)

    def apply(self, vector: Any) -> tuple[Any, Any]:
        """Return the skewed vector, and the log determinant of its Jacobian."""
        z = self.inverse @ (vector - self.mode)
        root = np.sqrt(1 + z * z)
        return vector + self.axes @ (self.strengths * (root - 1)), np.log(1 + self.strengths * z / root).sum()

    def undo(self, skewed: Array) -> Array:
        """Return the vector that ``apply`` turns into ``skewed``."""
        k = self.strengths
        shifted = self.inverse @ (skewed - self.mode) + k
        return self.mode + self.axes @ ((shifted - k * np.sqrt(shifted**2 + 1 - k * k)) / (1 - k * k))


def measure_skew(
    height: Callable[[Array], float], mode: State, metric: Metric, size: int, mapper: Mapper = map
) -> tuple[Skew, Array]:
    """Fit the map to the first ``size`` coordinates; return it, and how far it moves the posterior's centre."""
    covariance = metric.head @ metric.head[:size].T
    axes = aligned_root(covariance[:size])  # the skew arises in the coordinates themselves
    directions = np.zeros((size, len(mode.position)))
    directions[:, : len(covariance)] = (covariance @ np.linalg.inv(axes).T).T  # the others follow by regression
    moves = _PROBE * np.stack([directions, -directions])
    heights = np.reshape(list(mapper(height, mode.position + np.concatenate(moves))), (2, size))
    with np.errstate(all="ignore"):
        right, left = (mode.log_density + moves @ mode.gradient - heights) ** -0.5
        strengths = (right - left) / (right + left) * _PROBE / (np.sqrt(1 + _PROBE**2) - 1)
    strengths = np.nan_to_num(strengths).clip(-_STRONGEST, _STRONGEST)
    return Skew(mode.position[:size], axes, strengths), _MEAN_SHIFT * strengths @ directions
