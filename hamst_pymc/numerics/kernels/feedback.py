"""How a whole row of values acts on the next step, beyond each site's own equations.

    inflow[t, i] = pace[t] Σ_k weights[i, k] clip(u[t, sources[i, k]], ±limit)
    log volatility[t] = log_volatility[t] + by_level[0] s + by_level[1] s²,   s = tanh(mean of u[t] + offset[t])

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
    log_volatility: Tensor  # (time,)
    by_level: Tensor  # (2,)
    offset: Tensor  # (time,)


def feedback_graph(f: Feedback, values: Tensor, xp: ArrayModule) -> tuple[Tensor, Tensor]:
    """Return the inflow (step, site) and the volatility (time,) of ``values`` (time, site), in NumPy or PyTensor."""
    inflow = f.pace[:, None] * (xp.clip(values[:-1], -f.limit, f.limit)[:, f.sources] * f.weights).sum(axis=-1)
    level = xp.tanh(values.mean(axis=1) + f.offset)
    return inflow, xp.exp(f.log_volatility + level * (f.by_level[0] + f.by_level[1] * level))


@leaf
def volatility_at(f: Feedback, row: Array, t: int) -> float:
    """Return the volatility at time ``t``, whose values are ``row`` (site,)."""
    level = np.tanh(row.sum() / len(row) + f.offset[t])
    return np.exp(f.log_volatility[t] + level * (f.by_level[0] + f.by_level[1] * level))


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
    """Return the inflow (step, site) at the sites of ``f.weights``, and the volatility (time,), of all ``values``."""
    series = _clipped_series(values, f.limit)
    n_steps = len(values) - 1
    inflow = np.empty((n_steps, len(f.weights)))
    volatility = np.empty(len(values))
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
        volatility[t] = volatility_at(f, values[t], t)
    return inflow, volatility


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
    d_level = np.zeros(2)
    d_offset = np.empty(n_times)
    for i in range(n_sites):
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
        level = np.tanh(values[t].sum() / n_sites + f.offset[t])
        d_level[0] += d_log_volatility[t] * level
        d_level[1] += d_log_volatility[t] * level**2
        d_offset[t] = d_log_volatility[t] * (f.by_level[0] + 2 * f.by_level[1] * level) * (1 - level**2)
        shared = d_offset[t] / n_sites
        for i in range(n_sites):
            d_values[t, i] += shared + (d_series[i, t] if t < n_times - 1 and abs(values[t, i]) < f.limit else 0.0)
    return d_weights, d_level, d_offset
