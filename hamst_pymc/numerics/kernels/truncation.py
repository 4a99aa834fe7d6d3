"""Normal distributions with a bound: their tail, and a smooth map from free normals to bounded ones."""

import math

import numpy as np

from hamst_pymc.numerics.kernels.compiled import kernel
from hamst_pymc.numerics.kernels.dense import LOG_TWO_PI
from hamst_pymc.runtime.types import Array

_FARTHEST = 7.0  # of a free normal that is recovered from a value at or beyond its bound


@kernel
def log_cdf(z: float) -> float:
    """Return the log of the standard normal distribution function."""
    if z > 0.0:
        return np.log1p(-math.erfc(z / np.sqrt(2.0)) / 2)
    if z > -30.0:
        return np.log(math.erfc(-z / np.sqrt(2.0)) / 2)
    square = 1 / z**2
    return -(z * z + LOG_TWO_PI) / 2 - np.log(-z) + np.log1p(square * (-1 + square * (3 - 15 * square)))


@kernel
def hazard(z: float) -> float:
    """Return the slope of ``log_cdf``."""
    return np.exp(-(z * z + LOG_TWO_PI) / 2 - log_cdf(z))


@kernel
def _quantile(log_p: float) -> float:
    """Undo ``log_cdf`` by Newton's method, which its concavity makes safe in the lower half."""
    upper = log_p > -np.log(2.0)
    target = np.log(max(-np.expm1(log_p), 1e-300)) if upper else log_p
    z = -np.sqrt(-2 * target)
    for _ in range(50):
        step = (log_cdf(z) - target) / hazard(z)
        z -= step
        if not abs(step) > 1e-9:
            break
    return -z if upper else z


@kernel
def bounded_solve(band: Array, bounds: Array, sides: Array, normals: Array) -> tuple[Array, float]:
    """Return values within ``bounds``, and the log Jacobian in ``normals`` but for a constant.

    A side of 1 keeps a value below its bound, -1 above it, and 0 leaves it free.
    Without bounds, this solves U values = normals for the upper-triangular ``band``. From the last entry back,
    each bounded one takes the quantile of its normal within its conditional law within the bound.
    """
    width, size = band.shape
    values = np.empty(size)
    log_jacobian = 0.0
    for i in range(size - 1, -1, -1):
        later = 0.0
        white = normals[i]
        for k in range(1, min(width, size - i)):
            later += band[width - 1 - k, i + k] * values[i + k]
        if sides[i]:
            inside = log_cdf(sides[i] * (band[-1, i] * bounds[i] + later))
            white = sides[i] * _quantile(log_cdf(sides[i] * normals[i]) + inside)
            log_jacobian += inside + (white**2 - normals[i] ** 2) / 2
        values[i] = (white - later) / band[-1, i]
    return values, log_jacobian


@kernel
def pull_bounded(
    band: Array, bounds: Array, sides: Array, normals: Array, values: Array, d_values: Array
) -> tuple[Array, Array]:
    """Return the gradient in ``normals`` and ``bounds``, of the log Jacobian plus what has ``d_values``."""
    width, size = band.shape
    d_normals = np.empty(size)
    d_bounds = np.zeros(size)
    d_values = d_values.copy()
    for i in range(size):
        d_normals[i] = d_white = d_values[i] / band[-1, i]
        d_later = -d_white
        if sides[i]:
            later = 0.0
            side = sides[i]
            for k in range(1, min(width, size - i)):
                later += band[width - 1 - k, i + k] * values[i + k]
            white = band[-1, i] * values[i] + later
            slope = side * hazard(side * (band[-1, i] * bounds[i] + later))
            d_log_p = side * (d_white + white) / max(hazard(side * white), 1e-300)
            d_normals[i] = d_log_p * side * hazard(side * normals[i]) - normals[i]
            d_bounds[i] = (d_log_p + 1) * slope * band[-1, i]
            d_later += (d_log_p + 1) * slope
        for k in range(1, min(width, size - i)):
            d_values[i + k] += band[width - 1 - k, i + k] * d_later
    return d_normals, d_bounds


@kernel
def free_normals(whites: Array, tops: Array, sides: Array) -> Array:
    """Return the normals that give ``whites`` within the bounds ``tops``, both in conditional sds."""
    normals = whites.copy()
    for i in range(len(whites)):
        if sides[i]:
            log_p = log_cdf(sides[i] * whites[i]) - log_cdf(sides[i] * tops[i])
            normals[i] = sides[i] * min(_quantile(log_p), _FARTHEST) if log_p < 0.0 else 0.0
    return normals
