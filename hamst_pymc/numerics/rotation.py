"""A rotation that puts a few chosen directions first, and moves all others as little as it can."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from hamst_pymc.runtime.types import Array, Tensor


class Rotation(NamedTuple):
    """The product I - VᵀTV of Householder reflections, in the compact WY form. By default it does nothing."""

    vectors: Array = np.zeros((0, 0))  # V (direction, coordinate)
    mixed: Array = np.zeros((0, 0))  # TV

    @classmethod
    def onto(cls, directions: Array) -> "Rotation":
        """Turn the span of ``directions`` (direction, coordinate) into the first axes."""
        vectors, triangle, _ = lapack.dgeqrt(len(directions), directions.T)
        vectors = np.triu(vectors.T, 1) + np.eye(*directions.shape)
        return cls(vectors, np.triu(triangle) @ vectors)

    def apply(self, values: Tensor) -> Tensor:
        """Rotate ``values`` (..., coordinate)."""
        return values - values @ self.vectors.T @ self.mixed if len(self.vectors) else values

    def undo(self, values: Tensor) -> Tensor:
        """Rotate them back."""
        return values - values @ self.mixed.T @ self.vectors if len(self.vectors) else values
