"""The ridge vector autoregression: each site's anomaly is regressed on the whole last row.

Its coefficients are shrunk toward the pooled AR(1), and the covariance of its leave-one-out errors toward its
diagonal. Both strengths are chosen on the last quarter of the training times.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, special

from hamst_pymc.numerics.kernels.dense import LOG_TWO_PI
from hamst_pymc.runtime.interrupts import checkpoint
from hamst_pymc.runtime.types import Array

_PENALTIES = np.geomspace(1e-3, 1e2, 16)  # over the sum of squares of one site
_SHRINKAGES = (0.01, 0.03, 0.1, 0.2, 0.4, 0.7, 1.0)
_FILL_SHRINKAGE = 0.1
_PRIOR_COUNT = 3
_FEWEST_TO_CHOOSE = 12  # training times


def _shrunk_covariance(errors: Array, shrinkage: float) -> Array:
    """Return a positive definite covariance (site, site) of ``errors`` (time, site; NaN where unseen)."""
    counts = np.isfinite(errors).sum(axis=0)
    products = np.nan_to_num(errors).T @ np.nan_to_num(errors)
    squares = np.diag(products)
    pooled = max(squares.sum() / max(counts.sum(), 1), 1e-300)
    factors = np.sqrt((squares + _PRIOR_COUNT * pooled) / (counts + _PRIOR_COUNT))
    covariance = (1 - shrinkage) * products / np.sqrt(np.outer(squares, squares)).clip(1e-300)
    np.fill_diagonal(covariance, 1.0)
    return covariance * np.outer(factors, factors)


def _filled(anomalies: Array, covariance: Array, rho: float) -> Array:
    """Fill each gap from its site's last value and from the other sites' surprises at that time."""
    filled = anomalies.copy()
    expected = np.zeros(anomalies.shape[1])
    for row in filled:
        unseen = np.isnan(row)
        if unseen.any():
            weights = np.linalg.solve(covariance[np.ix_(~unseen, ~unseen)], (row - expected)[~unseen])
            row[unseen] = expected[unseen] + covariance[np.ix_(unseen, ~unseen)] @ weights
        expected = rho * row
    return filled


def _regressions(filled: Array, anomalies: Array, rho: float, penalties: Array) -> Iterator[tuple[Array, Array]]:
    """Yield, for each penalty, the matrix (site, site) that forecasts a row, and its leave-one-out errors."""
    before = filled[:-1]
    target = filled[1:] - rho * filled[:-1]
    left, singular, right = np.linalg.svd(before, full_matrices=False)
    for penalty in penalties * (before**2).sum() / before.shape[1]:
        gains = singular / (singular**2 + penalty)
        change = right.T * gains @ (left.T @ target)
        errors = (target - before @ change) / (1 - left**2 @ (gains * singular))[:, None]
        yield rho * np.eye(len(change)) + change, np.where(np.isnan(anomalies[1:]), np.nan, errors)


def _log_densities(errors: Array, covariance: Array) -> Array:
    """Return the joint log density (time,) of each row's finite ``errors``."""
    patterns, pattern_of_row = np.unique(np.isfinite(errors), axis=0, return_inverse=True)
    densities = np.zeros(len(errors))
    for index, seen in enumerate(patterns):
        checkpoint()
        if seen.any():
            rows = pattern_of_row == index
            factor = linalg.cholesky(covariance[np.ix_(seen, seen)], lower=True)
            white = linalg.solve_triangular(factor, errors[np.ix_(rows, seen)].T, lower=True)
            densities[rows] = -(white**2 + LOG_TWO_PI).sum(axis=0) / 2 - np.log(np.diag(factor)).sum()
    return densities


