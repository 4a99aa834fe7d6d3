"""Predictive laws of the observed cells given earlier observed cells only, with the Student-t scales integrated out.

A Student-t scale multiplies only the newest noise. Here it is taken to scale the whole predictive covariance, by as
much as it does on average, which leaves one integral of one dimension and a proper density. The filter then goes on
from the Student-t scale's posterior mean.
"""

import numpy as np

from hamst_pymc.numerics.kernels import dense, one_step
from hamst_pymc.numerics.kernels.compiled import kernel
from hamst_pymc.numerics.kernels.evidence import EVIDENCE_SIZE, READING
from hamst_pymc.numerics.kernels.feedback import Feedback, fill_inflow, regional_mean, volatility_at
from hamst_pymc.numerics.kernels.one_step import DEPTH, NEWEST, QQ, ROWS, VALUE, WORK_DEPTH, Q
from hamst_pymc.numerics.kernels.stack import Stack, layers, system_at
from hamst_pymc.numerics.kernels.student_scales import ScaleLaw, integrate_scale, mean_scale
from hamst_pymc.runtime.types import Array


@kernel
def _work(buffer: Array, size: int) -> Array:
    return buffer[: WORK_DEPTH * size * size].reshape((WORK_DEPTH, size, size))


@kernel
def _take(row: Array, sites: Array) -> Array:
    taken = np.empty(len(sites))
    for i in range(len(sites)):
        taken[i] = row[sites[i]]
    return taken


@kernel
def _error_variances(evidence: Array, sites: Array) -> Array:
    """Return the variance of each reading's known error at some ``sites``, or zero."""
    variances = np.zeros(len(sites))
    for i in range(len(sites) if len(evidence) else 0):
        if evidence[sites[i], 0] == READING:
            variances[i] = (evidence[sites[i], 2] / evidence[sites[i], 4]) ** 2
    return variances


@kernel
def _record(stack: Stack, states: Array, out: Array) -> None:
    """Set ``out`` (3, site) to each site's mean, its variance, and the part of that from the newest noise."""
    for f in range(len(stack.signs)):
        state = layers(states, DEPTH, stack, f)
        system, sites = system_at(stack, f)
        for i in range(stack.given[f], len(sites)):
            mass = system.mass[i]
            out[0, sites[i]] = state[ROWS, Q, i] / mass
            out[1, sites[i]], out[2, sites[i]] = state[QQ, i, i] / mass**2, state[NEWEST, i, i] / mass**2


@kernel
def _observe(
    stack: Stack,
    law: ScaleLaw,
    t: int,
    states: Array,
    persistence: Array,
    row: Array,
    bounds: Array,
    evidence: Array,
    buffer: Array,
    update: bool,
) -> float:
    """Return the log density of ``row`` (site,). If asked, move the states and the ``persistence``'s two moments on."""
    constant = length = count = newest = 0.0
    if len(bounds) and not update:  # a censored cell's chance is conditional on the rest of its row
        states = states.copy()
        persistence = persistence.copy()
        update = True
    for f in range(len(stack.signs)):
        state = layers(states, DEPTH, stack, f)
        system, sites = system_at(stack, f)
        sign = stack.signs[f]
        work = _work(buffer, stack.sizes[f])
        a, b, c, d = one_step.observe(system, state, _take(row, sites), _error_variances(evidence, sites), work, update)
        constant = constant + sign * a
        length = length + sign * b
        count = count + sign * c
        newest = newest + sign * d
    exponent = -length / 2
    factor = 1.0
    if law.dof > 0.0 and t > 0:
        share = min(max(newest / max(count, 1.0), 0.0), 1.0)
        integral, mean, variance, scale = integrate_scale(law.dof, count, max(length, 0.0), share)
        if count > 0.0 and share > 0.0:
            exponent = integral
            factor = scale
        if update:
            kept = 1 - law.gain if count > 0.0 else 1.0
            persistence[0] = law.memory * (persistence[0] + law.gain * mean)
            persistence[1] = law.memory**2 * (kept**2 * persistence[1] + law.gain**2 * variance)
    for f in range(len(stack.signs) if update else 0):
        state = layers(states, DEPTH, stack, f)
        system, sites = system_at(stack, f)
        work = _work(buffer, stack.sizes[f])
        if len(bounds):
            own = np.empty((len(sites), EVIDENCE_SIZE))
            for i in range(len(sites)):
                for k in range(EVIDENCE_SIZE):
                    own[i, k] = evidence[sites[i], k]
            constant += stack.signs[f] * one_step.observe_partly(system, state, _take(bounds, sites), own, factor, work)
        one_step.turn(system, t, state, factor, work)
    return constant + exponent


@kernel
def _advance(
    stack: Stack, feedback: Feedback, law: ScaleLaw, t: int, states: Array, persistence: Array, buffer: Array
) -> None:
    """Move every state from row ``t`` to the law of the next."""
    row = np.empty(len(feedback.weights))
    inflow = np.empty(len(feedback.weights))
    for f in range(len(stack.signs)):
        state = layers(states, DEPTH, stack, f)
        sites = system_at(stack, f)[1]
        for i in range(stack.given[f], len(sites)):
            row[sites[i]] = state[ROWS, VALUE, i]
    fill_inflow(inflow, feedback, row, t)
    relative_sds = np.ones(len(row))
    volatility = volatility_at(feedback, row, t, relative_sds)
    student_scale = np.exp(persistence[0] + persistence[1] / 2) * mean_scale(law.dof)
    pace = feedback.pace[t] if feedback.sources.shape[1] else 0.0
    for f in range(len(stack.signs)):
        state = layers(states, DEPTH, stack, f)
        system, sites = system_at(stack, f)
        transport = layers(stack.matrices, 5, stack, f)[4]
        work = _work(buffer, stack.sizes[f])
        own_inflow = _take(inflow, sites)
        own_sds = _take(relative_sds, sites if len(feedback.by_level) > 1 else sites[:0])
        one_step.advance(system, t, state, volatility, student_scale, own_inflow, own_sds, pace, transport, work)


