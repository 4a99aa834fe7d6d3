"""A linear whitening of the posterior: dense for the leading coordinates and diagonal for the rest."""

from typing import NamedTuple

import numpy as np

from hamst_pymc.numerics.compiled import Array

_PRIOR_DRAWS = 20.0  # how many draws the old metric counts for in an update


class Metric(NamedTuple):
    """A Gaussian near the posterior: a square root of its covariance, and its centre."""

    head: Array  # (leading, leading)
    tail: Array  # (rest,)
    centre: Array | float = 0.0

    def whiten(self, position: Array) -> Array:
        """Return the whitened displacement of ``position`` from the centre."""
        offset, size = position - self.centre, len(self.head)
        return np.concatenate([np.linalg.solve(self.head, offset[:size]), offset[size:] / self.tail])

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


def from_curvature(head: Array, tail: Array, widest: float) -> Metric:
    """Whiten by minus the Hessian, letting no standard deviation exceed ``widest``."""
    floor = widest**-2
    return Metric(matrix_power(head, -0.5, floor), np.maximum(tail, floor) ** -0.5)


def refine(metric: Metric, positions: Array, gradients: Array) -> Metric:
    """Update from draws and their gradients, both (draw, coordinate).

    The geometric mean of the draws' covariance and the gradients' inverse covariance minimises the
    Fisher divergence from a standard normal, as in nutpie, and needs far fewer draws than either.
    """
    size = len(metric.head)
    middle, slope = positions.mean(axis=0), gradients.mean(axis=0)
    positions, gradients = positions - middle, gradients - slope
    white, pulls = np.linalg.solve(metric.head, positions[:, :size].T), (gradients[:, :size] @ metric.head).T
    prior = max(_PRIOR_DRAWS, size / 2) * np.eye(size)
    spread, stiffness = white @ white.T + prior, pulls @ pulls.T + prior
    root, inverse_root = matrix_power(stiffness, 0.5), matrix_power(stiffness, -0.5)
    covariance = inverse_root @ matrix_power(root @ spread @ root, 0.5) @ inverse_root
    tail_spread = ((positions[:, size:] / metric.tail) ** 2).sum(axis=0) + _PRIOR_DRAWS
    tail_stiffness = ((gradients[:, size:] * metric.tail) ** 2).sum(axis=0) + _PRIOR_DRAWS
    metric = Metric(metric.head @ matrix_power(covariance, 0.5), metric.tail * (tail_spread / tail_stiffness) ** 0.25)
    # A Newton step from the draws' mean removes its Monte Carlo error, wholly so for a Gaussian.
    return metric._replace(centre=middle + metric.push(metric.pull(slope)))
