"""The Gaussian process's filter, split into one scalar filter for each site's worth of eigenvector.

With no potential, one change of basis makes both noises diagonal. That turns the cost of a step from the cube of the
sites into their square.
"""

import numpy as np
from scipy.linalg import lapack

from hamst_pymc.numerics.kernels.compiled import kernel, run
from hamst_pymc.numerics.kernels.dense import LOG_TWO_PI
from hamst_pymc.numerics.kernels.system import System
from hamst_pymc.runtime.types import Array


@kernel
def _scalar_filters(
    seen: Array, rates: Array, volatility: Array, decay: Array, spread: Array
) -> tuple[Array, Array, Array]:
    """Filter and smooth each column of ``seen`` (step, mode), whose latent noise is ``rates`` times its own.

    Returns (step, mode) arrays of the errors' variances and their weighted squares; the scores of both noises, each
    with its information; and the gradient in each step's decay.
    """
    n_steps, n_modes = seen.shape
    forward = np.empty((2, n_steps, n_modes))
    back = np.zeros((4, n_steps + 1, n_modes))
    means = np.zeros((n_steps + 1, n_modes))
    variances = np.empty((n_steps + 1, n_modes))
    d_decay = np.zeros(n_steps)
    for i in range(n_modes):
        variances[0, i] = rates[i]
    for t in range(n_steps):
        for i in range(n_modes):
            total = variances[t, i] + volatility[t]
            error = seen[t, i] - means[t, i]
            gain = variances[t, i] / total
            forward[0, t, i] = total
            forward[1, t, i] = error * error / total
            means[t + 1, i] = decay[t] * (means[t, i] + gain * error)
            variances[t + 1, i] = decay[t] * decay[t] * gain * volatility[t] + volatility[t + 1] * spread[t] * rates[i]
    for t in range(n_steps - 1, -1, -1):
        slope = 0.0
        for i in range(n_modes):
            precision = 1 / forward[0, t, i]
            error = seen[t, i] - means[t, i]
            gain = variances[t, i] * precision
            score = back[2, t + 1, i]
            information = back[3, t + 1, i]
            pull = error * precision - decay[t] * gain * score
            updated = gain * volatility[t]
            kept = decay[t] * (1 - gain)
            back[0, t, i], back[1, t, i] = pull, precision + decay[t] * decay[t] * gain * gain * information
            back[2, t, i] = pull + decay[t] * score
            back[3, t, i] = precision + kept * kept * information
            slope += score * (means[t, i] + gain * error) + decay[t] * updated * (score * score - information)
        d_decay[t] = slope
    return forward, back, d_decay


def split_filter(system: System, values: Array, backward: bool) -> tuple[Array, Array, System]:
    """Do what `log_terms_and_gradient` does, for a Gaussian process's ``system`` and complete ``values``."""
    s = system
    n_times, n_sites = values.shape
    sds = np.sqrt(s.noise_y.diagonal())
    scaled = s.noise_x / np.outer(sds, sds)
    if not np.isfinite(scaled).all():
        scaled = np.eye(n_sites)
        sds = np.full(n_sites, np.nan)
    rates, basis, _ = lapack.dsyevd(scaled)
    basis /= sds[:, None]
    forward, back, d_decay = run(
        _scalar_filters, (values[1:] - s.inflow) @ basis, rates, s.volatility, s.decay, s.spread_x
    )
    terms = -(np.log(forward[0]) + forward[1]).sum(axis=1) / 2 - np.log(sds).sum() - n_sites * LOG_TWO_PI / 2
    terms = np.append(0.0, terms)
    if not backward:
        return terms, values, system
    pulls, spreads, scores, informations = back
    weights = np.append(1.0, s.volatility[1:] * s.spread_x)  # of the latent noise that enters each row

    def score(vectors: Array, variances: Array, weights: Array) -> Array:
        return basis @ ((vectors.T * weights) @ vectors - np.diag(weights @ variances)) @ basis.T / 2

    d_inflow = pulls[:-1] @ basis.T
    by_row = (scores**2 - informations) @ rates / 2
    d_volatility = (pulls**2 - spreads).sum(axis=1) / 2 + np.append(0.0, s.spread_x * by_row[1:])
    none = np.zeros((n_sites, n_sites))
    no_steps = np.zeros(n_times - 1)
    gradient = System(
        0.0, 0.0, 0.0, 0.0, 0.0, no_steps, no_steps, no_steps, d_decay, s.volatility[1:] * by_row[1:], no_steps,
        no_steps, d_volatility, d_inflow, s.force_weights, np.zeros(n_sites), score(pulls, spreads, s.volatility),
        score(scores, informations, weights), none, none,
    )  # fmt: skip
    return terms, np.vstack([none[0], -d_inflow]), gradient
