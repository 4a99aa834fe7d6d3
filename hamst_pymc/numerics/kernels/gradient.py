"""The exact gradient of the filter's log likelihood, by the disturbance smoother."""

import numpy as np

from hamst_pymc.numerics.kernels import dense
from hamst_pymc.numerics.kernels.compiled import kernel, leaf, run
from hamst_pymc.numerics.kernels.filter import (
    Rows,
    gaussian_term,
    history_length,
    known_parts,
    run_filter,
    shape_history,
)
from hamst_pymc.numerics.kernels.force import force_at
from hamst_pymc.numerics.kernels.potential import keep_within_variables, pull_covariance
from hamst_pymc.numerics.kernels.simd import entry, lanes, load, store, total, zero
from hamst_pymc.numerics.kernels.system import System
from hamst_pymc.runtime.types import Array


@leaf
def _covariance_score(out: Array, scale: float, vectors: Array, row: int, information: Array) -> None:
    """Set ``out`` to ``scale`` times (v vᵀ - information) / 2, a Gaussian's score in its covariance."""
    for j in range(0, len(out), lanes(out)):
        for i in range(len(out)):
            store(out, i, j, scale / 2 * (entry(vectors, row, i) * load(vectors, row, j) - load(information, i, j)))


@leaf
def smooth_row(system: System, t: int, history: Array, rows: Rows, scores: Array, pulls: Array) -> None:
    """Take one step back: turn row ``t``'s filtered mean into the smoothed one, given ``scores[t + 1]``.

    Also sets row ``t`` of ``scores`` and ``pulls`` (time, column), the scores of the predicted mean and of the
    observation noise.
    """
    decay = system.decay[t]
    dense.apply_transposed(pulls, t, history[t, 1], scores, t + 1)
    dense.apply_transposed(scores, t, history[t, 2], scores, t + 1)
    for j in range(0, scores.shape[1], lanes(scores)):
        store(pulls, t, j, load(rows.weighted, t, j) - decay * load(pulls, t, j))
        store(rows.means, t, j, load(rows.means, t, j) + decay * load(scores, t, j))
        store(scores, t, j, system.load[t] * load(pulls, t, j) + decay * load(scores, t + 1, j))


