"""Student-t shocks to the heat, and their echo in later times.

With z[t] the log of an inverse-gamma(dof / 2, dof / 2) shock, the log heat gains z[t] + echo[t], where
echo[t + 1] = memory (echo[t] + gain z[t]).
"""

import math
from typing import NamedTuple

import numpy as np

from hamst_pymc.numerics.kernels.compiled import Array, kernel

_LOWEST, _HIGHEST = -8.0, 24.0  # of a log shock
_POINTS = 64
_NEGLIGIBLE = 20.0  # nats below the peak


class ShockLaw(NamedTuple):
    """The shocks' parameters; a ``dof`` of zero means that there are none."""

    dof: float = 0.0
    memory: float = 0.0
    gain: float = 0.0


@kernel
def mean_shock(dof: float) -> float:
    """Return the mean of a shock, capped where it would be infinite."""
    return 1.0 if dof == 0.0 else dof / max(dof - 2.0, 0.2 * dof)


@kernel
def echoes(logs: Array, memory: float, gain: float) -> Array:
    """Return the echo (time,) of the log shocks ``logs`` (time,)."""
    echo = np.zeros(len(logs))
    for t in range(len(logs) - 1):
        echo[t + 1] = memory * (echo[t] + gain * logs[t])
    return echo


@kernel
def shocks_from_normals(normals: Array, shifts: Array, precisions: Array, law: ShockLaw) -> tuple[Array, Array]:
    """Return log shocks and their echo (time,), each shock measured from its conditional mean in its sd.

    The likelihood of each z + echo is taken to be Gaussian, with these ``shifts`` and ``precisions`` (time,).
    """
    logs, echo = np.empty(len(normals)), np.zeros(len(normals) + 1)
    for t in range(len(normals)):
        total = precisions[t] + law.dof / 2
        logs[t] = (shifts[t] - precisions[t] * echo[t]) / total + normals[t] / np.sqrt(total)
        echo[t + 1] = law.memory * (echo[t] + law.gain * logs[t])
    return logs, echo[:-1]


@kernel
def pull_echoes(d_logs: Array, d_echo: Array, couplings: Array, memory: float, gain: float) -> None:
    """Turn partial derivatives (time,) into total ones in place; each log shock moves by ``couplings`` × its echo."""
    later = 0.0
    for t in range(len(d_logs) - 1, -1, -1):
        d_logs[t] += memory * gain * later
        d_echo[t] += memory * later + couplings[t] * d_logs[t]
        later = d_echo[t]


@kernel
def integrate_shock(dof: float, count: float, length: float, share: float) -> tuple[float, float, float, float]:
    """Integrate a shock out of ``count`` errors of squared ``length``, a ``share`` of whose variance it scales.

    Returns what replaces -length / 2 in the Gaussian log density; the posterior mean and variance of the log
    shock; and the posterior mean of the factor on the errors' variance.
    """
    half, usual, low, high = dof / 2, mean_shock(dof), _LOWEST, _HIGHEST
    heights, factors, step, start = np.empty(_POINTS), np.empty(_POINTS), 0.0, 0.0
    for _ in range(2):  # the second grid spans only the peak
        start, step = low, (high - low) / (_POINTS - 1)
        for k in range(_POINTS):
            shock = np.exp(start + k * step)
            factors[k] = 1 - share + share * shock / usual
            heights[k] = -half * (start + k * step + 1 / shock) - (count * np.log(factors[k]) + length / factors[k]) / 2
        floor, low, high = heights.max() - _NEGLIGIBLE, _HIGHEST, _LOWEST
        for k in range(_POINTS):
            if heights[k] > floor:
                low, high = min(low, start + (k - 1) * step), start + (k + 1) * step
    peak, mass, first, second, factor = heights.max(), 0.0, 0.0, 0.0, 0.0
    for k in range(_POINTS):
        weight, z = np.exp(heights[k] - peak), start + k * step
        mass, first, second = mass + weight, first + weight * z, second + weight * z * z
        factor += weight * factors[k]
    density = peak + np.log(mass * step) + half * np.log(half) - math.lgamma(half)
    return density, first / mass, second / mass - (first / mass) ** 2, factor / mass
