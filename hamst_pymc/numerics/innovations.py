"""One forward pass over the equations' noises: it measures those that are known and draws the rest."""

import numpy as np

from hamst_pymc.numerics import dense
from hamst_pymc.numerics.compiled import Array, kernel, run
from hamst_pymc.numerics.force import fill_forces
from hamst_pymc.numerics.potential import add_momentum_noise, fill_covariance
from hamst_pymc.numerics.simd import is_finite
from hamst_pymc.numerics.system import System


@kernel
def _settle(covariance: Array, target: Array, t: int, work: Array, known: int, normals: Array) -> Array:
    """Draw ``target[t, known:]`` given the rest, around the mean in ``work[0]``.

    Returns the covariance's log determinant and the squared length of the known part.
    """
    n_sites = len(normals)
    log_det = dense.cholesky(covariance, n_sites)
    for i in range(known):
        work[1, i] = target[t, i] - work[0, i]
    length = dense.extend(covariance, work, 1, known, normals)
    for i in range(known, n_sites):
        target[t, i] = work[0, i] + work[1, i] if is_finite(log_det) else np.nan
    return np.array((log_det, length))


@kernel
def run_forward(system: System, values: Array, momentum: Array, known: Array, normals: Array, measure: bool) -> Array:
    """Draw, in place, every value and momentum that is not known, exactly and forward in time.

    ``values`` and ``momentum`` are (time, site). ``known`` (time,) counts the leading sites whose
    value and momentum are known; ``normals`` is (time, 2, site). If ``measure``, returns the log
    determinant and squared Mahalanobis length (time, 2, 2) of each equation, which are its log
    density's parts when every site is known; otherwise rows that are all known cost nothing.
    """
    n_times, n_sites = values.shape
    size = dense.padded_size(n_sites)
    noise_y, noise_x = dense.pad(system.noise_y, size, size), dense.pad(system.noise_x, size, size)
    before, after = dense.zeros(size, size), dense.zeros(size, size)
    between, scratch = dense.zeros(size, size), dense.zeros(size, size)
    covariance, work = dense.zeros(size, size), dense.zeros(2, size)
    forces, scaled = dense.zeros(n_times, size), np.empty((1, n_sites))
    parts = np.zeros((n_times, 2, 2))
    if measure or known[0] < n_sites:
        parts[0, 0] = _settle(dense.pad(system.start_y, size, size), values, 0, work, known[0], normals[0, 0])
        start = dense.pad(system.start_x, size, size)
        parts[0, 1] = _settle(start, momentum, 0, work, known[0], normals[0, 1])
    padded, log_mass, ready = dense.pad(values, n_times, size), np.log(system.mass).sum(), False
    for t in range(n_times - 1):
        if not measure and known[t + 1] == n_sites:
            ready = False
            continue
        if not ready:
            fill_covariance(before, padded, t, t, system)
            fill_forces(forces, values, t, system.force_weights, system.force_range)
        gap = system.gap[t]
        dense.combine(covariance, system.strength * gap**4, before, 1.0, noise_y)
        for i in range(n_sites):
            push = system.load[t] * momentum[t, i] - gap**2 / 2 * forces[t, i]
            work[0, i] = system.mass[i] * system.carry[t] * values[t, i] + push
            scaled[0, i] = system.mass[i] * values[t + 1, i]
        parts[t + 1, 0] = _settle(covariance, scaled, 0, work, known[t + 1], normals[t + 1, 0])
        parts[t + 1, 0, 0] -= 2 * log_mass
        for i in range(known[t + 1], n_sites):
            padded[t + 1, i] = values[t + 1, i] = scaled[0, i] / system.mass[i]

        fill_covariance(after, padded, t + 1, t + 1, system)
        fill_covariance(between, padded, t, t + 1, system)
        fill_forces(forces, values, t + 1, system.force_weights, system.force_range)
        add_momentum_noise(covariance, 0.0, noise_x, system, t, noise_x, (before, after, between, scratch))
        for i in range(n_sites):
            kick = gap / 2 * (system.alpha * forces[t, i] + forces[t + 1, i])
            work[0, i] = system.decay[t] * momentum[t, i] - kick
        parts[t + 1, 1] = _settle(covariance, momentum, t + 1, work, known[t + 1], normals[t + 1, 1])
        before, after, ready = after, before, True
    return parts


def measure_noises(system: System, values: Array, momentum: Array) -> Array:
    """Return the log determinant and squared length (time, equation, 2) of every noise vector."""
    n_times, n_sites = values.shape
    known = np.full(n_times, n_sites)
    return run(run_forward, system, values, momentum, known, np.zeros((n_times, 2, n_sites)), True)


def log_joint(system: System, values: Array, momentum: Array) -> float:
    """Return log p(values, momentum), both (time, site)."""
    return float(-measure_noises(system, values, momentum).sum() / 2 - values.size * dense.LOG_TWO_PI)


def select_sites(system: System, sites: Array) -> System:
    """Restrict a system to ``sites``, in that order."""
    pairs = np.ix_(sites, sites)
    matrices = {name: getattr(system, name)[pairs] for name in ("noise_y", "noise_x", "start_y", "start_x")}
    return system._replace(mass=system.mass[sites], **matrices)


def complete(
    system: System, values: Array, momentum: Array, last: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw each site's values and momentum (time, site) after its ``last`` known row, -1 if none."""
    order = np.argsort(-last, kind="stable")
    counts = (last >= np.arange(len(values))[:, None]).sum(1)
    values, momentum = values.take(order, axis=1), momentum.take(order, axis=1)
    normals = rng.standard_normal((len(values), 2, len(last)))
    run(run_forward, select_sites(system, order), values, momentum, counts, normals, False)
    restore = np.argsort(order)
    return values.take(restore, axis=1), momentum.take(restore, axis=1)


def draw_process(system: System, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw values and momentum (time, site) from the process."""
    empty = np.zeros((len(system.gap) + 1, len(system.mass)))
    return complete(system, empty, empty, np.full(len(system.mass), -1), rng)
