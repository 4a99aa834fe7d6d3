"""The coefficients of one step of the process, over an interval of any length.

A usual step is u' = β u + α x + e and x' = α² x + w. Over Δ steps the position keeps β^Δ of itself, and gains a sum of
Δ noises e and a *push*: the sum of Δ momenta, each discounted by β for the time that is left. The moments of those sums
are geometric series, which are bounded, and which extend to a Δ that is no whole number.

A row's momentum then stands for the push over the interval that follows it. It is scaled to the stationary variance of
the usual momentum, so that the noises keep their matrices and only these scalars change. Each push has the variance,
and the covariance with the next, that it has when the steps are taken one by one. If no interval is longer than a usual
step, or if β or α is zero, all its other covariances are right too.
"""

from typing import NamedTuple

import numpy as np

from hamst_pymc.runtime.types import Array, ArrayModule, Tensor

_LEAST_RATE = 1e-5  # a memory of exactly one would make the series 0 / 0
_TINY = 1e-12


class Steps(NamedTuple):
    """The fields of a `System` that have an entry for each step, which `kernels/system.py` defines."""

    interval: Tensor
    carry: Tensor
    load: Tensor
    decay: Tensor
    spread_x: Tensor
    spread_y: Tensor
    leak: Tensor


def usual_steps(alpha: Tensor, beta: Tensor, n_steps: int) -> Steps:
    """Return so many steps of the usual length."""
    ones = np.ones(n_steps)
    return Steps(ones, beta * ones, alpha * ones, alpha**2 * ones, ones, ones, 0 * ones)


def leapfrog_steps(alpha: Tensor, beta: Tensor, intervals: Array) -> Steps:
    """Return the paper's steps: one leapfrog step for each of the ``intervals``, which holds only for short ones."""
    ones = np.ones(len(intervals))
    return Steps(intervals, beta**intervals, alpha * intervals, alpha ** (2 * intervals), ones, ones, 0 * ones)


def latent_steps(rho: Tensor, intervals: Array) -> Steps:
    """Return the steps of a latent autoregression with unit variance, which is seen with noise."""
    ones = np.ones(len(intervals))
    decay = rho * ones if np.all(intervals == 1) else rho**intervals
    return Steps(ones, 0 * ones, ones, decay, 1 - decay**2, ones, 0 * ones)


def _forgotten(rate: Tensor, xp: ArrayModule) -> Tensor:
    """Return 1 - exp(-rate), with no loss of digits for a small rate."""
    half = xp.tanh(rate / 2)
    return 2 * half / (1 + half)


def _geometric_sum(rate: Tensor, counts: Array, xp: ArrayModule) -> Tensor:
    """Return the sum of exp(-k rate) for k from 0 to each of ``counts``, less one."""
    return _forgotten(rate * counts, xp) / _forgotten(rate, xp)


def composed_steps(alpha: Tensor, beta: Tensor, intervals: Array, xp: ArrayModule = np) -> Steps:
    """Return the steps that stand for ``intervals`` (step,) of usual steps, for α and β between 0 and 1."""
    lengths = np.append(intervals, 1.0)  # the last row's momentum is the usual one
    x_rate = xp.sqrt(4 * xp.log(alpha) ** 2 + _LEAST_RATE**2)
    y_rate = xp.sqrt(xp.log(beta) ** 2 + _LEAST_RATE**2)
    apart = xp.sqrt((x_rate - y_rate) ** 2 + _TINY**2)
    slower = (x_rate + y_rate - apart) / 2
    carry = xp.exp(-y_rate * lengths)
    spread_y = _geometric_sum(2 * y_rate, lengths, xp)

    # A push's covariances with its first momentum and with its last, and its variance, if a momentum's is one.
    first_terms = _geometric_sum(apart, lengths, xp)
    with_first = xp.exp(slower * (1 - lengths)) * first_terms
    with_last = _geometric_sum(x_rate + y_rate, lengths, xp)
    overlap = (1 + xp.exp(-x_rate - y_rate)) * spread_y - 2 * xp.exp(-x_rate) * carry * with_first
    variance = overlap / _forgotten(x_rate + y_rate, xp)

    # Only a part of a short push lasts beyond its interval. The rest leaks into the position's noise.
    is_short = 1.0 * (lengths < 1)
    kept_variance = with_last * first_terms * xp.exp((slower - x_rate) * is_short * (1 - lengths))
    sd = xp.sqrt(is_short * kept_variance + (1 - is_short) * variance)
    decay = xp.exp(-x_rate) * with_last[:-1] * with_first[1:] / (sd[:-1] * sd[1:])
    renewed = _forgotten(2 * x_rate, xp)  # of the momentum's variance, in a usual step
    spread_x = xp.maximum(1 - decay**2, _TINY) / renewed
    leak = alpha**2 * is_short * xp.maximum(variance - kept_variance, 0.0) / renewed
    return Steps(np.ones(len(intervals)), carry[:-1], alpha * sd[:-1], decay, spread_x, spread_y[:-1], leak[:-1])
