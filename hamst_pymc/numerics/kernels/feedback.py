"""How a whole row of values acts on the next step, beyond each site's own equations.

    inflow[t, i] = pace[t] Σ_k weights[i, k] clip(u[t, sources[i, k]], ±limit)
    log volatility[t] = log_volatility[t] + by_level[0] s + by_level[1] s²,   s = tanh(mean of u[t] + offset[t])

Each variable has its own log volatility, from its own values. Their mean scales the noises, and a variable's departure
from that mean sets its relative sd.

Given all the values, both are known, so the filter stays exact. Both are bounded, so no path can explode.
"""

from typing import NamedTuple

import numpy as np

from hamst_pymc.numerics.kernels.compiled import kernel, leaf
from hamst_pymc.runtime.types import Array, ArrayModule, Tensor


class Feedback(NamedTuple):
    """The terms above: arrays, or symbolic tensors in a graph."""

    sources: Tensor  # (site, source), integers; there may be no sources
    weights: Tensor  # (site, source)
    pace: Tensor  # (step,)
    limit: Tensor
    log_volatility: Tensor  # (time, variable)
    by_level: Tensor  # (variable, 2)
    offset: Tensor  # (time, variable)
    variables: Tensor  # (site,), integers, for the columns of the values


def levels(f: Feedback, values: Tensor, xp: ArrayModule = np) -> Tensor:
    """Return the squashed regional levels (time, variable) of ``values`` (time, site), in NumPy or PyTensor."""
    indicators = np.eye(f.variables.max() + 1)[f.variables]
    return xp.tanh(xp.dot(values, indicators / indicators.sum(axis=0)) + f.offset)


def log_volatilities(f: Feedback, level: Tensor) -> Tensor:
    """Return the log volatilities (time, variable) at some squashed regional levels of that shape."""
    return f.log_volatility + level * (f.by_level[:, 0] + f.by_level[:, 1] * level)


def feedback_graph(f: Feedback, values: Tensor, xp: ArrayModule) -> tuple[Tensor, Tensor]:
    """Return the inflow (step, site) and the log volatilities of ``values`` (time, site), in NumPy or PyTensor."""
    inflow = f.pace[:, None] * (xp.clip(values[:-1], -f.limit, f.limit)[:, f.sources] * f.weights).sum(axis=-1)
    return inflow, log_volatilities(f, levels(f, values, xp))


@leaf
def regional_mean(f: Feedback, row: Array, variable: int) -> float:
    """Return the mean of one variable's entries in a ``row`` (site,)."""
    total = 0.0
    count = 0
    for i in range(len(row)):
        total += row[i] * (f.variables[i] == variable)
        count += f.variables[i] == variable
    return total / count


@leaf
def _log_volatility(f: Feedback, row: Array, t: int, variable: int) -> float:
    level = np.tanh(regional_mean(f, row, variable) + f.offset[t, variable])
    return f.log_volatility[t, variable] + level * (f.by_level[variable, 0] + f.by_level[variable, 1] * level)


@leaf
def volatility_at(f: Feedback, row: Array, t: int, relative_sds: Array) -> float:
    """Return the volatility at time ``t``, whose values are ``row`` (site,), and set the ``relative_sds`` (site,)."""
    mean = 0.0
    for variable in range(len(f.by_level)):
        own = _log_volatility(f, row, t, variable)
        mean += own / len(f.by_level)
        for i in range(len(row)):
            if f.variables[i] == variable:
                relative_sds[i] = own
    for i in range(len(row)):
        relative_sds[i] = np.exp((relative_sds[i] - mean) / 2)
    return np.exp(mean)


@leaf
def fill_inflow(out: Array, f: Feedback, row: Array, t: int) -> None:
    """Set ``out`` (site,) to the inflow of step ``t``, which starts from ``row``."""
    for i in range(len(out)):
        total = 0.0
        for k in range(f.sources.shape[1]):
            total += f.weights[i, k] * min(max(row[np.uint64(f.sources[i, k])], -f.limit), f.limit)
        out[i] = f.pace[t] * total


@kernel
def _clipped_series(values: Array, limit: float) -> Array:
    series = np.empty((values.shape[1], len(values) - 1))
    for t in range(len(values) - 1):
        for i in range(values.shape[1]):
            series[i, t] = min(max(values[t, i], -limit), limit)
    return series


@kernel
def apply_feedback(f: Feedback, values: Array) -> tuple[Array, Array]:
    """Return the inflow (step, site) at the sites of ``f.weights``, and the log volatilities (time, variable)."""
    series = _clipped_series(values, f.limit)
    n_steps = len(values) - 1
    inflow = np.empty((n_steps, len(f.weights)))
    logs = np.empty(f.offset.shape)
    total = np.zeros(n_steps)
    for i in range(len(f.weights)):
        for k in range(f.sources.shape[1]):
            weight = f.weights[i, k]
            source = series[f.sources[i, k]]
            for t in range(n_steps):
                total[t] += weight * source[t]
        for t in range(n_steps):
            inflow[t, i] = f.pace[t] * total[t]
            total[t] = 0.0
    for t in range(len(values)):
        for variable in range(len(f.by_level)):
            logs[t, variable] = _log_volatility(f, values[t], t, variable)
    return inflow, logs


@kernel
def pull_feedback(
    f: Feedback, values: Array, d_inflow: Array, d_log_volatility: Array, d_values: Array
) -> tuple[Array, Array, Array]:
    """Add the feedback's gradient to ``d_values``; return that in ``weights``, ``by_level`` and ``offset``."""
    n_times, n_sites = values.shape
    series = _clipped_series(values, f.limit)
    d_series = np.zeros((n_sites, n_times - 1))
    d_weights = np.zeros(f.weights.shape)
    pulls = np.empty(n_times - 1)
    d_level = np.zeros(f.by_level.shape)
    d_offset = np.empty(f.offset.shape)
    counts = np.zeros(len(f.by_level))
    for i in range(n_sites):
        counts[f.variables[i]] += 1
        for t in range(n_times - 1):
            pulls[t] = f.pace[t] * d_inflow[t, i]
        for k in range(f.sources.shape[1]):
            weight = f.weights[i, k]
            source = series[f.sources[i, k]]
            d_source = d_series[f.sources[i, k]]
            total = 0.0
            for t in range(n_times - 1):
                total += pulls[t] * source[t]
                d_source[t] += pulls[t] * weight
            d_weights[i, k] = total
    for t in range(n_times):
        for variable in range(len(counts)):
            level = np.tanh(regional_mean(f, values[t], variable) + f.offset[t, variable])
            slope = d_log_volatility[t, variable]
            d_level[variable, 0] += slope * level
            d_level[variable, 1] += slope * level**2
            by_level = f.by_level[variable, 0] + 2 * f.by_level[variable, 1] * level
            d_offset[t, variable] = slope * by_level * (1 - level**2)
        for i in range(n_sites):
            shared = d_offset[t, f.variables[i]] / counts[f.variables[i]]
            d_values[t, i] += shared + (d_series[i, t] if t < n_times - 1 and abs(values[t, i]) < f.limit else 0.0)
    return d_weights, d_level, d_offset
