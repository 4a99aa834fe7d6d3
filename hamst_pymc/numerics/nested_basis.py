"""Modes for a field over very many sites, in memory that grows almost linearly with them.

Each small group of neighbours keeps its roughest eigenvectors as modes, and hands its smoothest ones on to a group of
twice the size. The modes are orthonormal, sum to zero, and are nearly uncorrelated.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from hamst_pymc.numerics.autodiff.functions import linear_map
from hamst_pymc.numerics.autodiff.traced import Traced
from hamst_pymc.numerics.blocks import compact_groups
from hamst_pymc.runtime.types import Array, Tensor

_HANDED_ON = 24
_CHUNK = 256  # sites whose correlations with a group are held at once


class SparseBasis:
    """A sparse matrix (site, mode) that multiplies plain and traced arrays from either side, and PyTensor tensors."""

    __array_ufunc__ = None  # so that NumPy leaves `array @ basis` to this class

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix = matrix
        self.shape = matrix.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __matmul__(self, modes: Tensor) -> Tensor:
        if isinstance(modes, np.ndarray):
            return self.matrix @ modes
        if isinstance(modes, Traced):
            return linear_map(self.matrix.dot, self.matrix.T.dot, (len(self), *modes.shape[1:]), modes)
        totals = (modes[self.matrix.indices].T * self.matrix.data).T.cumsum(axis=0)[self.matrix.indptr[1:] - 1]
        return totals[1:].inc(-totals[:-1])

    def __rmatmul__(self, values: Tensor) -> Tensor:
        if isinstance(values, Traced):
            return linear_map(self.__rmatmul__, lambda d: (self @ d.T).T, (*values.shape[:-1], self.shape[1]), values)
        return (values.reshape(-1, len(self)) @ self.matrix).reshape(*values.shape[:-1], self.shape[1])


def side_by_side(bases: list["Array | SparseBasis"]) -> "Array | SparseBasis":
    """Return the block-diagonal basis of several sets of sites."""
    if not any(isinstance(basis, SparseBasis) for basis in bases):
        return linalg.block_diag(*bases)
    matrices = [basis.matrix if isinstance(basis, SparseBasis) else basis for basis in bases]
    return SparseBasis(sparse.csr_array(sparse.block_diag(matrices)))


def with_constant(basis: "Array | SparseBasis") -> "Array | SparseBasis":
    """Put the constant of unit length before the modes of a ``basis`` (site, mode)."""
    constant = np.full((len(basis), 1), len(basis) ** -0.5)
    if isinstance(basis, SparseBasis):
        return SparseBasis(sparse.hstack([sparse.csr_array(constant), basis.matrix], format="csr"))
    return np.hstack([constant, basis])


def nested_modes(points: Array, correlation: Callable[[Array, Array], Array]) -> tuple[Array, SparseBasis]:
    """Return the variances (mode,), largest first, and the modes, given the ``correlation`` of two sets of sites."""
    emitted: list[tuple[Array, Array, Array]] = []

    def reduce(sites: Array, vectors: Array, covariance: Array, kept: int) -> tuple[Array, Array, Array]:
        """Emit all but the ``kept`` smoothest combinations of ``vectors``, the first of which is the constant."""
        constant = vectors.sum(axis=0) / np.sqrt(len(sites))
        contrasts = linalg.null_space(constant[None])
        variances, rotation = linalg.eigh(contrasts.T @ covariance @ contrasts)
        ordered = np.column_stack([constant, (contrasts @ rotation)[:, ::-1]])
        emitted.append((sites, vectors @ ordered[:, kept:], variances[::-1][kept - 1 :]))
        return sites, vectors @ ordered[:, :kept], ordered[:, :kept].T @ covariance @ ordered[:, :kept]

    def merged(groups: list[Array], kept: int) -> tuple[Array, Array, Array]:
        if len(groups) == 1:
            (sites,) = groups
            return reduce(sites, np.eye(len(sites)), correlation(sites, sites), kept)
        halves = groups[: len(groups) // 2], groups[len(groups) // 2 :]
        (left, one, within_one), (right, other, within_other) = (merged(half, _HANDED_ON) for half in halves)
        chunks = (slice(start, start + _CHUNK) for start in range(0, len(left), _CHUNK))
        between = sum(one[chunk].T @ (correlation(left[chunk], right) @ other) for chunk in chunks)
        covariance = np.block([[within_one, between], [np.transpose(between), within_other]])
        return reduce(np.append(left, right), linalg.block_diag(one, other), covariance, kept)

    merged(compact_groups(points, 2 * _HANDED_ON), 1)
    spectrum = np.concatenate([own[2] for own in emitted]).clip(0)
    blocks = []
    for sites, vectors, _ in emitted:
        starts = len(sites) * np.arange(vectors.shape[1] + 1)
        entries = vectors.T.ravel(), np.tile(sites, vectors.shape[1]), starts
        blocks.append(sparse.csc_array(entries, shape=(len(points), vectors.shape[1])))
    order = np.argsort(-spectrum, kind="stable")
    return spectrum[order], SparseBasis(sparse.hstack(blocks, format="csc")[:, order].tocsr())
