"""Following a slow signal through noise, from the past alone."""

import numpy as np

from hamst_pymc.numerics.kernels.compiled import kernel
from hamst_pymc.numerics.kernels.simd import is_finite
from hamst_pymc.runtime.types import Array


@kernel
def filled_from_the_past(values: Array, neighbours: Array, rate: float) -> Array:
    """Fill the NaN of ``values`` (time, site) without a look at later rows.

    A site keeps its recent difference from the mean of its ``neighbours`` (site, neighbour), which is an exponential
    average with this ``rate``. Those that are unseen too stand at their last level, moved as the seen sites moved.
    """
    n_times, n_sites = values.shape
    filled = np.empty((n_times, n_sites))
    level = np.zeros(n_sites)
    offset = np.zeros(n_sites)
    row = np.empty(n_sites)
    for t in range(n_times):
        total = 0.0
        count = 0
        for i in range(n_sites):
            if is_finite(values[t, i]):
                total = total + values[t, i] - level[i]
                count = count + 1
        for i in range(n_sites):
            row[i] = values[t, i] if is_finite(values[t, i]) else level[i] + total / max(count, 1)
        for i in range(n_sites):
            around = 0.0
            for k in range(neighbours.shape[1]):
                around += row[neighbours[i, k]] / neighbours.shape[1]
            if is_finite(values[t, i]):
                offset[i] += rate * (row[i] - around - offset[i])
            filled[t, i] = row[i] if is_finite(values[t, i]) else around + offset[i]
            level[i] += rate * (filled[t, i] - level[i])
    return filled


@kernel
def track(values: Array, seen: Array, kept: Array, signal: Array, noise: Array) -> tuple[Array, Array]:
    """Run a scalar Kalman filter on each column of ``values`` (time, series), at the times that were ``seen``.

    A series is a stationary AR(1) of variance ``signal`` plus white ``noise``, both (series,). The steps keep the
    shares ``kept`` (time, 2): the first for the first series, and the second for the others. Returns the signal's
    mean and variance (time, series) given the earlier times.
    """
    n_times, n_series = values.shape
    means = np.zeros((n_times + 1, n_series))
    variances = np.empty((n_times + 1, n_series))
    for j in range(n_series):
        variances[0, j] = signal[j]
    for t in range(n_times):
        for j in range(n_series):
            share = kept[t, min(j, 1)]
            gain = variances[t, j] / (variances[t, j] + noise[j]) if seen[t] else 0.0
            means[t + 1, j] = share * (means[t, j] + gain * (values[t, j] - means[t, j]))
            variances[t + 1, j] = signal[j] + share * share * ((1 - gain) * variances[t, j] - signal[j])
    return means[:n_times], variances[:n_times]
