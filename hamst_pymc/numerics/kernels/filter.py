"""The Kalman filter that integrates the momentum out.

Only the ``counted`` cells enter, whatever finite numbers the others hold. Any subset of sites follows the same
model, so it is exact to leave out each site's last rows. In a Gaussian process, it is exact to leave out any cell.
"""

import threading
from typing import NamedTuple

import numpy as np

from hamst_pymc.numerics.kernels import dense
from hamst_pymc.numerics.kernels.compiled import kernel, leaf, run
from hamst_pymc.numerics.kernels.force import fill_forces
from hamst_pymc.numerics.kernels.potential import add_momentum_noise, fill_covariance
from hamst_pymc.numerics.kernels.simd import TILE, lanes, load, store, total, zero
from hamst_pymc.numerics.kernels.system import System
from hamst_pymc.runtime.types import Array

_scratch = threading.local()


class Rows(NamedTuple):
    """What the filter knows of each time. All are (time, column), padded and in the precision of its history."""

    values: Array
    used: Array  # one where a cell counts
    errors: Array  # of the step from a row: ``load x + e``, until the filter takes its prediction away
    means: Array  # of the momentum: its drift, to which the filter adds its estimate
    weighted: Array  # the errors times their precision


@kernel
def history_length(n_steps: int, n_sites: int) -> int:
    """Count the doubles that record three matrices a step for a backward pass."""
    return 3 * n_steps * dense.padded_size(n_sites) ** 2 + TILE


def up_to(last: Array, n_times: int) -> Array:
    """Return the cells (time, site) that count, if those are each site's rows up to its ``last``."""
    return np.arange(n_times)[:, None] <= last


def reusable_history(n_times: int, n_sites: int, precision: type = np.float64) -> Array:
    """Return this thread's history, grown to suit so many times and sites, to spare page faults."""
    length = run(history_length, n_times - 1, n_sites)
    if len(getattr(_scratch, "history", ())) < length:
        _scratch.history = np.empty(length)
    return _scratch.history.view(precision)


@kernel
def shape_history(buffer: Array, n_steps: int, n_sites: int) -> Array:
    """View a flat buffer as (step, 3, row, column)."""
    rows = dense.padded_size(n_sites)
    columns = rows + -rows % lanes(buffer)
    return dense.align(buffer, 3 * n_steps * rows * columns).reshape((n_steps, 3, rows, columns))


@kernel
def known_parts(system: System, values: Array, counted: Array, history: Array) -> tuple[Rows, Array]:
    """Return the rows that the filter starts from, and the persistent force (time, site)."""
    n_times, n_sites = values.shape
    layers = dense.layers_like(history[0, 0], 5, n_times)
    forces = np.zeros((n_times, n_sites))
    rows = Rows(layers[0], layers[1], layers[2], layers[3], layers[4])
    dense.copy_into(rows.values, values)
    dense.copy_into(rows.used, counted)
    for t in range(n_times):
        fill_forces(forces, values, t, system.force_weights, system.force_range)
    for t in range(n_times - 1):
        carry = system.carry[t]
        shift = system.spread_y[t] * system.interval[t] ** 2 / 2
        kick = system.spread_x[t] * system.interval[t] / 2
        for i in range(n_sites):
            change = values[t + 1, i] - carry * values[t, i] - system.inflow[t, i]
            rows.errors[t, i] = system.mass[i] * change + shift * forces[t, i]
            rows.means[t + 1, i] = -kick * (system.alpha * forces[t, i] + forces[t + 1, i])
    return rows, forces


@leaf
def gaussian_term(covariance: Array, used: Array, errors: Array, weighted: Array, row: int) -> float:
    """Return the log density of ``errors[row]`` where ``used`` (1, column) is one, or NaN.

    Inverts ``covariance`` in place and sets ``weighted[row]`` to the inverse times the errors.
    """
    log_det = dense.invert(covariance, used)
    squares = zero(covariance)
    dense.apply_transposed(weighted, row, covariance, errors, row)
    for j in range(0, len(covariance), lanes(covariance)):
        squares += dense.LOG_TWO_PI * load(used, 0, j) + load(errors, row, j) * load(weighted, row, j)
    return -(log_det + total(squares)) / 2


@kernel
def run_filter(system: System, rows: Rows, history: Array) -> Array:
    """Filter the ``rows``, and return the log density of each after the first.

    Fills ``history`` with each step's precision, gain and filtered covariance; a history of one step is overwritten.
    """
    work = dense.layers_like(history[0, 0], 7, history.shape[2])
    terms = np.zeros(len(rows.values))
    _filter_steps(system, rows, history, work, terms)
    for i in range(len(system.mass)):
        log_mass = np.log(system.mass[i])
        for t in range(1, len(terms)):
            terms[t] += log_mass * rows.used[t, i]
    return terms


@leaf
def _filter_steps(system: System, rows: Rows, history: Array, work: Array, terms: Array) -> None:
    noise_y, noise_x, covariance, scratch = work[0], work[1], work[2], work[3]
    before = work[4]
    after = work[5]
    between = work[6]
    values, used, errors, means, weighted = rows
    dense.copy_into(noise_y, system.noise_y)
    dense.copy_into(noise_x, system.noise_x)
    dense.copy_into(covariance, system.start_x)
    fill_covariance(before, values, 0, 0, system)
    for t in range(len(values) - 1):
        slot = min(t, len(history) - 1)
        precision, gain, updated = history[slot, 0], history[slot, 1], history[slot, 2]
        volatility, loading, decay = system.volatility[t], system.load[t], system.decay[t]
        spread, leak = volatility * system.spread_y[t], volatility * system.leak[t]
        common = volatility * system.common[t]
        weight = spread * system.strength * system.interval[t] ** 4
        for j in range(0, scratch.size, lanes(scratch)):
            noise = weight * load(before, 0, j) + spread * load(noise_y, 0, j) + leak * load(noise_x, 0, j)
            store(precision, 0, j, loading * loading * load(covariance, 0, j) + noise + common)
        dense.combine(errors[t : t + 1], 1.0, errors[t : t + 1], -loading, means[t : t + 1])
        terms[t + 1] = gaussian_term(precision, used[t + 1 : t + 2], errors, weighted, t)
        dense.apply_transposed(scratch, 0, covariance, weighted, t)
        dense.combine(means[t : t + 1], 1.0, means[t : t + 1], loading, scratch)
        dense.combine(means[t + 1 : t + 2], 1.0, means[t + 1 : t + 2], decay, means[t : t + 1])
        dense.multiply(gain, loading, covariance, precision, False)
        dense.multiply(scratch, loading, gain, covariance, True)
        dense.combine(updated, 1.0, covariance, -1.0, scratch)
        fill_covariance(after, values, t + 1, t + 1, system)
        fill_covariance(between, values, t, t + 1, system)
        pairs = (before, after, between, scratch)
        add_momentum_noise(covariance, decay**2, updated, system, t, system.volatility[t + 1], noise_x, pairs)
        before, after = after, before