def _log_chance(errors: Array, bounds: Array, sides: Array, covariance: Array) -> float:
    """Return the log chance that a row's errors lie beyond their finite ``bounds``, given its finite ``errors``."""
    seen = np.isfinite(errors)
    low = np.isfinite(bounds)
    weights = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, low)])
    room = bounds[low] - errors[seen] @ weights
    spread = covariance[np.ix_(low, low)] - covariance[np.ix_(low, seen)] @ weights
    total = 0.0
    room = room * sides[low]
    spread = spread * np.outer(sides[low], sides[low])
    for i in range(len(room)):  # each bound leaves a Gaussian with the right two moments, as in the model's filter
        z = room[i] / np.sqrt(spread[i, i])
        links = spread[i] / np.sqrt(spread[i, i])
        slope = np.exp(-(z * z + LOG_TWO_PI) / 2 - special.log_ndtr(z))
        total = total + special.log_ndtr(z)
        room = room + slope * links
        spread = spread - slope * (z + slope) * np.outer(links, links)
    return total


def _strengths(filled: Array, anomalies: Array, rho: float) -> tuple[float, float]:
    """Choose the penalty by squared error, then the shrinkage by log score, on the last quarter of the rows."""
    cut = 3 * len(anomalies) // 4
    if len(anomalies) < _FEWEST_TO_CHOOSE:
        return _PENALTIES[-1], _SHRINKAGES[-2]
    tried = [
        (anomalies[cut:] - filled[cut - 1 : -1] @ matrix, own)
        for matrix, own in _regressions(filled[:cut], anomalies[:cut], rho, _PENALTIES)
    ]
    best = int(np.argmin([np.nansum(errors**2) for errors, _ in tried]))
    errors, own = tried[best]
    return _PENALTIES[best], max(_SHRINKAGES, key=lambda s: _log_densities(errors, _shrunk_covariance(own, s)).sum())


def ridge_laws(
    anomalies: Array,
    first: int,
    horizon: int,
    bounds: Array | None = None,
    sides: Array | None = None,
    scored: slice = slice(None),
) -> tuple[Array, Array, Array]:
    """Forecast the rows of ``anomalies`` (time, site; NaN where unseen) from ``first`` on, trained on those before.

    Returns joint log densities (horizon, time), and means and variances (horizon, time, site). Every step
    between rows counts alike, however long. A cell with a finite entry in ``bounds`` is scored as censored,
    on the side that ``sides`` gives, or else below. The results are those of the ``scored`` sites.
    """
    before = anomalies[: first - 1]
    after = anomalies[1:first]
    rho = float(np.nansum(before * after) / max(np.nansum(before**2 + 0 * after), 1e-300))
    filled = _filled(anomalies, _shrunk_covariance(after - rho * before, _FILL_SHRINKAGE), rho)
    penalty, shrinkage = _strengths(filled[:first], anomalies[:first], rho)
    ((matrix, errors),) = _regressions(filled[:first], anomalies[:first], rho, np.array([penalty]))
    noise = _shrunk_covariance(errors, shrinkage)
    test = anomalies[first:, scored]
    bounds, sides = (None if own is None else own[:, scored] for own in (bounds, sides))
    densities = np.full((horizon, len(test)), np.nan)
    means, variances = np.full((2, horizon, *test.shape), np.nan)
    expected = filled[first - 1 :]
    covariance = noise
    for ahead in range(min(horizon, len(test))):
        expected = expected[:-1] @ matrix
        covariance = matrix.T @ covariance @ matrix + noise if ahead else noise
        mean = expected[:, scored]
        spread = covariance[scored, scored]
        means[ahead, ahead:], variances[ahead, ahead:] = mean, np.diag(spread)
        tops = np.full(mean.shape, np.nan) if bounds is None else bounds[first + ahead :] - mean
        errors = np.where(np.isfinite(tops), np.nan, test[ahead:] - mean)
        densities[ahead, ahead:] = _log_densities(errors, spread)
        for row in np.flatnonzero(np.isfinite(tops).any(axis=1)):
            own = np.ones(len(spread)) if sides is None else sides[first + ahead + row]
            densities[ahead, ahead + row] += _log_chance(errors[row], tops[row], own, spread)
    return densities, means, variances
