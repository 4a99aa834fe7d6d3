"""A linear whitening of the posterior: dense for the leading coordinates and diagonal for the rest."""

from typing import NamedTuple

import numpy as np

from hamst_pymc.runtime.types import Array

_PRIOR_STATES = 50.0  # how many states the old metric counts for in an update
_WIDEST = 1.5  # posterior sd on the unconstrained scale
_FLATTEST = 0.1  # of the usual least curvature, along a ridge


class Metric(NamedTuple):
    """A Gaussian near the posterior: a square root of its covariance, and its centre."""

    head: Array  # (leading, leading)
    tail: Array  # (rest,)
    centre: Array | float = 0.0
    inverse: Array | None = None  # of the head, to whiten quickly

    @classmethod
    def of(cls, head: Array, tail: Array, centre: Array | float = 0.0) -> "Metric":
        """Return a metric that keeps its inverse."""
        return cls(head, tail, centre, np.linalg.inv(head))

    def whiten(self, position: Array) -> Array:
        """Return the whitened displacement of ``position`` from the centre."""
        offset = position - self.centre
        size = len(self.head)
        inverse = np.linalg.inv(self.head) if self.inverse is None else self.inverse
        return np.concatenate([inverse @ offset[:size], offset[size:] / self.tail])

    def push(self, white: Array) -> Array:
        """Turn a whitened displacement into a real one."""
        return np.concatenate([self.head @ white[: len(self.head)], self.tail * white[len(self.head) :]])

    def pull(self, gradient: Array) -> Array:
        """Turn a real gradient into a whitened one."""
        return np.concatenate([gradient[: len(self.head)] @ self.head, self.tail * gradient[len(self.head) :]])


def matrix_power(matrix: Array, exponent: float, floor: float = 1e-12) -> Array:
    """Raise a symmetric matrix to a power, with its eigenvalues made positive and at least ``floor``."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.maximum(np.abs(values), floor) ** exponent) @ vectors.T


def aligned_root(covariance: Array) -> Array:
    """Return the square root of a ``covariance`` whose axes stay closest to the coordinates."""
    sds = np.sqrt(np.diag(covariance))
    return sds[:, None] * matrix_power(covariance / np.outer(sds, sds), 0.5)


def from_curvature(head: Array, n_others: int, linear: Array | None = None) -> Metric:
    """Whiten by minus the Hessian, letting no sd be wider than the priors. So many other coordinates are left alone.

    The rest may follow the ``linear`` coordinates however far: a covariate that is constant in time trades off
    against the sites' levels along a straight ridge, which is many of their sds long.
    """
    floor = _WIDEST**-2
    head = (head + head.T) / 2
    if linear is None or not len(linear):
        return Metric.of(matrix_power(head, -0.5, floor), np.ones(n_others))
    rest = np.delete(np.arange(len(head)), linear)
    block = np.ix_(rest, rest)
    within = np.ix_(linear, linear)
    across = np.ix_(rest, linear)
    root = np.zeros_like(head)
    follows = -matrix_power(head[block], -1.0, _FLATTEST * floor) @ head[across]
    root[within] = matrix_power(head[within] + head[across].T @ follows, -0.5, _FLATTEST * floor)
    root[block] = matrix_power(head[block], -0.5, floor)
    root[across] = follows @ root[within]
    return Metric.of(root, np.ones(n_others))


class Moments(NamedTuple):
    """Sums over some states of their positions and their gradients, which are the first axis of each array."""

    n_states: int
    sums: Array  # (2, coordinate)
    products: Array  # (2, leading, leading)
    squares: Array  # (2, rest)

    @classmethod
    def of(cls, positions: Array, gradients: Array, n_leading: int) -> "Moments":
        """Sum ``positions`` and ``gradients``, both (state, coordinate)."""
        both = np.stack([positions, gradients])
        leading = both[..., :n_leading]
        return cls(len(positions), both.sum(axis=1), leading.mT @ leading, (both[..., n_leading:] ** 2).sum(axis=1))

    def plus(self, other: "Moments") -> "Moments":
        """Return the sums over both sets of states."""
        return Moments(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))  # type: ignore[operator]


def refine(metric: Metric, moments: Moments, n_global: int) -> Metric:
    """Update from some draws and their gradients.

    The geometric mean of the draws' covariance and the gradients' inverse covariance minimises the
    Fisher divergence from a standard normal, as in nutpie, and needs far fewer draws than either. Each coordinate's
    own scale needs fewer still, so it is corrected first, and is shrunk less. The first ``n_global`` are
    parameters, whose ridges the old metric knows less well than it knows the random effects.
    """
    size = len(metric.head)
    count = moments.n_states
    means = moments.sums / moments.n_states
    spread, stiffness = moments.products - count * means[:, :size, None] * means[:, None, :size]
    squares = np.maximum(moments.squares - count * means[:, size:] ** 2, 0.0) * metric.tail ** [[-2], [2]]
    tail = metric.tail * ((squares[0] + _PRIOR_STATES) / (squares[1] + _PRIOR_STATES)) ** 0.25
    head = aligned_root(metric.head @ metric.head.T)
    inverse = np.linalg.inv(head)
    spread = inverse @ spread @ inverse.T
    stiffness = head.T @ stiffness @ head
    scales = ((spread.diagonal() + _PRIOR_STATES / 3) / (stiffness.diagonal() + _PRIOR_STATES / 3)) ** 0.25
    prior = np.diag(np.where(np.arange(size) < n_global, 2 * _PRIOR_STATES, 2.0 * size))
    both = np.outer(scales, scales)
    spread = spread / both + prior
    stiffness = stiffness * both + prior
    root = matrix_power(stiffness, 0.5)
    inverse_root = np.linalg.inv(root)
    covariance = inverse_root @ matrix_power(root @ spread @ root, 0.5) @ inverse_root
    metric = Metric.of((head * scales) @ np.linalg.cholesky(covariance), tail)
    # A Newton step from the draws' mean removes its Monte Carlo error, wholly so for a Gaussian.
    return metric._replace(centre=means[0] + metric.push(metric.pull(means[1])))
