"""The covariance of the random force V' between values, and the noise matrices built from it."""

from typing import Any

import numpy as np

from hamst_pymc.numerics.kernels.compiled import Array, kernel
from hamst_pymc.numerics.kernels.dense import mirror, symmetrise
from hamst_pymc.numerics.kernels.simd import LANES, entry, exp_negative, load, splat, store, total
from hamst_pymc.numerics.kernels.system import System


def force_covariance(a: Any, b: Any, eta: Any, xp: Any = np) -> Any:
    """K(a, b) of shape (..., n, m) for values (..., n) and (..., m), in NumPy or PyTensor (``xp``)."""
    scaled = eta * (a[..., :, None] - b[..., None, :]) ** 2
    return 2 * eta * (1 - 2 * scaled) * xp.exp(-scaled)


@kernel
def fill_covariance(out: Array, values: Array, first: int, second: int, system: System) -> None:
    """Set ``out = K(values[first], values[second])``; leave it if the potential is switched off."""
    if system.strength == 0.0:
        return
    eta = system.eta
    for i in range(len(out)):
        value = entry(values, first, i)
        for j in range(0, i + 1 if first == second else len(out), LANES):
            distance = value - load(values, second, j)
            scaled = eta * distance * distance
            store(out, i, j, (2.0 * eta - 4.0 * eta * scaled) * exp_negative(scaled))
    if first == second:
        mirror(out)


@kernel
def add_momentum_noise(
    out: Array, keep: float, base: Array, system: System, t: int, heat: float, static: Array, pairs: tuple[Array, ...]
) -> None:
    """Set ``out = keep * base + cov(w)`` for step ``t``, at this ``heat``.

    ``pairs`` holds K within row t, within row t + 1 and between them, then a scratch matrix.
    """
    before, after, between, scratch = pairs
    alpha, spread, weight = system.alpha, heat * system.spread[t], heat * system.strength * system.gap[t] ** 2
    for i in range(len(out)):
        for j in range(0, len(out), LANES):
            omega = alpha * alpha * load(before, i, j) + 2.0 * alpha * load(between, i, j) + load(after, i, j)
            store(scratch, i, j, keep * load(base, i, j) + spread * load(static, i, j) + weight * omega)
    symmetrise(out, scratch)


@kernel
def pull_covariance(
    weights: Array, probe: Array, values: Array, first: int, second: int, eta: float, slopes: Array
) -> tuple[float, float, float]:
    """Differentiate ``sum(weights * K(values[first], values[second]))``.

    Adds its derivative in the values to ``slopes``. Returns the sum itself, its derivative in
    ``eta``, and ``sum(probe * K)``. Recomputing K is cheaper than reading it back from memory.
    """
    weighted = stretched = probed = splat(0.0)
    for i in range(len(weights)):
        value, row_slope = entry(values, first, i), splat(0.0)
        for j in range(0, i + 1 if first == second else len(weights), LANES):
            copies = 2.0 if first == second and j + LANES <= i else 1.0
            distance = value - load(values, second, j)
            scaled = eta * distance * distance
            bell = (2.0 * eta * copies) * exp_negative(scaled)
            covariance = (1.0 - 2.0 * scaled) * bell
            slope = load(weights, i, j) * bell * distance * (4.0 * eta * scaled - 6.0 * eta)
            weighted += load(weights, i, j) * covariance
            probed += load(probe, i, j) * covariance
            stretched += slope * distance
            row_slope += slope
            store(slopes, second, j, load(slopes, second, j) - slope)
        slopes[first, i] += total(row_slope)
    return total(weighted), total(weighted + 0.5 * stretched) / eta, total(probed)
