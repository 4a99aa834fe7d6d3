"""The noises' covariances among any set of sites, as sums of terms, and the chain rule back.

This is the compiled twin of ``Equations.system``. It leaves Python almost nothing to do for a block of sites, so the
blocks can run on threads.
"""

from typing import NamedTuple

import numpy as np

from hamst_pymc.numerics.kernels.compiled import kernel, leaf
from hamst_pymc.runtime.types import Array

SHAPES = ("white", "gaussian", "field", "local")
_WHITE, _GAUSSIAN, _FIELD, _LOCAL = range(len(SHAPES))
_NEAREST = 1e-6  # pairs that are closer would add only rounding error to the gradient in their positions


class TermTable(NamedTuple):
    """The terms at all the sites."""

    matrices: Array  # (term,), which of the system's four each adds to
    shapes: Array  # (term,), among SHAPES
    sizes: Array  # (term,)
    reaches: Array  # (term,), the rate of a Gaussian correlation, or the range of any other
    scales: Array  # (term, site), which multiply rows and columns
    lengths: Array  # (site,), the factors on a local range
    between: Array  # (term, variable, variable), the factor on each pair of variables
    stretched: Array  # (geometry, site, axis), the points of a field's correlation
    powers: Array  # (geometry,), of the distance; zero for a Matérn correlation
    geometries: Array  # (term,), which of those each has
    plain: Array  # (site, axis), the points of the Gaussian correlations
    variables: Array  # (site,)
    places: Array  # (site,), equal for the series of one site, which share a white noise
    matern: Array  # its rate, and the coefficients of r and r² in front of exp(-r)


class TermSlopes(NamedTuple):
    """A gradient in a `TermTable`: in the logs of the first four, and in the last three themselves."""

    sizes: Array
    reaches: Array
    scales: Array
    lengths: Array
    between: Array
    stretched: Array
    powers: Array

    @classmethod
    def zeros(cls, table: TermTable) -> "TermSlopes":
        """Return slopes of zero, to which each set of sites adds its own."""
        return cls(*(np.zeros(getattr(table, name).shape) for name in cls._fields))


@leaf
def _squared_distance(points: Array, a: int, b: int) -> float:
    total = 0.0
    for axis in range(points.shape[1]):
        total += (points[a, axis] - points[b, axis]) ** 2
    return total


@leaf
def _correlation(table: TermTable, power: float, log_ratio: float) -> tuple[float, float, float]:
    """Return the correlation at exp(``log_ratio``) ranges, and its log's slopes in the log range and in the power."""
    if power > 0.0:
        exponent = np.exp(power * log_ratio)
        return np.exp(-exponent), power * exponent, -exponent * log_ratio
    r = table.matern[0] * np.exp(log_ratio)
    linear = table.matern[1]
    square = table.matern[2]
    polynomial = 1 + r * (linear + square * r)
    return polynomial * np.exp(-r), r - r * (linear + 2 * square * r) / polynomial, 0.0


@kernel
def covariances(table: TermTable, sites: Array) -> tuple[Array, Array]:
    """Return the four matrices (4, site, site) among ``sites``, and what `pull_covariances` needs."""
    n_terms = len(table.sizes)
    n_sites = len(sites)
    log_reaches = np.log(table.reaches)
    matrices = np.zeros((4, n_sites, n_sites))
    pair_terms = np.empty((n_sites * (n_sites + 1) // 2, n_terms, 3))
    log_distances = np.empty(len(table.powers))
    pair = 0
    for i in range(n_sites):
        for j in range(i + 1):
            a, b = sites[i], sites[j]
            for g in range(len(log_distances)):
                log_distances[g] = np.log(_squared_distance(table.stretched[g], a, b) + 1e-300) / 2
            for k in range(n_terms):
                shape = table.shapes[k]
                value = 1.0 * (table.places[a] == table.places[b])
                by_range = 0.0
                by_power = 0.0
                if shape == _GAUSSIAN:
                    by_range = -table.reaches[k] * _squared_distance(table.plain, a, b)
                    value = np.exp(by_range)
                elif shape != _WHITE and i != j:
                    log_range = log_reaches[k]
                    overlap = 1.0
                    if shape == _LOCAL:
                        mean_square = (table.lengths[a] ** 2 + table.lengths[b] ** 2) / 2
                        log_range += np.log(mean_square) / 2
                        overlap = (table.lengths[a] * table.lengths[b] / mean_square) ** (table.stretched.shape[2] / 2)
                    g = table.geometries[k]
                    value, by_range, by_power = _correlation(table, table.powers[g], log_distances[g] - log_range)
                    value *= overlap
                value *= table.sizes[k] * table.scales[k, a] * table.scales[k, b]
                pair_terms[pair, k, 0] = value
                pair_terms[pair, k, 1] = by_range
                pair_terms[pair, k, 2] = by_power
                matrices[table.matrices[k], i, j] += value * table.between[k, table.variables[a], table.variables[b]]
            for m in range(4):
                matrices[m, j, i] = matrices[m, i, j]
            pair += 1
    return matrices, pair_terms


@leaf
def _pull_distance(points: Array, a: int, b: int, d_log_distance: float, d_points: Array) -> None:
    square = _squared_distance(points, a, b)
    if square > _NEAREST**2:
        rate = d_log_distance / square
        for axis in range(points.shape[1]):
            pull = rate * (points[a, axis] - points[b, axis])
            d_points[a, axis] += pull
            d_points[b, axis] -= pull


@leaf
def pull_covariances(
    table: TermTable, sites: Array, pair_terms: Array, weight: float, d_matrices: tuple[Array, ...], d: TermSlopes
) -> None:
    """Add to ``d`` the gradient in the table, from that in the four matrices (site, site), with this ``weight``."""
    n_axes = table.stretched.shape[2]
    pair = 0
    for i in range(len(sites)):
        for j in range(i + 1):
            a = sites[i]
            b = sites[j]
            first = table.variables[a]
            second = table.variables[b]
            for k in range(len(table.sizes)):
                if table.shapes[k] == _WHITE and table.places[a] != table.places[b]:
                    continue
                slopes = d_matrices[table.matrices[k]]
                d_between = weight * pair_terms[pair, k, 0] * (slopes[i, j] + (i != j) * slopes[j, i])
                d.between[k, first, second] += d_between
                d_log = d_between * table.between[k, first, second]
                d_log_range = d_log * pair_terms[pair, k, 1]
                d.sizes[k] += d_log
                d.scales[k, a] += d_log
                d.scales[k, b] += d_log
                d.reaches[k] += d_log_range
                if table.shapes[k] == _LOCAL:
                    own = table.lengths[a] ** 2 / (table.lengths[a] ** 2 + table.lengths[b] ** 2)
                    d.lengths[a] += d_log * n_axes * (0.5 - own) + d_log_range * own
                    d.lengths[b] += d_log * n_axes * (own - 0.5) + d_log_range * (1 - own)
                if table.shapes[k] >= _FIELD:
                    g = table.geometries[k]
                    d.powers[g] += d_log * pair_terms[pair, k, 2]
                    _pull_distance(table.stretched[g], a, b, -d_log_range, d.stretched[g])
            pair += 1
