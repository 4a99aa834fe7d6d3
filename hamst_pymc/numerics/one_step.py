"""Predictive laws of the observed cells given earlier observed cells only.

The filter's state holds the momentum and the unseen values. That is exact without a potential, and
one step after a complete past. Otherwise K is replaced by its expectation over the unseen values,
and the persistent force is taken at their mean.
"""

import numpy as np

from hamst_pymc.numerics import dense
from hamst_pymc.numerics.compiled import Array, kernel
from hamst_pymc.numerics.filter import gaussian_term
from hamst_pymc.numerics.force import force_at
from hamst_pymc.numerics.potential import add_momentum_noise, fill_covariance
from hamst_pymc.numerics.simd import is_finite
from hamst_pymc.numerics.system import System

# A state is a stack of matrices, with q = mass × value: cov(x), cov(q, x), cov(q), the expected K,
# then the means of x, q and the value, and the variance of the value, as the rows of the last.
_XX, _QX, _QQ, _K, _ROWS = range(5)
_X, _Q, _VALUE, _VARIANCE = range(4)


@kernel
def _expected_covariance(difference: float, variance: float, eta: float) -> float:
    """Average k over a Gaussian difference of values."""
    shrink = 1 / (1 + 2 * eta * max(variance, 0.0))
    scaled = eta * shrink * difference**2
    return 2 * eta * shrink * np.sqrt(shrink) * (1 - 2 * scaled) * np.exp(-scaled)


@kernel
def _observe(system: System, state: Array, row: Array, work: Array, update: bool) -> float:
    """Return the log density of ``row``'s finite cells and, if asked, condition the state on them."""
    n_sites, size = len(row), state.shape[1]
    rows, precision, gain, product = state[_ROWS], work[0], work[1], work[2]
    used, errors, weighted = np.zeros(size, np.bool_), work[3], work[4]
    density, n_used = 0.0, 0
    for i in range(size):
        used[i] = i < n_sites and is_finite(row[i])
        errors[0, i] = system.mass[i] * row[i] - rows[_Q, i] if used[i] else 0.0
        if used[i]:
            density, n_used = density + np.log(system.mass[i]), n_used + 1
    if n_used:
        dense.combine(precision, 1.0, state[_QQ], 0.0, state[_QQ])
        density += gaussian_term(precision, used, errors, weighted, 0)
    if not update:
        return density
    if n_used:
        dense.apply_transposed(weighted, 1, state[_QX], weighted, 0)
        dense.apply_transposed(weighted, 2, state[_QQ], weighted, 0)
        dense.combine(rows[:2], 1.0, rows[:2], 1.0, weighted[1:3])
        dense.multiply(gain, 1.0, precision, state[_QX], False)
        dense.multiply(product, 1.0, state[_QX].T, gain, True)
        dense.combine(state[_XX], 1.0, state[_XX], -1.0, product)
        if n_used < n_sites:
            dense.multiply(product, 1.0, state[_QQ], gain, False)
            dense.combine(state[_QX], 1.0, state[_QX], -1.0, product)
            dense.multiply(gain, 1.0, precision, state[_QQ], False)
            dense.multiply(product, 1.0, state[_QQ], gain, True)
            dense.combine(gain, 1.0, state[_QQ], -1.0, product)
            dense.symmetrise(state[_QQ], gain)
    mass = system.mass
    for i in range(size):
        if used[i] or i >= n_sites:
            for j in range(size):
                state[_QX, i, j] = state[_QQ, i, j] = state[_QQ, j, i] = 0.0
    for i in range(n_sites):
        rows[_VALUE, i] = row[i] if used[i] else rows[_Q, i] / mass[i]
        rows[_Q, i] = mass[i] * rows[_VALUE, i]
        rows[_VARIANCE, i] = state[_QQ, i, i] / mass[i] ** 2
    fill_covariance(state[_K], rows, _VALUE, _VALUE, system)
    for i in range(n_sites if system.strength else 0):
        for j in range(0 if used[i] else n_sites):
            variance = rows[_VARIANCE, i] + rows[_VARIANCE, j] - 2 * state[_QQ, i, j] / (mass[i] * mass[j])
            expected = _expected_covariance(rows[_VALUE, i] - rows[_VALUE, j], variance, system.eta)
            state[_K, i, j] = state[_K, j, i] = expected
    return density


