"""A censored regression with independent errors, which gives the centre and the scale of censored data.

Least squares on rough stand-ins would do while few values are censored. When most are, it finds a scale far too small,
and the priors, which are relative to that scale, then shrink every effect.
"""

import numpy as np
from scipy import optimize
from scipy.special import log_ndtr

from hamst_pymc.numerics.kernels.dense import LOG_TWO_PI
from hamst_pymc.runtime.types import Array

_COEFFICIENT_SD = 10.0  # in the errors' sds; it only keeps a season in which all is censored finite


def _mills_ratio(room: Array) -> Array:
    return np.exp(-(room**2 + LOG_TWO_PI) / 2 - log_ndtr(room))


def censored_moments(means: Array, sd: float, bounds: Array, sides: Array) -> tuple[Array, Array]:
    """Return the means and variances of normal values that lie below their bounds (``sides`` 1) or above (-1)."""
    room = sides * (bounds - means) / sd
    ratio = _mills_ratio(room)
    return means - sides * sd * ratio, sd**2 * (1 - ratio * (ratio + room)).clip(0, 1)


def fit_tobit(matrix: Array, sites: Array, reported: Array, sides: Array, level_sd: float) -> tuple[Array, float]:
    """Return the fitted means (cell,) and the errors' sd.

    ``reported`` (cell,) holds each value or bound. The mean is linear in ``matrix`` (cell, column), and has a level for
    each of the ``sites`` (cell,), whose prior has the positive sd ``level_sd`` in the errors' sds.
    """
    centre = reported.mean()
    unit = reported.std()
    n_columns = matrix.shape[1]
    standard = (reported - centre) / unit
    exact = sides == 0
    prior_sds = np.append(np.full(n_columns, _COEFFICIENT_SD * max(level_sd, 1.0)), np.full(sites.max() + 1, level_sd))
    # L-BFGS needs few steps if each weight is in about its own standard errors.
    steps = 1 / np.sqrt(np.append((matrix**2).sum(axis=0), np.bincount(sites)) + 1e-12)

    def means_and_precision(vector: Array) -> tuple[Array, float]:
        weights = vector[1:] * steps
        return matrix @ weights[:n_columns] + weights[n_columns:][sites], np.exp(vector[0])

    def cost(vector: Array) -> tuple[float, Array]:
        means, precision = means_and_precision(vector)
        errors = precision * standard - means
        shrunk = vector[1:] * steps / prior_sds
        total = np.where(exact, errors**2 / 2 - vector[0], -log_ndtr(sides * errors)).sum() + shrunk @ shrunk / 2
        slopes = np.where(exact, errors, -sides * _mills_ratio(sides * errors))
        by_weight = np.append(slopes @ matrix, np.bincount(sites, slopes))
        by_weight = (shrunk / prior_sds - by_weight) * steps
        return total, np.append(precision * slopes @ standard - exact.sum(), by_weight)

    bounds = [(-10, 10)] + [(None, None)] * len(steps)
    best = optimize.minimize(cost, np.zeros(1 + len(steps)), jac=True, method="L-BFGS-B", bounds=bounds).x
    means, precision = means_and_precision(best)
    return centre + unit * means / precision, float(unit / precision)
