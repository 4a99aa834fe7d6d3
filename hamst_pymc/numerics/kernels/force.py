"""The persistent force V' as a Hilbert-space expansion that fades to zero at the ends of its range."""

import numpy as np

from hamst_pymc.numerics.kernels.compiled import leaf
from hamst_pymc.runtime.types import Array, ArrayModule, Tensor

FADE_START = 0.75  # as a share of the range


def frequencies(n_basis: int, force_range: float) -> Array:
    """Angular frequencies (basis,) of the expansion."""
    return np.pi * np.arange(1, n_basis + 1) / (2 * force_range)


def expanded_force(values: Tensor, weights: Tensor, force_range: Tensor, xp: ArrayModule = np) -> Tensor:
    """Evaluate the force at ``values`` (...) for ``weights`` (basis,), in NumPy or PyTensor (``xp``)."""
    angle = np.pi * (values + force_range) / (2 * force_range)
    outside = xp.clip((xp.abs(values) / force_range - FADE_START) / (1 - FADE_START), 0, 1)
    cosines = xp.cos(angle[..., None] * xp.arange(1, weights.shape[0] + 1))
    return xp.cos(np.pi / 2 * outside) ** 2 * (cosines * weights).sum(-1)


@leaf
def force_at(value: float, weights: Array, force_range: float, pull: float, d_weights: Array) -> Tensor:
    """Return the force and its slope; add ``pull`` times its derivative in the weights to ``d_weights``."""
    if len(weights) == 0 or not abs(value) < force_range:
        return 0.0, 0.0
    rate = np.pi / (2 * force_range)
    fade_rate = np.pi / (force_range * (1 - FADE_START))
    outside = fade_rate * max(abs(value) - FADE_START * force_range, 0.0)
    fade = 1.0
    fade_slope = 0.0
    if outside > 0.0:
        fade = (1 + np.cos(outside)) / 2
        fade_slope = -np.sign(value) * fade_rate * np.sin(outside) / 2
    turn_cos = np.cos(rate * (value + force_range))
    turn_sin = np.sin(rate * (value + force_range))
    cos = 1.0
    sin = 0.0
    force = 0.0
    slope = 0.0
    for j in range(len(weights)):
        cos, sin = cos * turn_cos - sin * turn_sin, sin * turn_cos + cos * turn_sin
        force += weights[j] * cos
        slope -= weights[j] * sin * rate * (j + 1)
        if pull != 0.0:
            d_weights[j] += pull * fade * cos
    return fade * force, fade * slope + fade_slope * force


@leaf
def fill_forces(out: Array, values: Array, row: int, weights: Array, force_range: float) -> None:
    """Set ``out[row]`` to the force at ``values[row]``."""
    if len(weights):
        for i in range(values.shape[1]):
            out[row, i] = force_at(values[row, i], weights, force_range, 0.0, weights)[0]
