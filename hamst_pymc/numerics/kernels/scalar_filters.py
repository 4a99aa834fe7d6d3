"""Kalman filters and smoothers of independent scalar series, which are called *modes*, side by side.

With the coefficients of a `System`, a mode's reading z and momentum x follow::

    z[t] = load[t] x[t] + e,      var(e) = volatility[t] (spread_y[t] (1 - share) + leak[t] share)
    x[t+1] = decay[t] x[t] + w,   var(w) = volatility[t+1] spread_x[t] share

The first momentum has the variance ``share``. The smoother is that of Durbin and Koopman (2012, section 4.5).
"""

from typing import NamedTuple

from hamst_pymc.numerics.kernels.compiled import leaf
from hamst_pymc.numerics.kernels.system import System
from hamst_pymc.runtime.types import Array

_FORGOTTEN = 1e-13  # the share of the first momentum that is left in a prediction


class Variances(NamedTuple):
    """What does not depend on the readings. Each is (time, mode), and the last row is zero."""

    precisions: Array  # of a prediction's error; zero at a step that is not seen
    gains: Array
    updated: Array  # the momentum's variance, given the readings so far
    of_pulls: Array
    of_scores: Array


class Smoothed(NamedTuple):
    """What is linear in the readings and in the first momentum's mean. Each is (time, mode), and ends with zeros."""

    errors: Array  # of the predictions
    means: Array  # of the momentum, given all readings
    pulls: Array  # the log likelihood's gradient in the mean of e
    scores: Array  # and in that of the noise that entered this momentum


@leaf
def fill_variances(s: System, shares: Array, seen: Array, out: Variances) -> int:
    """Fill ``out`` for the steps that are ``seen`` (step,); return for how many the first momentum matters."""
    precisions, gains, updated, of_pulls, of_scores = out
    n_steps = len(seen)
    n_modes = len(shares)
    for t in range(n_steps):
        load = s.load[t]
        spread = s.volatility[t] * s.spread_y[t]
        leak = s.volatility[t] * s.leak[t]
        kept = s.decay[t - 1] ** 2 if t else 0.0
        renewed = s.volatility[t] * s.spread_x[t - 1] if t else 1.0
        earlier = max(t - 1, 0)
        for i in range(n_modes):
            variance = kept * updated[earlier, i] + renewed * shares[i]
            noise = spread * (1 - shares[i]) + leak * shares[i]
            precision = seen[t] / (load * load * variance + noise)
            precisions[t, i] = precision
            gains[t, i] = load * variance * precision
            updated[t, i] = variance * (noise * precision + (1 - seen[t]))
    for t in range(n_steps - 1, -1, -1):
        load = s.load[t]
        square = s.decay[t] ** 2
        for i in range(n_modes):
            later = square * of_scores[t + 1, i]
            of_pulls[t, i] = precisions[t, i] + gains[t, i] ** 2 * later
            of_scores[t, i] = load * load * precisions[t, i] + (1 - load * gains[t, i]) ** 2 * later
    longest = 1
    for i in range(n_modes):
        left = 1.0
        t = 0
        while t < n_steps and abs(left) > _FORGOTTEN:
            left *= s.decay[t] * (1 - s.load[t] * gains[t, i])
            t += 1
        longest = max(longest, t)
    return longest


@leaf
def smooth(s: System, variances: Variances, readings: Array, start: float, out: Smoothed) -> None:
    """Fill ``out`` from the ``readings`` (step, mode), if the first momentum has the mean ``start``."""
    errors, means, pulls, scores = out
    n_steps, n_modes = readings.shape
    for t in range(n_steps):
        load = s.load[t]
        decay = s.decay[t - 1] if t else 0.0
        shift = 0.0 if t else start
        earlier = max(t - 1, 0)
        for i in range(n_modes):
            predicted = decay * means[earlier, i] + shift
            errors[t, i] = readings[t, i] - load * predicted
            means[t, i] = predicted + variances.gains[t, i] * errors[t, i]
    for t in range(n_steps - 1, -1, -1):
        load = s.load[t]
        decay = s.decay[t]
        for i in range(n_modes):
            later = decay * scores[t + 1, i]
            pulls[t, i] = variances.precisions[t, i] * errors[t, i] - variances.gains[t, i] * later
            scores[t, i] = load * pulls[t, i] + later
            means[t, i] += variances.updated[t, i] * later
