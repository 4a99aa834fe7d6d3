"""What a limit, a count or a noisy reading says about one Gaussian value, which is measured from the cell's anchor.

The evidence on a cell is five numbers: its kind; any count; its size, which is an exposure or an error's sd; the
count's overdispersion g; and the factor that turns the value into z, which is a log rate or log odds for a count.

With w = size exp(z), a count's probabilities follow p(k + 1) / p(k) = (1 + g k) w / ((k + 1) (1 + max(g, 0) w)).
That is Panjer's class: it is Poisson if g is zero, negative binomial if g is positive, and binomial if g is -1 / size.
"""

import math

import numpy as np

from hamst_pymc.numerics.kernels.compiled import kernel
from hamst_pymc.numerics.kernels.dense import LOG_TWO_PI
from hamst_pymc.numerics.kernels.truncation import hazard, log_cdf
from hamst_pymc.runtime.types import Array

BELOW = 1.0
ABOVE = -1.0
COUNT = 2.0
AT_MOST = 3.0  # the count is no larger than that given
READING = 4.0  # the anchor is the value plus a normal error
EVIDENCE_SIZE = 5
_LEAST_SHARE = 1e-9  # of a cell's variance that its evidence takes, or leaves
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(11)
_WEIGHTS = _WEIGHTS * np.exp(_NODES**2 / 2) / np.sqrt(2 * np.pi)


@kernel
def _log_ways(count: float, g: float) -> float:
    """Return the part of a count's log probability that does not depend on w."""
    ways = -math.lgamma(count + 1)
    if g > 0.0:
        ways += math.lgamma(count + 1 / g) - math.lgamma(1 / g) + count * np.log(g)
    elif g < 0.0:
        ways += math.lgamma(1 - 1 / g) - math.lgamma(1 - 1 / g - count) + count * np.log(-g)
    return ways


@kernel
def _log_kernel(count: float, g: float, log_w: float) -> tuple[float, float, float]:
    """Return the rest of its log probability, that term's slope in log w, and minus its curvature."""
    if g == 0.0:
        mean = np.exp(log_w)
        return count * log_w - mean, count - mean, mean
    total = 1 / abs(g) + (count if g > 0.0 else 0.0)
    odds = log_w + np.log(abs(g))
    small = np.exp(-abs(odds))
    share = (1.0 if odds > 0 else small) / (1 + small)
    softplus = max(odds, 0.0) + np.log1p(small)
    return count * log_w - total * softplus, count - total * share, total * small / (1 + small) ** 2


@kernel
def _log_chance(kind: float, count: float, g: float, log_w: float) -> tuple[float, float, float]:
    """Return `_log_kernel`; or for a censored count the same of its whole probability, which sums the possible ones."""
    if kind == COUNT:
        return _log_kernel(count, g, log_w)
    peak = -np.inf
    ways = mass = slopes = curvatures = 0.0
    for k in range(int(count) + 1):
        if k:
            ways += np.log((1 + g * (k - 1)) / k)
        height, slope, curvature = _log_kernel(float(k), g, log_w)
        height += ways
        kept = np.exp(min(peak - height, 0.0))
        weight = np.exp(min(height - peak, 0.0))
        peak = max(peak, height)
        mass = kept * mass + weight
        slopes = kept * slopes + weight * slope
        curvatures = kept * curvatures + weight * (curvature - slope * slope)
    return peak + np.log(mass), slopes / mass, max(curvatures / mass + (slopes / mass) ** 2, 0.0)


@kernel
def weigh(evidence: Array, mean: float, sd: float) -> tuple[float, float, float]:
    """Return the evidence's log probability, how many sds it moves the mean, and the share of variance that it takes.

    A count is integrated by Gauss-Hermite quadrature around the mode.
    """
    kind, count, size, g, factor = evidence[0], evidence[1], evidence[2], evidence[3], evidence[4]
    if kind <= BELOW:
        room = -kind * mean / sd
        slope = hazard(room)
        return log_cdf(room), -kind * slope, slope * (room + slope)
    if kind == READING:
        variance = sd * sd + (size / factor) ** 2
        return -(mean * mean / variance + np.log(variance) + LOG_TWO_PI) / 2, -mean * sd / variance, sd * sd / variance
    mean = factor * mean + np.log(size)
    sd = factor * sd
    white = 0.0
    precision = 1.0
    for _ in range(100):
        _, slope, curvature = _log_chance(kind, count, g, mean + sd * white)
        precision = 1 + sd * sd * curvature
        step = (sd * slope - white) / precision
        white += min(max(step, -1.5 / sd), 1.5 / sd)
        if not abs(step) * np.sqrt(precision) > 0.02:
            break
    peak = _log_chance(kind, count, g, mean + sd * white)[0] - white**2 / 2
    width = precision**-0.5
    mass = first = second = 0.0
    for k in range(len(_NODES)):
        node = white + width * _NODES[k]
        weight = _WEIGHTS[k] * np.exp(_log_chance(kind, count, g, mean + sd * node)[0] - node**2 / 2 - peak)
        mass = mass + weight
        first = first + weight * node
        second = second + weight * node * node
    log_chance = peak + np.log(mass * width) + (_log_ways(count, g) if kind == COUNT else 0.0)
    return log_chance, first / mass, 1 - second / mass + (first / mass) ** 2


@kernel
def log_chances(evidence: Array, means: Array, sds: Array) -> Array:
    """Return `weigh`'s log probability (draw, cell), for ``evidence`` (draw, cell, entry) and moments."""
    found = np.empty(means.shape)
    for draw in range(len(means)):
        for cell in range(means.shape[1]):
            found[draw, cell] = weigh(evidence[draw, cell], means[draw, cell], sds[draw, cell])[0]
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
