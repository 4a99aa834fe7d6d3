"""Guesses at the holes in one covariate, as random draws, so that predictions can carry their uncertainty.

A number is modelled within each group of nearby sites as a Gaussian field, whose principal components are
autoregressions. A hole is thus drawn given the other sites at its time, and given its own site before and after. The
field's *scores* are the numbers, their roots or their normal scores, whichever let the sites predict each other best.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack, solve_toeplitz
from scipy.special import ndtri

from hamst_pymc.numerics.blocks import compact_groups, nearest
from hamst_pymc.numerics.geometry import distances
from hamst_pymc.numerics.kernels.lagged import PrecisionRows
from hamst_pymc.runtime.types import Array

type Guess = Callable[[np.random.Generator], Array]  # draws a complete array (time, site)

_GROUP = 40  # sites that share one covariance matrix
_FEWEST_VALUES = 8  # from which a site's own mean and correlations are learned
_EM_STEPS = 8
_TIMES_A_LAG = 40
_MOST_LAGS = 9
_NEIGHBOURS = 5
_LONGEST_MEMORY = 0.995


def _shrunk(correlation: Array, apart: Array, n_times: int) -> Array:
    """Shrink a ``correlation`` (site, site) toward the likeliest of some that fall exponentially with distance."""
    identity = np.eye(len(apart))
    typical = max(apart.mean(), 1e-12)
    targets = [
        (1 - nugget) * np.exp(-apart / (length * typical)) + nugget * identity
        for length in (0.3, 1, 3, 10, 30, 300)
        for nugget in (0.001, 0.01, 0.03, 0.1, 0.3, 0.6, 1)
    ]
    target = min(targets, key=lambda own: np.linalg.slogdet(own)[1] + np.trace(np.linalg.solve(own, correlation)))
    weight = 2 * len(apart) / (2 * len(apart) + n_times)
    return weight * target + (1 - weight) * correlation


def _yule_walker(series: Array) -> tuple[Array, Array]:
    """Fit an autoregression to each of ``series`` (time, mode); return its weights (lag, mode) and errors' share."""
    n_lags = int(np.clip(len(series) // _TIMES_A_LAG, 1, _MOST_LAGS))
    products = np.array([(series[lag:] * series[: len(series) - lag]).sum(axis=0) for lag in range(n_lags + 1)])
    correlations = _LONGEST_MEMORY * products[1:] / np.maximum(products[0], 1e-12)
    weights = np.transpose([_best_order(own, len(series)) for own in correlations.T])
    return weights, 1 - (weights * correlations).sum(axis=0)


def _best_order(correlations: Array, n_times: int) -> Array:
    """Return the weights (lag,) for these ``correlations`` (lag,), with zeros beyond the order that BIC prefers."""
    candidates = np.zeros((len(correlations), len(correlations)))
    orders = np.arange(1, len(correlations) + 1)
    for weights, order in zip(candidates, orders, strict=True):
        weights[:order] = solve_toeplitz(np.append(1.0, correlations[: order - 1]), correlations[:order])
    return candidates[np.argmin(n_times * np.log(1 - candidates @ correlations) + orders * np.log(n_times))]


def _conditional(complete: Array, holes: Array, apart: Array) -> Guess:
    """Fit the field to ``complete`` scores (time, site), and return its law in the ``holes`` given the other cells."""
    means = complete.mean(axis=0)
    sds = np.maximum(complete.std(axis=0), 1e-6 * complete.std() + 1e-300)
    standard = (complete - means) / sds
    variances, modes = np.linalg.eigh(_shrunk(standard.T @ standard / len(standard), apart, len(standard)))
    series = standard @ modes
    weights, kept = _yule_walker(series)
    lags = np.array([np.eye(len(modes)), *(-(modes * own) @ modes.T for own in weights)])
    rows = PrecisionRows(lags, modes / (variances * kept) @ modes.T, modes / variances @ modes.T, holes)
    factor = rows.factor()
    centre = lapack.dpbtrs(factor, -rows.apply(np.where(holes, 0.0, standard)))[0]
    return _BandedGaussian(standard, holes, centre, factor, means, sds)


class _BandedGaussian:
    """A `Guess` whose holes have this ``centre``, and a precision with this banded Cholesky ``factor``."""

    def __init__(self, standard: Array, holes: Array, centre: Array, factor: Array, means: Array, sds: Array) -> None:
        self.standard = standard
        self.holes = holes
        self.centre = centre
        self.factor = factor
        self.means = means
        self.sds = sds

    def __call__(self, rng: np.random.Generator) -> Array:
        drawn = self.standard.copy()
        drawn[self.holes] = self.centre + lapack.dtbtrs(self.factor, rng.standard_normal(len(self.centre)))[0]
        return self.means + self.sds * drawn


def _additive_fit(scores: Array) -> Array:
    """Predict each of ``scores`` (time, site) by its site's mean, plus the other sites' mean departure at its time."""
    seen = np.isfinite(scores)
    levels = np.nansum(scores, axis=0) / np.maximum(seen.sum(axis=0), 1)
    departures = np.nan_to_num(scores - levels)
    others = departures.sum(axis=1, keepdims=True) - departures
    return levels + others / np.maximum(seen.sum(axis=1, keepdims=True) - seen, 1)


def _fitted_field(scores: Array, points: Array) -> Guess:
    """Fit the field to ``scores`` (time, site) with holes, by the stochastic EM algorithm. Deterministic."""
    holes = np.isnan(scores)
    rng = np.random.default_rng(0)
    apart = distances(points)
    fitted = _additive_fit(scores)
    first = np.where(holes, fitted + rng.choice((scores - fitted)[~holes], scores.shape), scores)
    guess = _conditional(first, holes, apart)
    for _ in range(_EM_STEPS):
        guess = _conditional(guess(rng), holes, apart)
    return guess


def _inverse_distance(points: Array, places: Array, skip: int = 0) -> tuple[Array, Array]:
    """Return the nearest ``points`` (place, neighbour) of each of ``places`` after ``skip``, and their weights."""
    near = nearest(points, places, min(_NEIGHBOURS + skip, len(points)))[:, min(skip, len(points) - 1) :]
    weights = 1 / np.maximum(((points[near] - places[:, None]) ** 2).sum(axis=-1), 1e-12)
    return near, weights / weights.sum(axis=1, keepdims=True)


class _Numbers:
    """A `Guess` at some ``rows`` of a number.

    A site with hardly any values takes its neighbours' mean, plus the errors that this makes at a random other site.
    """

    def __init__(self, values: Array, points: Array, rows: Array) -> None:
        seen = np.isfinite(values)
        self.levels, ranks, counts = np.unique(values[seen], return_inverse=True, return_counts=True)
        normal_scores = ndtri((counts.cumsum() - counts / 2) / counts.sum())
        scales = [normal_scores, self.levels, np.sqrt(self.levels - self.levels[0])]
        scores = np.full(values.shape, np.nan)

        def error_on(scale: Array) -> float:
            scores[seen] = scale[ranks]
            return np.abs(np.interp(_additive_fit(scores)[seen], scale, self.levels) - values[seen]).sum()

        self.level_scores = min(scales, key=error_on)
        scores[seen] = self.level_scores[ranks]
        self.values = values[rows]
        self.scores = scores[rows]
        self.rows = rows
        is_known = seen.sum(axis=0) >= min(_FEWEST_VALUES, seen.sum(axis=0).max())
        self.known = np.flatnonzero(is_known)
        self.absent = np.flatnonzero(~is_known & ~seen[rows].all(axis=0))
        groups = [self.known[group] for group in compact_groups(points[self.known], _GROUP)]
        self.fields = [
            (own, _fitted_field(scores[:, own], points[own])) for own in groups if not seen[rows][:, own].all()
        ]
        self.from_others = _inverse_distance(points[self.known], points[self.absent])
        self.left_out = _inverse_distance(points[self.known], points[self.known], 1)

    def __call__(self, rng: np.random.Generator) -> Array:
        scores = self.scores.copy()
        for sites, field in self.fields:
            scores[:, sites] = field(rng)[self.rows]
        if len(self.absent):
            known = scores[:, self.known]
            donors = rng.integers(len(self.known), size=len(self.absent))
            errors = known - (known[:, self.left_out[0]] * self.left_out[1]).sum(axis=-1)
            scores[:, self.absent] = (known[:, self.from_others[0]] * self.from_others[1]).sum(axis=-1) + errors[
                :, donors
            ]
        drawn = self.values.copy()
        holes = np.isnan(self.values)
        drawn[holes] = np.interp(scores[holes], self.level_scores, self.levels)
        return drawn


class _Levels:
    """A `Guess` at some ``rows`` of a category: a level at random, as often as its site has it, or else the network."""

    def __init__(self, codes: Array, rows: Array) -> None:
        self.codes = codes[rows]
        self.levels = np.unique(codes[np.isfinite(codes)])
        counts = (codes[..., None] == self.levels).sum(axis=0)
        weights = (counts + counts.sum(axis=0) / counts.sum()).cumsum(axis=1)
        self.thresholds = (weights / weights[:, -1:])[np.nonzero(np.isnan(self.codes))[1], :-1]

    def __call__(self, rng: np.random.Generator) -> Array:
        drawn = self.codes.copy()
        drawn[np.isnan(drawn)] = self.levels[(rng.random((len(self.thresholds), 1)) > self.thresholds).sum(axis=1)]
        return drawn


class _Repeated:
    """A `Guess` at a covariate that is the same at all times, or at all sites."""

    def __init__(self, guess: Guess, shape: tuple[int, int]) -> None:
        self.guess = guess
        self.shape = shape

    def __call__(self, rng: np.random.Generator) -> Array:
        return np.broadcast_to(self.guess(rng), self.shape)


def guess_at(values: Array, points: Array, is_category: bool, rows: Array) -> Guess:
    """Return a guess at some ``rows`` of a covariate's ``values`` (time, site), for sites at ``points``."""
    shape = (len(rows), len(points))
    by_site = np.fmax.reduce(values, 0)
    by_time = np.fmax.reduce(values, 1)
    if np.array_equal(np.fmin.reduce(values, 0), by_site, equal_nan=True):
        values = by_site[None]
        rows = np.zeros(1, dtype=int)
    elif np.array_equal(np.fmin.reduce(values, 1), by_time, equal_nan=True):
        values = by_time[:, None]
        points = points[:1]
    return _Repeated(_Levels(values, rows) if is_category else _Numbers(values, points, rows), shape)