@leaf
def _smooth_steps(
    system: System, rows: Rows, history: Array, work: Array, by_cell: Array, by_step: Array
) -> tuple[float, float, float]:
    """Run the smoother, and return the gradient in alpha, the strength and eta, as far as it passes through K.

    Leaves the gradient in ``noise_y``, ``noise_x`` and ``start_x`` first in ``work``. Fills ``by_cell`` with the
    scores, the pulls and two shares of the gradient in K's values, and ``by_step`` with that in the load, the decay,
    the two spreads, the leak and the common noise.
    """
    d_noise_y, d_noise_x, d_q, d_earlier_q, d_r = work[0], work[1], work[2], work[3], work[4]
    noise_y, noise_x, information, mixed, scratch = work[5], work[6], work[7], work[8], work[9]
    scores = by_cell[0]
    pulls = by_cell[1]
    slopes = by_cell[2:]
    alpha = system.alpha
    d_load, d_decay, d_spread_x, d_spread_y, d_leak = by_step[0], by_step[1], by_step[2], by_step[3], by_step[4]
    dense.copy_into(noise_y, system.noise_y)
    dense.copy_into(noise_x, system.noise_x)
    d_alpha = d_strength = d_eta = 0.0
    for t in range(len(history) - 1, -1, -1):
        # d_r and d_q are the scores of this step's two noises before the volatility scales them.
        precision = history[t, 0]
        gain = history[t, 1]
        updated = history[t, 2]
        volatility = system.volatility[t]
        loading = system.load[t]
        decay = system.decay[t]
        square = system.interval[t] ** 2
        spread_x, spread_y, leak = system.spread_x[t], system.spread_y[t], system.leak[t]
        smooth_row(system, t, history, rows, scores, pulls)
        dense.multiply(mixed, decay**2, information, gain, False)
        dense.multiply(d_r, 1.0, gain.T, mixed, True)
        by_load = by_decay = by_spread_x = by_spread_y = by_leak = by_common = zero(d_r)
        for j in range(0, len(d_r), lanes(d_r)):
            by_load += load(pulls, t, j) * load(rows.means, t, j)
            by_decay += load(scores, t + 1, j) * load(rows.means, t, j)
            for i in range(len(d_r)):
                by_load += load(mixed, i, j) * load(updated, i, j)
                by_decay -= decay * load(information, i, j) * load(updated, i, j)
                by_spread_x += load(d_q, i, j) * load(noise_x, i, j)
                variance = load(d_r, i, j) + load(precision, i, j)
                carried = decay * decay * load(information, i, j) - 2.0 * loading * load(mixed, i, j)
                score = 0.5 * volatility * (entry(pulls, t, i) * load(pulls, t, j) - variance)
                by_spread_y += score * load(noise_y, i, j)
                by_leak += score * load(noise_x, i, j)
                by_common += score
                store(scratch, i, j, loading * loading * variance + carried)
                store(d_r, i, j, score)
                store(d_noise_y, i, j, load(d_noise_y, i, j) + spread_y * score)
                store(d_noise_x, i, j, load(d_noise_x, i, j) + spread_x * load(d_q, i, j) + leak * score)
        d_load[t], d_decay[t] = total(by_load), total(by_decay)
        d_spread_x[t] += total(by_spread_x)
        d_spread_y[t], d_leak[t] = total(by_spread_y), total(by_leak)
        by_step[5, t] = total(by_common)
        for i in range(len(gain)):
            d_load[t] -= entry(gain, i, i)
        dense.symmetrise(information, scratch)
        _covariance_score(d_earlier_q, volatility if t else 1.0, scores, t, information)
        if system.strength != 0.0:
            # K within row t enters this step's two noises and the momentum noise of the step before.
            in_r = spread_y * square * square
            in_q = spread_x * square * alpha * alpha
            in_earlier_q = system.spread_x[t - 1] * system.interval[t - 1] ** 2 if t else 0.0
            for j in range(0, d_r.size, lanes(d_r)):
                now = in_r * load(d_r, 0, j) + in_q * load(d_q, 0, j)
                store(scratch, 0, j, now + in_earlier_q * load(d_earlier_q, 0, j))
            keep_within_variables(scratch, system)
            keep_within_variables(d_r, system)
            keep_within_variables(d_q, system)
            twice = 2 * alpha * spread_x * square
            probes = (d_r, d_q)
            own, own_eta, of_r, of_q = pull_covariance(scratch, probes, rows.values, t, t, system, 1.0, slopes)
            cross, cross_eta, _, _ = pull_covariance(d_q, probes, rows.values, t, t + 1, system, twice, slopes)
            d_spread_y[t] += system.strength * square * square * of_r
            d_spread_x[t] += system.strength * square * alpha * (alpha * of_q + 2 * cross)
            if t:
                d_spread_x[t - 1] += system.strength * (own - in_r * of_r - in_q * of_q) / system.spread_x[t - 1]
            d_strength += own + twice * cross
            d_eta += system.strength * (own_eta + twice * cross_eta)
            d_alpha += 2 * system.strength * spread_x * square * (alpha * of_q + cross)
        d_q, d_earlier_q = d_earlier_q, d_q
    dense.copy_into(work[2], d_q)
    return d_alpha, d_strength, d_eta


@kernel
def _pull_known_parts(
    system: System, values: Array, counted: Array, forces: Array, scores: Array, pulls: Array, d_values: Array,
    d_spread_x: Array, d_spread_y: Array,
) -> tuple[float, Array, Array, Array, Array]:  # fmt: skip
    """Apply the chain rule through ``known_parts``, and add the masses' Jacobian."""
    n_times, n_sites = values.shape
    d_inflow = np.empty((n_times - 1, n_sites))
    d_carry = np.zeros(n_times - 1)
    d_weights = np.zeros(len(system.force_weights))
    d_forces = np.zeros((n_times, n_sites))
    d_mass = np.zeros(n_sites)
    d_alpha = 0.0
    for t in range(n_times - 1):
        carry = system.carry[t]
        for i in range(n_sites):
            d_inflow[t, i] = pull = pulls[t, i] * system.mass[i]
            d_values[t + 1, i] -= pull
            d_values[t, i] += carry * pull
            d_carry[t] += pull * values[t, i]
            d_mass[i] += counted[t + 1, i] / system.mass[i]
            d_mass[i] -= pulls[t, i] * (values[t + 1, i] - carry * values[t, i] - system.inflow[t, i])
    if len(d_weights):
        for t in range(n_times - 1):
            interval, spread_x, spread_y = system.interval[t], system.spread_x[t], system.spread_y[t]
            for i in range(n_sites):
                by_shift = -(interval**2) / 2 * pulls[t, i]
                by_kick = -interval / 2 * scores[t + 1, i]
                d_forces[t, i] += spread_y * by_shift + spread_x * system.alpha * by_kick
                d_forces[t + 1, i] += spread_x * by_kick
                d_alpha += spread_x * by_kick * forces[t, i]
                d_spread_x[t] += by_kick * (system.alpha * forces[t, i] + forces[t + 1, i])
                d_spread_y[t] += by_shift * forces[t, i]
        for t in range(n_times):
            for i in range(n_sites):
                pull = d_forces[t, i]
                slope = force_at(values[t, i], system.force_weights, system.force_range, pull, d_weights)[1]
                d_values[t, i] += pull * slope
    return d_alpha, d_carry, d_inflow, d_weights, d_mass