@kernel
def _predict_values(system: System, t: int, state: Array, noise_y: Array, work: Array) -> None:
    """Move q, but not yet x, across step ``t``."""
    rows, carry, load, weights = state[_ROWS], system.carry[t], system.load[t], system.force_weights
    dense.symmetrise(work[0], state[_QX])
    dense.combine(state[_QQ], carry**2, state[_QQ], 2 * carry * load, work[0])
    dense.combine(work[0], load**2, state[_XX], system.strength * system.gap[t] ** 4, state[_K])
    dense.combine(work[0], 1.0, work[0], 1.0, noise_y)
    dense.combine(state[_QQ], 1.0, state[_QQ], 1.0, work[0])
    dense.combine(state[_QX], carry, state[_QX], load, state[_XX])
    for i in range(len(system.mass)):
        force = force_at(rows[_VALUE, i], weights, system.force_range, 0.0, weights)[0]
        rows[_Q, i] = carry * rows[_Q, i] + load * rows[_X, i] - system.gap[t] ** 2 / 2 * force


@kernel
def _finish_step(system: System, t: int, state: Array, row: Array, noise_x: Array, work: Array) -> float:
    """Observe ``row`` and move x across step ``t``; return the row's log density."""
    n_sites, rows, before, old, between = len(row), state[_ROWS], work[5], work[6], work[7]
    dense.combine(before, 1.0, state[_K], 0.0, state[_K])
    dense.combine(old[:4], 1.0, rows[:4], 0.0, rows[:4])
    density = _observe(system, state, row, work, True)
    for i in range(n_sites):
        old[0, i] = rows[_VALUE, i]
    fill_covariance(between, old, _VALUE, 0, system)
    for i in range(n_sites if system.strength else 0):
        for j in range(n_sites):
            variance = old[_VARIANCE, i] + rows[_VARIANCE, j]
            if variance > 0.0:
                between[i, j] = _expected_covariance(old[_VALUE, i] - rows[_VALUE, j], variance, system.eta)
    decay, weights = system.decay[t], system.force_weights
    add_momentum_noise(state[_XX], decay**2, state[_XX], system, t, noise_x, (before, state[_K], between, work[0]))
    dense.combine(state[_QX], decay, state[_QX], 0.0, state[_QX])
    for i in range(n_sites):
        earlier = force_at(old[_VALUE, i], weights, system.force_range, 0.0, weights)[0]
        later = force_at(rows[_VALUE, i], weights, system.force_range, 0.0, weights)[0]
        rows[_X, i] = decay * rows[_X, i] - system.gap[t] / 2 * (system.alpha * earlier + later)
    return density


@kernel
def _record(system: System, state: Array, out: Array) -> None:
    for i in range(len(system.mass)):
        out[0, i] = state[_ROWS, _Q, i] / system.mass[i]
        out[1, i] = state[_QQ, i, i] / system.mass[i] ** 2


@kernel
def predictive_laws(system: System, values: Array, first: int, horizon: int) -> tuple[Array, Array]:
    """Predict each row of ``values`` (time, site; NaN where unseen) from 1 to ``horizon`` rows before.

    Returns joint log densities (horizon, time) and marginal means and variances
    (horizon, time, 2, site). Forecasts beyond one step start only at row ``first`` or later; the
    other entries are NaN.
    """
    n_times, n_sites = values.shape
    size = dense.padded_size(n_sites)
    noise_y, noise_x = dense.pad(system.noise_y, size, size), dense.pad(system.noise_x, size, size)
    flat, flat_branch = dense.zeros(5 * size, size), dense.zeros(5 * size, size)
    state, branch = flat.reshape((5, size, size)), flat_branch.reshape((5, size, size))
    work, unseen = dense.zeros(8 * size, size).reshape((8, size, size)), np.full(n_sites, np.nan)
    densities = np.full((horizon, n_times), np.nan)
    moments = np.full((horizon, n_times, 2, n_sites), np.nan)
    for i in range(n_sites):
        for j in range(n_sites):
            state[_XX, i, j] = system.start_x[i, j]
            state[_QQ, i, j] = system.start_y[i, j] * system.mass[i] * system.mass[j]
    _record(system, state, moments[0, 0])
    densities[0, 0] = _observe(system, state, values[0], work, True)
    for t in range(1, n_times):
        _predict_values(system, t - 1, state, noise_y, work)
        _record(system, state, moments[0, t])
        if t >= first and horizon > 1:
            dense.combine(flat_branch, 1.0, flat, 0.0, flat)
            for ahead in range(1, min(horizon, n_times - t)):
                _finish_step(system, t + ahead - 2, branch, unseen, noise_x, work)
                _predict_values(system, t + ahead - 1, branch, noise_y, work)
                _record(system, branch, moments[ahead, t + ahead])
                densities[ahead, t + ahead] = _observe(system, branch, values[t + ahead], work, False)
        densities[0, t] = _finish_step(system, t - 1, state, values[t], noise_x, work)
    return densities, moments
