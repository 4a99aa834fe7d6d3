"""The modified leapfrog step in one potential for all time."""

from collections.abc import Callable

import numpy as np

from hamst_pymc.numerics.kernels.system import System
from hamst_pymc.runtime.types import Array

Slope = Callable[[Array], Array]

_N_FEATURES = 200


def random_slope(variance: float, eta: float, rng: np.random.Generator, kernel: str = "gaussian") -> Slope:
    """Draw V' for a V with this ``variance`` and ``kernel``, from random Fourier features."""
    rates = np.sqrt(2 * eta) * rng.standard_normal(_N_FEATURES)
    if kernel != "gaussian":  # the others are mixtures of Gaussian ones
        factors = (
            rng.exponential(size=_N_FEATURES) if kernel == "rational_quadratic" else 3 / rng.chisquare(5, _N_FEATURES)
        )
        rates *= np.sqrt(factors)
    phases = rng.uniform(0, 2 * np.pi, _N_FEATURES)
    weights = np.sqrt(2 * variance / _N_FEATURES) * rng.standard_normal(_N_FEATURES) * rates
    return lambda values: np.cos(values[..., None] * rates + phases) @ weights


def leapfrog_paths(system: System, slope: Slope, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return values and momentum (time, site), with ``slope`` as the only force and the system's other noises."""
    n_steps = len(system.interval)
    origin = np.zeros(len(system.mass))

    def noise(covariance: Array, count: int | None = None) -> Array:
        return rng.multivariate_normal(origin, covariance, count, method="eigh", check_valid="ignore")

    values, momentum = [noise(system.start_y)], [noise(system.start_x)]
    errors_y, errors_x = noise(system.noise_y, n_steps), noise(system.noise_x, n_steps)
    errors_y *= np.sqrt(system.spread_y)[:, None]
    errors_x *= np.sqrt(system.spread_x)[:, None]
    if system.leak.any():
        errors_y += np.sqrt(system.leak)[:, None] * noise(system.noise_x, n_steps)
    with np.errstate(all="ignore"):
        for t, interval in enumerate(system.interval):
            before = slope(values[t])
            push = system.load[t] * momentum[t] - system.spread_y[t] * interval**2 / 2 * before + errors_y[t]
            values.append(system.carry[t] * values[t] + push / system.mass)
            kick = system.spread_x[t] * interval / 2 * (system.alpha * before + slope(values[t + 1]))
            momentum.append(system.decay[t] * momentum[t] - kick + errors_x[t])
    return np.array(values), np.array(momentum)
