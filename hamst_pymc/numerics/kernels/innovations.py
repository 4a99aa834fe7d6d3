"""One forward pass over the equations' noises: it measures those that are known and draws the rest."""

from typing import NamedTuple

import numpy as np

from hamst_pymc.numerics.kernels import dense
from hamst_pymc.numerics.kernels.compiled import as_floats, kernel, leaf, run
from hamst_pymc.numerics.kernels.force import fill_forces
from hamst_pymc.numerics.kernels.potential import add_momentum_noise, fill_covariance, fill_value_noise
from hamst_pymc.numerics.kernels.simd import is_finite
from hamst_pymc.numerics.kernels.system import MATRICES, System
from hamst_pymc.runtime.types import Array


class OwnSteps(NamedTuple):
    """How each site's step differs from the system's, among several variables. Both are (step, site)."""

    relative_sds: Array
    carry: Array  # which adds to the system's

    @classmethod
    def usual(cls, system: System) -> "OwnSteps":
        """Return steps that do not differ."""
        return cls(np.ones(system.inflow.shape), np.zeros(system.inflow.shape))


@leaf
def _settle(covariance: Array, target: Array, t: int, work: Array, known: int, normals: Array, parts: Array) -> None:
    """Draw ``target[t, known:]`` given the rest, around the mean in ``work[0]``.

    Sets ``parts`` to the covariance's log determinant and the squared length of the known part.
    """
    n_sites = len(normals)
    parts[0] = dense.cholesky(covariance, n_sites)
    for i in range(known):
        work[1, i] = target[t, i] - work[0, i]
    parts[1] = dense.extend(covariance, work, 1, known, normals)
    for i in range(known, n_sites):
        target[t, i] = work[0, i] + work[1, i] if is_finite(parts[0]) else np.nan


@kernel
def run_forward(
    system: System, own: OwnSteps, values: Array, momentum: Array, known: Array, normals: Array, measure: bool
) -> Array:
    """Draw, in place, every value and momentum that is not known, exactly and forward in time.

    ``values`` and ``momentum`` are (time, site). ``known`` (time, 2) counts the leading sites whose value, and
    whose momentum, is known; ``normals`` is (time, 2, site). If ``measure``, returns the log determinant and
    squared Mahalanobis length (time, 2, 2) of each equation, which are its log density's parts when every
    site is known; otherwise equations that are all known cost nothing. The Jacobian of the sites' ``own``
    steps is not measured.
    """
    n_times, n_sites = values.shape
    size = dense.padded_size(n_sites)
    enough = n_sites + measure
    noise_y = dense.pad(system.noise_y, size, size)
    noise_x = dense.pad(system.noise_x, size, size)
    before = dense.zeros(size, size)
    after = dense.zeros(size, size)
    between = dense.zeros(size, size)
    scratch = dense.zeros(size, size)
    covariance = dense.zeros(size, size)
    work = dense.zeros(2, size)
    forces = dense.zeros(n_times, size)
    scaled = np.empty((1, n_sites))
    parts = np.zeros((n_times, 2, 2))
    if known[0, 0] < enough:
        _settle(dense.pad(system.start_y, size, size), values, 0, work, known[0, 0], normals[0, 0], parts[0, 0])
    if known[0, 1] < enough:
        _settle(dense.pad(system.start_x, size, size), momentum, 0, work, known[0, 1], normals[0, 1], parts[0, 1])
    padded = dense.pad(values, n_times, size)
    log_mass = np.log(system.mass).sum()
    ready = -1
    for t in range(n_times - 1):
        n_values = known[t + 1, 0]
        n_momenta = known[t + 1, 1]
        interval = system.interval[t]
        if ready != t and min(n_values, n_momenta) < enough:
            fill_covariance(before, padded, t, t, system)
            fill_forces(forces, values, t, system.force_weights, system.force_range)
        if n_values < enough:
            fill_value_noise(covariance, system, t, system.volatility[t], before, noise_y, noise_x)
            for i in range(n_sites):
                push = system.load[t] * momentum[t, i] - system.spread_y[t] * interval**2 / 2 * forces[t, i]
                mass = system.mass[i] / own.relative_sds[t, i]
                work[0, i] = mass * ((system.carry[t] + own.carry[t, i]) * values[t, i] + system.inflow[t, i]) + push
                scaled[0, i] = mass * values[t + 1, i]
            _settle(covariance, scaled, 0, work, n_values, normals[t + 1, 0], parts[t + 1, 0])
            parts[t + 1, 0, 0] -= 2 * log_mass
            for i in range(n_values, n_sites):
                padded[t + 1, i] = values[t + 1, i] = scaled[0, i] * own.relative_sds[t, i] / system.mass[i]
        if n_momenta < enough:
            fill_covariance(after, padded, t + 1, t + 1, system)
            fill_covariance(between, padded, t, t + 1, system)
            fill_forces(forces, values, t + 1, system.force_weights, system.force_range)
            pairs = (before, after, between, scratch)
            add_momentum_noise(covariance, 0.0, noise_x, system, t, system.volatility[t + 1], noise_x, pairs)
            for i in range(n_sites):
                kick = system.spread_x[t] * interval / 2 * (system.alpha * forces[t, i] + forces[t + 1, i])
                work[0, i] = system.decay[t] * momentum[t, i] - kick
            _settle(covariance, momentum, t + 1, work, n_momenta, normals[t + 1, 1], parts[t + 1, 1])
            before, after, ready = after, before, t + 1
    return parts


def measure_noises(system: System, values: Array, momentum: Array) -> Array:
    """Return the log determinant and squared length (time, equation, 2) of every noise vector."""
    n_times, n_sites = values.shape
    known = np.full((n_times, 2), n_sites)
    normals = np.zeros((n_times, 2, n_sites))
    return run(run_forward, system, OwnSteps.usual(system), values, momentum, known, normals, True)


def log_joint(system: System, values: Array, momentum: Array) -> float:
    """Return log p(values, momentum), both (time, site)."""
    return float(-measure_noises(system, values, momentum).sum() / 2 - values.size * dense.LOG_TWO_PI)


def select_sites(system: System, sites: Array) -> System:
    """Restrict a system to ``sites``, in that order."""
    matrices = {name: getattr(system, name)[np.ix_(sites, sites)] for name in MATRICES}
    inflow = system.inflow.take(sites, axis=1)
    return system._replace(mass=system.mass[sites], variables=system.variables[sites], inflow=inflow, **matrices)


def draw_given(
    system: System, values: Array, momentum: Array, given: int, rng: np.random.Generator, own: OwnSteps | None = None
) -> None:
    """Draw, in place, the whole ``values`` and ``momentum`` (time, site) of all but the first ``given`` sites."""
    normals = np.zeros((len(values), 2, values.shape[1]))
    normals[..., given:] = rng.standard_normal(normals[..., given:].shape)
    own = OwnSteps.usual(system) if own is None else OwnSteps(*map(as_floats, own))
    run(run_forward, system, own, values, momentum, np.full((len(values), 2), given), normals, False)


def draw_process(system: System, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw values and momentum (time, site) from the process."""
    values, momentum = np.zeros((2, len(system.interval) + 1, len(system.mass)))
    draw_given(system, values, momentum, 0, rng)
    return values, momentum