@kernel
def log_terms_and_gradient(system: System, values: Array, counted: Array, buffer: Array) -> tuple[Array, Array, System]:
    """Return log p(row | earlier rows) for each row, and their sum's gradient in ``values`` and in ``system``.

    A covariance that is not positive definite gives NaN. ``buffer`` holds at least ``history_length`` floats, and sets
    the matrices' precision. If it is empty, there is no gradient, and the inputs come back in its place. ``interval``
    and ``force_range`` are constants, and so is a ``strength`` of exactly zero: their gradient is zero.
    """
    n_times, n_sites = values.shape
    size = dense.padded_size(values.shape[1])
    if len(buffer):
        history = shape_history(buffer, n_times - 1, n_sites)
    else:
        history = shape_history(np.empty(2 * history_length(1, size), buffer.dtype), 1, n_sites)
    rows, forces = known_parts(system, values, counted, history)
    terms = run_filter(system, rows, history)
    d_start = dense.pad(system.start_y, size, size)
    first = dense.pad(values, 1, size)
    weighted = dense.zeros(1, size)
    terms[0] = gaussian_term(d_start, dense.pad(np.ones((1, n_sites)), 1, size), first, weighted, 0)
    if not len(buffer):
        return terms, values, system
    work = dense.layers_like(history[0, 0], 10, size)
    by_cell = dense.layers_like(history[0, 0], 4, n_times)
    scores = by_cell[0]
    pulls = by_cell[1]
    by_step = np.zeros((6, n_times - 1))
    d_values = np.empty((n_times, n_sites))
    d_alpha, d_strength, d_eta = _smooth_steps(system, rows, history, work, by_cell, by_step)
    _covariance_score(d_start, 1.0, weighted, 0, d_start)
    d_load, d_decay, d_spread_x, d_spread_y, d_leak = by_step[0], by_step[1], by_step[2], by_step[3], by_step[4]
    d_common = by_step[5]
    d_volatility = np.zeros(n_times)
    for t in range(n_times - 1):  # the volatility multiplies the same covariances as these coefficients
        d_volatility[t] += system.common[t] * d_common[t] / system.volatility[t]
        d_volatility[t] += (system.spread_y[t] * d_spread_y[t] + system.leak[t] * d_leak[t]) / system.volatility[t]
        d_volatility[t + 1] += system.spread_x[t] * d_spread_x[t] / system.volatility[t + 1]
    for t in range(n_times):
        for i in range(n_sites):
            d_values[t, i] = system.strength * (by_cell[2, t, i] + by_cell[3, t, i]) - weighted[0, i] * (t == 0)
    pulled = _pull_known_parts(system, values, counted, forces, scores, pulls, d_values, d_spread_x, d_spread_y)
    by_force, d_carry, d_inflow, d_weights, d_mass = pulled
    gradient = System(
        d_alpha + by_force, d_strength, d_eta, 0.0, 0.0, np.zeros(n_times - 1), d_carry,
        d_load, d_decay, d_spread_x, d_spread_y, d_leak, d_common, d_volatility, d_inflow, d_weights, d_mass,
        np.zeros(n_sites), dense.pad(work[0], n_sites, n_sites), dense.pad(work[1], n_sites, n_sites),
        dense.pad(d_start, n_sites, n_sites), dense.pad(work[2], n_sites, n_sites),
    )  # fmt: skip
    return terms, d_values, gradient


def log_terms(system: System, values: Array, counted: Array) -> Array:
    """Return log p(a row's ``counted`` cells | the earlier ones) for each row of ``values`` (time, site)."""
    return run(log_terms_and_gradient, system, values, counted, np.zeros(0))[0]
