"""The Gaussian process's log density when cells are missing, with no gradient.

Its nugget is diagonal. So the filtered covariance of the seen sites can be read off the errors' precision, and only
the unseen sites need the products that take most of the general filter's time.
"""

import numpy as np

from hamst_pymc.numerics.kernels import dense
from hamst_pymc.numerics.kernels.compiled import Array, kernel
from hamst_pymc.numerics.kernels.filter import gaussian_term
from hamst_pymc.numerics.kernels.system import System


@kernel
def gappy_terms(system: System, values: Array, counted: Array) -> Array:
    """Return each row's log density, for the ``counted`` cells of ``values`` (time, site), after its row of zeros."""
    n_times, n_sites = values.shape
    size = dense.padded_size(n_sites)
    covariance, noise_x = dense.pad(system.start_x, size, size), dense.pad(system.noise_x, size, size)
    precision, updated, gains = dense.zeros(size, size), dense.zeros(size, size), dense.zeros(size, size)
    errors, weighted, moves = dense.zeros(1, size), dense.zeros(1, size), dense.zeros(1, size)
    mean, nuggets, used, terms = np.zeros(size), np.zeros(size), dense.zeros(1, size), np.zeros(n_times)
    for t in range(n_times - 1):
        dense.combine(precision, 1.0, covariance, 0.0, covariance)
        for i in range(n_sites):
            used[0, i], errors[0, i] = counted[t + 1, i], values[t + 1, i] - system.inflow[t, i] - mean[i]
            nuggets[i] = system.volatility[t] * system.noise_y[i, i] * used[0, i]
            precision[i, i] += nuggets[i]
        terms[t + 1] = gaussian_term(precision, used, errors, weighted, 0)
        dense.apply_transposed(moves, 0, covariance, weighted, 0)
        for i in range(n_sites):
            mean[i], nugget = system.decay[t] * (mean[i] + moves[0, i]), nuggets[i]
            for j in range(size):
                updated[i, j] = -nugget * precision[i, j] * nuggets[j]
            updated[i, i] += nugget
        for i in range(n_sites):
            if not used[0, i]:
                dense.apply_transposed(gains, i, precision, covariance, i)
                for j in range(n_sites):
                    if used[0, j]:
                        updated[i, j] = updated[j, i] = gains[i, j] * nuggets[j]
                    elif j <= i:
                        explained = 0.0
                        for k in range(size):
                            explained += gains[i, k] * covariance[j, k]
                        updated[i, j] = updated[j, i] = covariance[i, j] - explained
        if t + 2 < n_times:
            dense.combine(
                covariance, system.decay[t] ** 2, updated, system.volatility[t + 1] * system.spread_x[t], noise_x
            )
    return terms