@kernel
def _score_each_variable(
    stack: Stack, variables: Array, law: ScaleLaw, t: int, states: Array, persistence: Array, row: Array, bounds: Array,
    evidence: Array, buffer: Array, out: Array,
) -> None:  # fmt: skip
    """Set ``out`` (variable,) to the log density of each variable's own cells in a ``row``."""
    for variable in range(len(out)):
        own_row = row.copy()
        own_bounds = bounds.copy()
        for i in range(len(row)):
            if variables[i] != variable:
                own_row[i] = np.nan
                own_bounds[i : i + 1] = np.nan
        out[variable] = _observe(stack, law, t, states, persistence, own_row, own_bounds, evidence, buffer, False)


@kernel
def predictive_laws(
    stack: Stack,
    feedback: Feedback,
    law: ScaleLaw,
    values: Array,
    bounds: Array,
    evidence: Array,
    shifts: Array,
    lead: int,
    n_scored: int,
) -> tuple[Array, Array, Array]:
    """Predict each row of ``values`` (time, site; NaN where unseen) from one or more rows before.

    ``shifts`` (horizon, time from the first asked for, site) is what a row's values gain when their mean is
    known only from that far back.

    Returns joint log densities (horizon, time), and `_record`'s moments (horizon, time, 3, site) of the rows
    asked for. Forecasts beyond one step start only at the first of those or later; the other entries are NaN.
    The steps from the first ``lead`` rows have no Student-t scale. ``bounds`` (time, site or 0) is finite in censored
    and counted cells, whose ``evidence`` (time, site or 0, entry) is as for `weigh`. A reading with an error is among
    the ``values``. Lastly it returns the log densities (horizon, time, variable) of the first ``n_scored`` variables,
    each by itself.
    """
    n_times, n_sites = values.shape
    horizon = len(shifts)
    first = len(values) - shifts.shape[1]
    f = feedback
    row = np.empty(n_sites)
    tops = np.empty(bounds.shape[1])
    foreseen = Feedback(
        f.sources, f.weights, f.pace, f.limit, f.log_volatility, f.by_level, f.offset.copy(), f.variables
    )
    flat = dense.zeros(1, DEPTH * stack.corners[-1])
    flat_branch = dense.zeros(1, DEPTH * stack.corners[-1])
    states = flat[0]
    branch = flat_branch[0]
    persistence = np.zeros(2)
    buffer = dense.zeros(1, WORK_DEPTH * stack.sizes.max() ** 2)[0]
    unseen = np.full(n_sites, np.nan)
    densities = np.full((horizon, n_times), np.nan)
    marginals = np.full((horizon, n_times, n_scored), np.nan)
    moments = np.full((horizon, n_times - first, 3, n_sites), np.nan)
    for k in range(len(stack.signs)):
        one_step.begin(system_at(stack, k)[0], layers(states, DEPTH, stack, k))
    for t in range(n_times):
        now = law if t > lead else ScaleLaw(0.0, 0.0, 0.0)
        if t:
            _advance(stack, feedback, now, t - 1, states, persistence, buffer)
        if t >= first:
            _record(stack, states, moments[0, t - first])
            _score_each_variable(
                stack, f.variables, now, t, states, persistence, values[t], bounds[t], evidence[t], buffer,
                marginals[0, t],
            )  # fmt: skip
        if t >= first and horizon > 1:
            dense.combine(flat_branch, 1.0, flat, 0.0, flat)
            later = persistence.copy()
            for ahead in range(1, min(horizon, n_times - t)):
                _observe(stack, law, t + ahead - 1, branch, later, unseen, unseen[:0], evidence[t], buffer, True)
                for variable in range(len(f.by_level)):
                    shift = regional_mean(f, shifts[ahead - 1, t + ahead - 1 - first], variable)
                    foreseen.offset[t + ahead - 1, variable] = f.offset[t + ahead - 1, variable] - shift
                _advance(stack, foreseen, law, t + ahead - 1, branch, later, buffer)
                _record(stack, branch, moments[ahead, t + ahead - first])
                for i in range(n_sites):
                    row[i] = values[t + ahead, i] + shifts[ahead, t + ahead - first, i]
                for i in range(len(tops)):
                    tops[i] = bounds[t + ahead, i] + shifts[ahead, t + ahead - first, i]
                then = t + ahead
                densities[ahead, then] = _observe(
                    stack, law, then, branch, later, row, tops, evidence[then], buffer, False
                )
                _score_each_variable(
                    stack, f.variables, law, then, branch, later, row, tops, evidence[then], buffer,
                    marginals[ahead, then],
                )  # fmt: skip
        densities[0, t] = _observe(stack, now, t, states, persistence, values[t], bounds[t], evidence[t], buffer, True)
    return densities, moments, marginals
