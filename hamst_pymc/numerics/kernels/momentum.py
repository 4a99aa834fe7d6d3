"""Exact draws of the whole momentum given the values, by one backward pass.

Smoothing a problem whose noises were shifted by draws from their own laws gives an exact conditional
draw (Durbin and Koopman's simulation smoother).
"""

import numpy as np

from hamst_pymc.numerics.kernels import dense
from hamst_pymc.numerics.kernels.compiled import kernel, leaf
from hamst_pymc.numerics.kernels.filter import known_parts, run_filter, shape_history
from hamst_pymc.numerics.kernels.gradient import smooth_row
from hamst_pymc.numerics.kernels.potential import add_momentum_noise, fill_covariance, fill_value_noise
from hamst_pymc.numerics.kernels.simd import is_finite
from hamst_pymc.numerics.kernels.system import System
from hamst_pymc.runtime.types import Array


@leaf
def _draw_shift(covariance: Array, work: Array, shift: Array, given: int) -> float:
    """Turn the normals in ``shift[given:]`` into a draw given the entries before; return NaN on failure."""
    log_det = dense.cholesky(covariance, len(shift))
    for i in range(given):
        work[0, i] = shift[i]
    dense.extend(covariance, work, 0, given, shift)
    for i in range(given, len(shift)):
        shift[i] = work[0, i]
    return log_det


@kernel
def momentum_from_normals(
    system: System, values: Array, counted: Array, shifts: Array, given: int, buffer: Array
) -> Array:
    """Return a draw of the momentum (time, site), valid in the ``counted`` cells; failure gives NaN.

    ``shifts`` (time, 2, site) holds standard normals, which become the noises' shifts; zeros give the mean.
    Its first ``given`` sites hold shifts already, so that neighbouring blocks can share one draw.
    """
    n_times, n_sites = values.shape
    history = shape_history(buffer, len(values) - 1, values.shape[1])
    rows = known_parts(system, values, counted, history)[0]
    size = history.shape[2]
    padded, means = rows.values, rows.means
    noise_y = dense.pad(system.noise_y, size, size)
    noise_x = dense.pad(system.noise_x, size, size)
    before = dense.zeros(size, size)
    after = dense.zeros(size, size)
    between = dense.zeros(size, size)
    scratch = dense.zeros(size, size)
    work = dense.zeros(1, size)
    factor = dense.pad(system.start_x, size, size)
    check = _draw_shift(factor, work, shifts[0, 1], given)
    for i in range(n_sites):
        means[0, i] = shifts[0, 1, i]
    fill_covariance(before, padded, 0, 0, system)
    for t in range(n_times - 1):
        fill_value_noise(factor, system, t, system.volatility[t], before, noise_y, noise_x)
        check += _draw_shift(factor, work, shifts[t + 1, 0], given)
        fill_covariance(after, padded, t + 1, t + 1, system)
        fill_covariance(between, padded, t, t + 1, system)
        pairs = (before, after, between, scratch)
        add_momentum_noise(factor, 0.0, noise_x, system, t, system.volatility[t + 1], noise_x, pairs)
        check += _draw_shift(factor, work, shifts[t + 1, 1], given)
        for i in range(n_sites):
            rows.errors[t, i] += shifts[t + 1, 0, i]
            means[t + 1, i] += shifts[t + 1, 1, i]
        before, after = after, before
    last_drift = means[-1].copy()
    terms = run_filter(system, rows, history)
    scores = dense.zeros(n_times, size)
    pulls = dense.zeros(n_times, size)
    for t in range(n_times - 2, -1, -1):
        smooth_row(system, t, history, rows, scores, pulls)
    if not is_finite(check + terms.sum()):
        return np.full((n_times, n_sites), np.nan)
    for i in range(n_sites):
        means[-1, i] = system.decay[-1] * means[-2, i] + last_drift[i]
    return dense.pad(means, n_times, n_sites)
