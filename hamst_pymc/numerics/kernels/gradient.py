"""The exact gradient of the filter's log likelihood, by the disturbance smoother."""

import numpy as np

from hamst_pymc.numerics.kernels import dense
from hamst_pymc.numerics.kernels.compiled import Array, kernel, run
from hamst_pymc.numerics.kernels.filter import known_parts, run_filter, shape_tape, tape_length, whole_term
from hamst_pymc.numerics.kernels.force import force_at
from hamst_pymc.numerics.kernels.potential import pull_covariance
from hamst_pymc.numerics.kernels.simd import LANES, entry, load, store
from hamst_pymc.numerics.kernels.system import System


@kernel
def _covariance_score(out: Array, scale: float, vectors: Array, row: int, information: Array) -> None:
    """Set ``out`` to ``scale`` times (v vᵀ - information) / 2, a Gaussian's score in its covariance."""
    for i in range(len(out)):
        for j in range(0, len(out), LANES):
            store(out, i, j, scale / 2 * (entry(vectors, row, i) * load(vectors, row, j) - load(information, i, j)))


@kernel
def smooth_row(
    system: System, t: int, tape: Array, weighted: Array, filtered: Array, scores: Array, pulls: Array
) -> None:
    """Take one step back: turn ``filtered[t]`` into the smoothed mean, given ``scores[t + 1]``.

    Also sets row ``t`` of ``scores`` and ``pulls`` (time, size), the scores of the predicted mean and of the
    observation noise.
    """
    decay = system.decay[t]
    dense.apply_transposed(pulls, t, tape[t, 1], scores, t + 1)
    dense.apply_transposed(scores, t, tape[t, 2], scores, t + 1)
    for i in range(scores.shape[1]):
        pulls[t, i] = weighted[t, i] - decay * pulls[t, i]
        filtered[t, i] += decay * scores[t, i]
        scores[t, i] = system.load[t] * pulls[t, i] + decay * scores[t + 1, i]


@kernel
def _pull_known_parts(
    system: System, values: Array, counted: Array, forces: Array, scores: Array, pulls: Array, d_values: Array
) -> tuple[float, Array, Array, Array, Array]:
    """Apply the chain rule through ``known_parts``, and add the masses' Jacobian."""
    n_times, n_sites = values.shape
    d_inflow = np.empty((n_times - 1, n_sites))
    d_carry, d_weights = np.zeros(n_times - 1), np.zeros(len(system.force_weights))
    d_forces, d_mass, d_alpha = np.zeros((n_times, n_sites)), np.zeros(n_sites), 0.0
    for t in range(n_times - 1):
        gap, carry = system.gap[t], system.carry[t]
        for i in range(n_sites):
            d_inflow[t, i] = pull = pulls[t, i] * system.mass[i]
            d_values[t + 1, i] -= pull
            d_values[t, i] += carry * pull
            d_carry[t] += pull * values[t, i]
            d_mass[i] += counted[t + 1, i] / system.mass[i]
            d_mass[i] -= pulls[t, i] * (values[t + 1, i] - carry * values[t, i] - system.inflow[t, i])
            d_forces[t, i] -= gap / 2 * (gap * pulls[t, i] + system.alpha * scores[t + 1, i])
            d_forces[t + 1, i] -= gap / 2 * scores[t + 1, i]
            d_alpha -= gap / 2 * scores[t + 1, i] * forces[t, i]
    if len(d_weights):
        for t in range(n_times):
            for i in range(n_sites):
                pull = d_forces[t, i]
                slope = force_at(values[t, i], system.force_weights, system.force_range, pull, d_weights)[1]
                d_values[t, i] += pull * slope
    return d_alpha, d_carry, d_inflow, d_weights, d_mass


