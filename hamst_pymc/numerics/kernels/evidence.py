"""What a limit or a count says about one Gaussian value, which is measured from the cell's bound.

The evidence on a cell is four numbers: its kind, any count, that count's exposure or trials, and the factor that
turns the value into a log rate or log odds.
"""

import math

import numpy as np

from hamst_pymc.numerics.kernels.compiled import kernel
from hamst_pymc.numerics.kernels.truncation import hazard, log_cdf
from hamst_pymc.runtime.types import Array

BELOW = 1.0
ABOVE = -1.0
POISSON = 2.0
BINOMIAL = 3.0
_LEAST_SHARE = 1e-9  # of a cell's variance that its evidence takes, or leaves
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(11)
_WEIGHTS = _WEIGHTS * np.exp(_NODES**2 / 2) / np.sqrt(2 * np.pi)


@kernel
def _log_chance(kind: float, count: float, size: float, z: float) -> tuple[float, float, float]:
    """Return a count's log probability but for a constant, its slope in ``z``, and minus its curvature."""
    if kind == POISSON:
        mean = size * np.exp(z)
        return count * z - mean, count - mean, mean
    small = np.exp(-abs(z))
    share = (1.0 if z > 0 else small) / (1 + small)
    return count * z - size * (max(z, 0.0) + np.log1p(small)), count - size * share, size * small / (1 + small) ** 2


@kernel
def weigh(evidence: Array, mean: float, sd: float) -> tuple[float, float, float]:
    """Return the evidence's log probability, how many sds it moves the mean, and the share of variance that it takes.

    A count is integrated by Gauss-Hermite quadrature around the mode.
    """
    kind, count, size = evidence[0], evidence[1], evidence[2]
    if kind <= BELOW:
        room = -kind * mean / sd
        slope = hazard(room)
        return log_cdf(room), -kind * slope, slope * (room + slope)
    mean = evidence[3] * mean
    sd = evidence[3] * sd
    white = 0.0
    precision = 1.0
    for _ in range(100):
        _, slope, curvature = _log_chance(kind, count, size, mean + sd * white)
        precision = 1 + sd * sd * curvature
        step = (sd * slope - white) / precision
        white += min(max(step, -1.5 / sd), 1.5 / sd)
        if not abs(step) * np.sqrt(precision) > 0.02:
            break
    peak = _log_chance(kind, count, size, mean + sd * white)[0] - white**2 / 2
    width = precision**-0.5
    mass = first = second = 0.0
    for k in range(len(_NODES)):
        node = white + width * _NODES[k]
        weight = _WEIGHTS[k] * np.exp(_log_chance(kind, count, size, mean + sd * node)[0] - node**2 / 2 - peak)
        mass = mass + weight
        first = first + weight * node
        second = second + weight * node * node
    ways = count * np.log(size) if kind == POISSON else math.lgamma(size + 1) - math.lgamma(size - count + 1)
    log_chance = peak + np.log(mass * width) + ways - math.lgamma(count + 1)
    return log_chance, first / mass, 1 - second / mass + (first / mass) ** 2


@kernel
def log_chances(evidence: Array, means: Array, sds: Array) -> Array:
    """Return `weigh`'s log probability (draw, cell), for ``evidence`` (cell, 4) and moments (draw, cell)."""
    found = np.empty(means.shape)
    for draw in range(len(means)):
        for cell in range(len(evidence)):
            found[draw, cell] = weigh(evidence[cell], means[draw, cell], sds[draw, cell])[0]
    return found


@kernel
def pseudo_observations(mean: Array, covariance: Array, bounds: Array, evidence: Array) -> tuple[Array, Array]:
    """Return Gaussian readings and their variances (cell,) that act on these moments as the ``evidence`` does.

    The cells are matched one after another, as in assumed density filtering.
    """
    n_cells = len(mean)
    mean = mean.copy()
    covariance = covariance.copy()
    readings = np.empty(n_cells)
    variances = np.empty(n_cells)
    for cell in range(n_cells):
        variance = covariance[cell, cell]
        _, move, share = weigh(evidence[cell], mean[cell] - bounds[cell], np.sqrt(variance))
        share = min(max(share, _LEAST_SHARE), 1 - _LEAST_SHARE)
        readings[cell] = mean[cell] + move * np.sqrt(variance) / share
        variances[cell] = variance * (1 - share) / share
        for i in range(cell + 1, n_cells):
            slope = covariance[i, cell] / variance
            mean[i] += slope * move * np.sqrt(variance)
            for j in range(cell + 1, i + 1):
                covariance[i, j] -= share * slope * covariance[j, cell]
    return readings, variances
