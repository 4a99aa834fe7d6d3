"""The covariance of the random force V' between values, and the noise matrices built from it."""

import numpy as np

from hamst_pymc.numerics.kernels.compiled import leaf
from hamst_pymc.numerics.kernels.dense import mirror, symmetrise
from hamst_pymc.numerics.kernels.simd import entry, exp_negative, lanes, load, square_root, store, total, zero
from hamst_pymc.numerics.kernels.system import KERNELS, System
from hamst_pymc.runtime.types import Array, ArrayModule, Tensor


def force_covariance(a: Tensor, b: Tensor, eta: Tensor, kind: float = 0.0, xp: ArrayModule = np) -> Tensor:
    """K(a, b) of shape (..., n, m) for values (..., n) and (..., m), in NumPy or PyTensor (``xp``).

    The potential's correlation is exp(-u), 1 / (1 + u) or Matérn's with r² = 6 u, where u = η (a - b)². Each gives the
    force the variance 2 η.
    """
    difference = a[..., :, None] - b[..., None, :]
    scaled = eta * difference**2
    if KERNELS[int(kind)] == "gaussian":
        return 2 * eta * (1 - 2 * scaled) * xp.exp(-scaled)
    if KERNELS[int(kind)] == "rational_quadratic":
        return 2 * eta * (1 - 3 * scaled) / (1 + scaled) ** 3
    r = xp.sqrt(6 * eta) * xp.abs(difference)
    return 2 * eta * (1 + r - r**2) * xp.exp(-r)


@leaf
def _heavy_tailed(kind: float, scaled: Tensor) -> tuple[Tensor, Tensor]:
    """Return K / 2 η and its slope in u = η (a - b)², for the kernels that are not Gaussian."""
    if kind == 1.0:
        inverse = 1.0 / (1.0 + scaled)
        cube = inverse * inverse * inverse
        return (1.0 - 3.0 * scaled) * cube, 6.0 * (scaled - 1.0) * cube * inverse
    r = square_root(6.0 * scaled)
    decay = exp_negative(r)
    return (1.0 + r - r * r) * decay, 3.0 * (r - 3.0) * decay


@leaf
def keep_within_variables(matrix: Array, system: System) -> None:
    """Set to zero each entry of a ``matrix`` (site, site) that lies between two variables."""
    variables = system.variables
    differences = 0.0
    for i in range(len(variables)):
        differences += abs(variables[i] - variables[0])
    if differences == 0.0:
        return
    for i in range(len(variables)):
        for j in range(len(variables)):
            if variables[i] != variables[j]:
                matrix[i, j] = 0.0


def same_variable(system: System) -> Array:
    """Say whether each pair (site, site) is of one variable."""
    return system.variables[:, None] == system.variables


@leaf
def fill_covariance(out: Array, values: Array, first: int, second: int, system: System) -> None:
    """Set ``out = K(values[first], values[second])``; leave it if the potential is switched off."""
    if system.strength == 0.0:
        return
    eta = system.eta
    for i in range(len(out)):
        value = entry(values, first, i)
        for j in range(0, i + 1 if first == second else len(out), lanes(out)):
            distance = value - load(values, second, j)
            scaled = eta * distance * distance
            if system.kernel == 0.0:
                store(out, i, j, (2.0 * eta - 4.0 * eta * scaled) * exp_negative(scaled))
            else:
                store(out, i, j, 2.0 * eta * _heavy_tailed(system.kernel, scaled)[0])
    if first == second:
        mirror(out)
    keep_within_variables(out, system)


@leaf
def fill_value_noise(
    out: Array, system: System, t: int, volatility: float, within: Array, noise_y: Array, noise_x: Array
) -> None:
    """Set ``out = cov(e)`` for step ``t``, at this ``volatility``. ``within`` is K within row t."""
    spread, leak = volatility * system.spread_y[t], volatility * system.leak[t]
    common = volatility * system.common[t]
    weight = spread * system.strength * system.interval[t] ** 4
    for j in range(0, out.size, lanes(out)):
        noise = weight * load(within, 0, j) + spread * load(noise_y, 0, j) + leak * load(noise_x, 0, j)
        store(out, 0, j, noise + common)


@leaf
def add_momentum_noise(
    out: Array,
    keep: float,
    base: Array,
    system: System,
    t: int,
    volatility: float,
    static: Array,
    pairs: tuple[Array, ...],
) -> None:
    """Set ``out = keep * base + cov(w)`` for step ``t``, at this ``volatility``.

    ``pairs`` holds K within row t, within row t + 1 and between them, then a scratch matrix.
    """
    before, after, between, scratch = pairs
    alpha = system.alpha
    spread = volatility * system.spread_x[t]
    weight = spread * system.strength * system.interval[t] ** 2
    for j in range(0, out.size, lanes(out)):
        omega = alpha * alpha * load(before, 0, j) + 2.0 * alpha * load(between, 0, j) + load(after, 0, j)
        store(scratch, 0, j, keep * load(base, 0, j) + spread * load(static, 0, j) + weight * omega)
    symmetrise(out, scratch)


@leaf
def pull_covariance(
    weights: Array, probes: tuple[Array, Array], values: Array, first: int, second: int, system: System, scale: float,
    slopes: Array,
) -> tuple[float, float, float, float]:  # fmt: skip
    """Differentiate ``sum(weights * K(values[first], values[second]))``.

    Adds ``scale`` times its derivative in K's first and second argument to ``slopes`` (2, time, column). Returns the
    sum itself, its derivative in ``eta``, and ``sum(probe * K)`` for each of the two ``probes``. Recomputing K is
    cheaper than reading it from memory.
    """
    eta = system.eta
    by_first = slopes[0]
    by_second = slopes[1]
    weighted = stretched = first_probed = second_probed = zero(weights)
    first_probe, second_probe = probes
    for i in range(len(system.mass)):
        value = entry(values, first, i)
        row_slope = zero(weights)
        for j in range(0, i + 1 if first == second else len(weights), lanes(weights)):
            copies = 2.0 if first == second and j + lanes(weights) <= i else 1.0
            distance = value - load(values, second, j)
            scaled = eta * distance * distance
            if system.kernel == 0.0:
                bell = exp_negative(scaled)
                shape = (1.0 - 2.0 * scaled) * bell
                curvature = (2.0 * scaled - 3.0) * bell
            else:
                shape, curvature = _heavy_tailed(system.kernel, scaled)
            own = copies * load(weights, i, j)
            slope = own * curvature * distance
            weighted += own * shape
            first_probed += copies * shape * load(first_probe, i, j)
            second_probed += copies * shape * load(second_probe, i, j)
            stretched += slope * distance
            row_slope += slope
            store(by_second, second, j, load(by_second, second, j) - 4 * eta * eta * scale * slope)
        by_first[first, i] += 4 * eta * eta * scale * total(row_slope)
    d_eta = 2 * total(weighted + eta * stretched)
    return 2 * eta * total(weighted), d_eta, 2 * eta * total(first_probed), 2 * eta * total(second_probed)


def average_force_covariances(system: System, values: Array, n_rows: int) -> tuple[Array, Array]:
    """Return K within a row and Ω, both (site, site), averaged over some rows of ``values`` (time, site)."""
    rows = np.unique(np.linspace(0, len(values) - 2, n_rows).astype(int))
    within = force_covariance(values[rows], values[rows], system.eta, system.kernel).mean(axis=0)
    between = force_covariance(values[rows], values[rows + 1], system.eta, system.kernel).mean(axis=0)
    omega = (1 + system.alpha**2) * within + system.alpha * (between + between.T)
    return within * same_variable(system), omega * same_variable(system)
