"""Student-t scales, which multiply the volatility, and their persistence into later times.

With z[t] the log of an inverse-gamma(dof / 2, dof / 2) scale, the log volatility gains z[t] + persistence[t], where
persistence[t + 1] = memory (persistence[t] + gain z[t]).
"""

import math
from typing import NamedTuple

import numpy as np

from hamst_pymc.numerics.kernels.compiled import kernel
from hamst_pymc.runtime.types import Tensor

_LOWEST, _HIGHEST = -8.0, 24.0  # of a log scale
_POINTS = 64
_NEGLIGIBLE = 20.0  # nats below the peak


class ScaleLaw(NamedTuple):
    """The scales' parameters; a ``dof`` of zero means that there are none."""

    dof: Tensor = 0.0
    memory: Tensor = 0.0
    gain: Tensor = 0.0


@kernel
def mean_scale(dof: float) -> float:
    """Return the mean of a scale, capped where it would be infinite."""
    return 1.0 if dof == 0.0 else dof / max(dof - 2.0, 0.2 * dof)


@kernel
def integrate_scale(dof: float, count: float, length: float, share: float) -> tuple[float, float, float, float]:
    """Integrate a scale out of ``count`` errors of squared ``length``, a ``share`` of whose variance it scales.

    Returns what replaces -length / 2 in the Gaussian log density; the posterior mean and variance of the log
    scale; and the posterior mean of the factor on the errors' variance.
    """
    half = dof / 2
    usual = mean_scale(dof)
    low = _LOWEST
    high = _HIGHEST
    heights = np.empty(_POINTS)
    factors = np.empty(_POINTS)
    step = 0.0
    start = 0.0
    for _ in range(2):  # the second grid spans only the peak
        start = low
        step = (high - low) / (_POINTS - 1)
        scale = np.exp(start - step)
        growth = np.exp(step)
        for k in range(_POINTS):
            scale *= growth
            factors[k] = 1 - share + share * scale / usual
            heights[k] = -half * (start + k * step + 1 / scale) - (count * np.log(factors[k]) + length / factors[k]) / 2
        floor = heights.max() - _NEGLIGIBLE
        low = _HIGHEST
        high = _LOWEST
        for k in range(_POINTS):
            if heights[k] > floor:
                low = min(low, start + (k - 1) * step)
                high = start + (k + 1) * step
    peak = heights.max()
    mass = 0.0
    first = 0.0
    second = 0.0
    factor = 0.0
    for k in range(_POINTS):
        weight = np.exp(heights[k] - peak)
        z = start + k * step
        mass = mass + weight
        first = first + weight * z
        second = second + weight * z * z
        factor += weight * factors[k]
    density = peak + np.log(mass * step) + half * np.log(half) - math.lgamma(half)
    return density, first / mass, second / mass - (first / mass) ** 2, factor / mass
