"""Preconditioned conjugate gradients for many systems at once, so that each product is one of matrices."""

from collections.abc import Callable

import numpy as np

from hamst_pymc.runtime.interrupts import checkpoint
from hamst_pymc.runtime.types import Array

type Operator = Callable[[Array], Array]

_MAX_ITERATIONS = 300
_TOLERANCE = 1e-5  # the mean square of a whitened residual


def conjugate_gradients(times: Operator, preconditioned: Operator, right: Array) -> tuple[Array, bool]:
    """Solve for each column of ``right`` (entry, system), and say whether all converged.

    Each column may have its own matrix. The tolerance suits a Gaussian's precision, so errors are in its sds.
    """
    solution = np.zeros(right.shape)
    residual = right.copy()
    direction = preconditioned(residual)
    lengths = np.vecdot(residual.T, direction.T)
    for _ in range(_MAX_ITERATIONS):
        if lengths.max() <= _TOLERANCE * len(right):
            return solution, True
        checkpoint()
        product = times(direction)
        steps = lengths / (np.vecdot(direction.T, product.T) + 1e-300)
        solution += steps * direction
        residual -= steps * product
        whitened = preconditioned(residual)
        earlier = lengths
        lengths = np.vecdot(residual.T, whitened.T)
        direction = whitened + lengths / (earlier + 1e-300) * direction
    return solution, False