@kernel
def log_terms_and_gradient(system: System, values: Array, counted: Array, buffer: Array) -> tuple[Array, Array, System]:
    """Return log p(row | earlier rows) for each row, and their sum's gradient in ``values`` and in ``system``.

    A covariance that is not positive definite gives NaN. ``buffer`` holds at least ``tape_length`` floats, and sets
    the matrices' precision. If it is empty, there is no gradient, and the inputs come back in its place. ``gap`` and
    ``force_range`` are constants, and so is a ``strength`` of exactly zero: their gradient is zero.
    """
    padded, forces, seen, drift = known_parts(system, values)
    n_sites, (n_times, size) = values.shape[1], padded.shape
    n_steps, alpha = n_times - 1, system.alpha
    flat = buffer if len(buffer) else np.empty(tape_length(1, size), buffer.dtype)
    tape = shape_tape(flat, n_steps if len(buffer) else 1, size)
    terms, weighted, means, _ = run_filter(system, padded, counted, seen, drift, dense.zeros(n_times, size), tape)
    terms[0], first_precision, first_weighted = whole_term(system.start_y, padded, n_sites)
    if not len(buffer):
        return terms, values, system
    scores, pulls = dense.zeros(n_times, size), dense.zeros(n_times, size)

    scratch, nodes = dense.zeros_like(tape[0, 0]), padded.astype(tape.dtype)
    information, mixed = dense.zeros_like(scratch), dense.zeros_like(scratch)
    d_r, d_q, d_earlier_q = dense.zeros_like(scratch), dense.zeros_like(scratch), dense.zeros_like(scratch)
    d_noise_y, d_noise_x = dense.zeros_like(scratch), dense.zeros_like(scratch)
    noise_y, noise_x = dense.pad_like(scratch, system.noise_y), dense.pad_like(scratch, system.noise_x)
    d_log_heat = np.zeros(n_times)
    d_load, d_decay, d_spread = np.zeros(n_steps), np.zeros(n_steps), np.zeros(n_steps)
    within, between = dense.zeros_like(nodes), dense.zeros_like(nodes[:2])
    d_alpha = d_strength = d_eta = 0.0
    for t in range(n_steps - 1, -1, -1):
        # d_r and d_q are the scores of this step's two noises before the heat scales them.
        heat = system.heat[t]
        precision, gain, updated = tape[t, 0], tape[t, 1], tape[t, 2]
        loading, decay, square = system.load[t], system.decay[t], system.gap[t] ** 2
        smooth_row(system, t, tape, weighted, means, scores, pulls)
        dense.multiply(mixed, decay**2, information, gain, False)
        dense.multiply(d_r, 1.0, gain.T, mixed, True)
        d_load[t] = dense.inner(mixed, updated)
        d_decay[t] = -decay * dense.inner(information, updated)
        d_spread[t] = dense.inner(d_q, noise_x)
        for i in range(n_sites):
            d_load[t] += pulls[t, i] * means[t, i] - gain[i, i]
            d_decay[t] += scores[t + 1, i] * means[t, i]
        for i in range(size):
            for j in range(0, size, LANES):
                spread = load(d_r, i, j) + load(precision, i, j)
                carried = decay * decay * load(information, i, j) - 2.0 * loading * load(mixed, i, j)
                store(scratch, i, j, loading * loading * spread + carried)
                score = 0.5 * heat * (entry(pulls, t, i) * load(pulls, t, j) - spread)
                store(d_r, i, j, score)
                store(d_noise_y, i, j, load(d_noise_y, i, j) + score)
        dense.symmetrise(information, scratch)
        _covariance_score(d_earlier_q, heat if t else 1.0, scores, t, information)
        d_log_heat[t] += dense.inner(d_r, noise_y)
        d_log_heat[t + 1] += system.spread[t] * d_spread[t]
        dense.combine(d_noise_x, 1.0, d_noise_x, system.spread[t], d_q)
        if system.strength != 0.0:
            # K within row t enters this step's two noises and the momentum noise of the step before.
            earlier = system.gap[t - 1] ** 2 if t else 0.0
            for i in range(size):
                for j in range(0, size, LANES):
                    now = square * load(d_r, i, j) + alpha * alpha * load(d_q, i, j)
                    store(scratch, i, j, square * now + earlier * load(d_earlier_q, i, j))
            own, own_eta, probed = pull_covariance(scratch, d_q, nodes, t, t, system, within)
            cross, cross_eta, _ = pull_covariance(d_q, d_q, nodes[t : t + 2], 0, 1, system, between)
            d_log_heat[t] += system.strength * (own - square * alpha**2 * probed)
            d_log_heat[t + 1] += system.strength * square * alpha * (alpha * probed + 2 * cross)
            d_strength += own + 2 * alpha * square * cross
            d_eta += system.strength * (own_eta + 2 * alpha * square * cross_eta)
            d_alpha += 2 * system.strength * square * (alpha * probed + cross)
            for row in range(2):
                for i in range(size):
                    within[t + row, i] += 2 * alpha * square * between[row, i]
                    between[row, i] = 0.0
        d_q, d_earlier_q = d_earlier_q, d_q

    d_values = np.empty((n_times, n_sites))
    _covariance_score(d_r, 1.0, first_weighted, 0, first_precision)
    for t in range(n_times):
        for i in range(n_sites):
            d_values[t, i] = system.strength * within[t, i] - (first_weighted[0, i] if t == 0 else 0.0)
    pulled = _pull_known_parts(system, values, counted, forces, scores, pulls, d_values)
    by_force, d_carry, d_inflow, d_weights, d_mass = pulled
    gradient = System(
        d_alpha + by_force, d_strength, d_eta, 0.0, 0.0,
        np.zeros(n_steps), d_carry, d_load, d_decay, d_spread, d_log_heat / system.heat, d_inflow, d_weights, d_mass,
        dense.pad(d_noise_y, n_sites, n_sites), dense.pad(d_noise_x, n_sites, n_sites),
        dense.pad(d_r, n_sites, n_sites), dense.pad(d_q, n_sites, n_sites),
    )  # fmt: skip
    return terms, d_values, gradient


def log_terms(system: System, values: Array, counted: Array) -> Array:
    """Return log p(a row's ``counted`` cells | the earlier ones) for each row of ``values`` (time, site)."""
    return run(log_terms_and_gradient, system, values, counted, np.zeros(0))[0]
