"""The momentum given the values: its mean, and exact draws of the whole path by one backward pass."""

import numpy as np

from hamst_pymc.numerics import dense
from hamst_pymc.numerics.compiled import Array, kernel, run
from hamst_pymc.numerics.filter import known_parts, reusable_tape, run_filter, shape_tape
from hamst_pymc.numerics.gradient import smooth_row
from hamst_pymc.numerics.potential import add_momentum_noise, fill_covariance
from hamst_pymc.numerics.simd import is_finite
from hamst_pymc.numerics.system import System


@kernel
def momentum_from_normals(system: System, values: Array, last: Array, normals: Array, buffer: Array) -> Array:
    """Map standard ``normals`` (time, 2, site) to a draw of the momentum (time, site); zeros give its mean.

    Smoothing a problem whose noises were shifted by draws from their own laws gives an exact
    conditional draw (Durbin and Koopman's simulation smoother). Failure gives NaN.
    """
    padded, _, seen, drift = known_parts(system, values)
    n_sites, (n_times, size) = len(last), padded.shape
    noise_y, noise_x = dense.pad(system.noise_y, size, size), dense.pad(system.noise_x, size, size)
    before, after = dense.zeros(size, size), dense.zeros(size, size)
    between, scratch = dense.zeros(size, size), dense.zeros(size, size)
    means, shift, factor = dense.zeros(n_times, size), dense.zeros(2, size), dense.pad(system.start_x, size, size)
    check = dense.cholesky(factor, n_sites)
    dense.extend(factor, means, 0, 0, normals[0, 1])
    fill_covariance(before, padded, 0, 0, system)
    for t in range(n_times - 1):
        dense.combine(factor, system.strength * system.gap[t] ** 4, before, 1.0, noise_y)
        check += dense.cholesky(factor, n_sites)
        dense.extend(factor, shift, 0, 0, normals[t + 1, 0])
        fill_covariance(after, padded, t + 1, t + 1, system)
        fill_covariance(between, padded, t, t + 1, system)
        add_momentum_noise(factor, 0.0, noise_x, system, t, noise_x, (before, after, between, scratch))
        check += dense.cholesky(factor, n_sites)
        dense.extend(factor, shift, 1, 0, normals[t + 1, 1])
        for i in range(n_sites):
            seen[t, i] += shift[0, i]
            drift[t, i] += shift[1, i]
        before, after = after, before
    tape = shape_tape(buffer, n_times - 1, size)
    terms, weighted, path, _ = run_filter(system, padded, last, seen, drift, means, tape)
    scores, pulls = dense.zeros(n_times, size), dense.zeros(n_times, size)
    for t in range(n_times - 2, -1, -1):
        smooth_row(system, t, tape, weighted, path, scores, pulls)
    if not is_finite(check + terms.sum()):
        return np.full((n_times, n_sites), np.nan)
    for i in range(n_sites):
        path[-1, i] = system.decay[-1] * path[-2, i] + drift[-1, i]
    return dense.pad(path, n_times, n_sites)


def draw_momentum(system: System, values: Array, last: Array, rng: np.random.Generator) -> Array:
    """Draw the momentum (time, site) given ``values``. It is valid up to each site's ``last`` row."""
    normals = rng.standard_normal((len(values), 2, len(last)))
    return run(momentum_from_normals, system, values, last, normals, reusable_tape(values))
