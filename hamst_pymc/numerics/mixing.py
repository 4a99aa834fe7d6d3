"""Correlations between variables, in a form that no order of the variables and no sign of one is special in."""

import numpy as np

from hamst_pymc.runtime.types import ArrayModule, Tensor

_SQUARINGS = 6


def mixing_matrix(links: Tensor, count: int, xp: ArrayModule = np) -> Tensor:
    """Return a matrix A (variable, variable) whose rows have unit length, so that A Aᵀ is a correlation matrix.

    ``links`` (pair,) fill a symmetric matrix S off its diagonal, and A is exp(S / 2) with its rows rescaled. The
    exponential is taken by repeated squaring. Two variables have the correlation tanh of their link, very nearly.
    """
    first, second = np.triu_indices(count, 1)
    entries = np.zeros((count, count), dtype=int)
    entries[first, second] = entries[second, first] = 1 + np.arange(len(first))
    root = np.eye(count) + xp.concatenate([np.zeros(1), links])[entries] / 2 ** (_SQUARINGS + 1)
    for _ in range(_SQUARINGS):
        root = xp.dot(root, root)
    return root / xp.sqrt((root**2).sum(axis=1, keepdims=True))
