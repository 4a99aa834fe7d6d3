"""The Kalman filter that integrates the momentum out.

Only the ``counted`` cells enter, whatever finite numbers the others hold. Any subset of sites follows the same
model, so it is exact to leave out each site's last rows. In a Gaussian process, it is exact to leave out any cell.
"""

import threading

import numpy as np

from hamst_pymc.numerics.kernels import dense
from hamst_pymc.numerics.kernels.compiled import Array, kernel, run
from hamst_pymc.numerics.kernels.force import fill_forces
from hamst_pymc.numerics.kernels.potential import add_momentum_noise, fill_covariance
from hamst_pymc.numerics.kernels.simd import LANES, load, store
from hamst_pymc.numerics.kernels.system import System

_scratch = threading.local()


@kernel
def tape_length(n_steps: int, n_sites: int) -> int:
    """Count the floats that record three matrices a step for a backward pass."""
    return 3 * n_steps * dense.padded_size(n_sites) ** 2 + LANES


def up_to(last: Array, n_times: int) -> Array:
    """Return the cells (time, site) that count, if those are each site's rows up to its ``last``."""
    return np.arange(n_times)[:, None] <= last


def reusable_tape(values: Array, precision: type = np.float64) -> Array:
    """Return this thread's tape, grown to suit ``values`` (time, site), to spare page faults."""
    length = run(tape_length, len(values) - 1, values.shape[1])
    if len(getattr(_scratch, "tape", ())) < length:
        _scratch.tape = np.empty(length)
    return _scratch.tape.view(precision)


@kernel
def shape_tape(buffer: Array, n_steps: int, size: int) -> Array:
    """View a flat buffer as (step, 3, size, size)."""
    return dense.align(buffer, 3 * n_steps * size * size).reshape((n_steps, 3, size, size))


@kernel
def known_parts(system: System, values: Array) -> tuple[Array, Array, Array, Array]:
    """Return, padded: the values, their forces, ``load x + e`` and the drift of the momentum."""
    n_times, n_sites = values.shape
    size = dense.padded_size(n_sites)
    forces = dense.zeros(n_times, size)
    seen, drift = dense.zeros(n_times - 1, size), dense.zeros(n_times - 1, size)
    for t in range(n_times):
        fill_forces(forces, values, t, system.force_weights, system.force_range)
    for t in range(n_times - 1):
        gap, carry = system.gap[t], system.carry[t]
        for i in range(n_sites):
            change = values[t + 1, i] - carry * values[t, i] - system.inflow[t, i]
            seen[t, i] = system.mass[i] * change + gap**2 / 2 * forces[t, i]
            drift[t, i] = -gap / 2 * (system.alpha * forces[t, i] + forces[t + 1, i])
    return dense.pad(values, n_times, size), forces, seen, drift


@kernel
def gaussian_term(covariance: Array, used: Array, errors: Array, weighted: Array, row: int) -> float:
    """Return the log density of the ``used`` entries of ``errors[row]``, or NaN.

    Inverts ``covariance`` in place and sets ``weighted[row]`` to the inverse times the errors.
    """
    exponent = dense.invert(covariance, used)
    dense.apply_transposed(weighted, row, covariance, errors, row)
    for i in range(len(covariance)):
        if used[i]:
            exponent += dense.LOG_TWO_PI + errors[row, i] * weighted[row, i]
    return -exponent / 2


@kernel
def whole_term(covariance: Array, errors: Array, n_sites: int) -> tuple[float, Array, Array]:
    """Return the log density of ``errors[0, :n_sites]``, the padded precision and their product."""
    size = dense.padded_size(n_sites)
    precision, weighted = dense.pad(covariance, size, size), dense.zeros(1, size)
    return gaussian_term(precision, np.arange(size) < n_sites, errors, weighted, 0), precision, weighted


@kernel
def run_filter(
    system: System, values: Array, counted: Array, seen: Array, drift: Array, means: Array, tape: Array
) -> tuple[Array, Array, Array, Array]:
    """Filter the ``counted`` cells (time, site) of padded inputs, starting from the mean in ``means[0]``.

    Fills ``means`` (time, size) with predicted means and ``tape`` with each step's precision, gain
    and filtered covariance; a tape of one step is overwritten. All matrices take its precision. Returns the log
    density of each row after the first, the precision-weighted errors, the filtered means and the final covariance.
    """
    n_sites, (n_times, size) = counted.shape[1], values.shape
    scratch = dense.zeros_like(tape[0, 0])
    noise_y, noise_x = dense.pad_like(scratch, system.noise_y), dense.pad_like(scratch, system.noise_x)
    covariance, nodes = dense.pad_like(scratch, system.start_x), values.astype(tape.dtype)
    before, after, between = dense.zeros_like(scratch), dense.zeros_like(scratch), dense.zeros_like(scratch)
    errors, weighted = dense.zeros(n_times, size), dense.zeros(n_times, size)
    filtered, terms = dense.zeros(n_times, size), np.zeros(n_times)
    used, log_mass = np.zeros(size, np.bool_), np.log(system.mass)
    fill_covariance(before, nodes, 0, 0, system)
    for t in range(n_times - 1):
        slot = t % len(tape)
        precision, gain, updated = tape[slot, 0], tape[slot, 1], tape[slot, 2]
        heat, loading, decay = system.heat[t], system.load[t], system.decay[t]
        weight = system.strength * system.gap[t] ** 4
        for i in range(size):
            for j in range(0, size, LANES):
                noise = heat * (weight * load(before, i, j) + load(noise_y, i, j))
                store(precision, i, j, loading * loading * load(covariance, i, j) + noise)
        for i in range(n_sites):
            used[i] = counted[t + 1, i]
            errors[t, i] = seen[t, i] - loading * means[t, i]
            terms[t + 1] += log_mass[i] * used[i]
        terms[t + 1] += gaussian_term(precision, used, errors, weighted, t)
        dense.multiply(gain, loading, covariance, precision, False)
        dense.multiply(scratch, loading, gain, covariance, True)
        dense.combine(updated, 1.0, covariance, -1.0, scratch)
        dense.apply_transposed(filtered, t, covariance, weighted, t)
        for i in range(n_sites):
            filtered[t, i] = means[t, i] + loading * filtered[t, i]
            means[t + 1, i] = decay * filtered[t, i] + drift[t, i]
        fill_covariance(after, nodes, t + 1, t + 1, system)
        fill_covariance(between, nodes, t, t + 1, system)
        pairs = (before, after, between, scratch)
        add_momentum_noise(covariance, decay**2, updated, system, t, system.heat[t + 1], noise_x, pairs)
        before, after = after, before
    return terms, weighted, filtered, covariance
