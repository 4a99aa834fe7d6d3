"""The state-space form that every model is reduced to.

With values u, momentum x, masses M, persistent force f and step t from row t to row t + 1::

    M (u[t+1] - carry[t] u[t] - inflow[t]) = load[t] x[t] - spread_y[t] interval[t]² f(u[t]) / 2 + e
    x[t+1] = decay[t] x[t] - spread_x[t] interval[t] (alpha f(u[t]) + f(u[t+1])) / 2 + w
    cov(e) = volatility[t] (spread_y[t] (strength interval[t]⁴ K(u[t], u[t]) + noise_y) + leak[t] noise_x + common[t])
    cov(w) = volatility[t+1] spread_x[t] (strength interval[t]² Ω(u[t], u[t+1]) + noise_x)

Multiplying the observation equation by M keeps the masses out of every matrix product. ``volatility[t]``
scales the two noises that first show in row t + 1.

With several variables, a "site" of the kernels is a *series*: one variable at one site. K and Ω are then zero between
variables, and each variable's own volatility multiplies the right side of the first equation by a *relative sd*.
"""

from typing import NamedTuple

from hamst_pymc.numerics.kernels.compiled import as_floats, kernel
from hamst_pymc.runtime.types import Array, Tensor


class System(NamedTuple):
    """Coefficients and matrices of the equations above: arrays, or symbolic tensors in a graph."""

    alpha: Tensor
    strength: Tensor  # σ² / 4
    eta: Tensor
    force_range: Tensor  # half the width of the persistent force's basis
    kernel: Tensor  # of the potential, by its place in KERNELS
    interval: Tensor  # (step,)
    carry: Tensor  # (step,)
    load: Tensor  # (step,)
    decay: Tensor  # (step,)
    spread_x: Tensor  # (step,)
    spread_y: Tensor  # (step,)
    leak: Tensor  # (step,)
    common: Tensor  # (step,), the variance of a noise that all sites share
    volatility: Tensor  # (time,)
    inflow: Tensor  # (step, site)
    force_weights: Tensor  # (basis,), empty without a persistent potential
    mass: Tensor  # (site,)
    variables: Tensor  # (site,), the number of each one's variable
    noise_y: Tensor  # (site, site)
    noise_x: Tensor  # (site, site)
    start_y: Tensor  # (site, site), covariance of u[0]
    start_x: Tensor  # (site, site), covariance of x[0]


N_SCALARS = 5
KERNELS = ("gaussian", "rational_quadratic", "matern52")
MATRICES = ("noise_y", "noise_x", "start_y", "start_x")


def for_kernels(system: System) -> System:
    """Convert to the exact types that the kernels are compiled for."""
    return System(*map(float, system[:N_SCALARS]), *map(as_floats, system[N_SCALARS:]))


@kernel
def window(s: System, first: int, end: int, volatility: Array, inflow: Array, start_x: Array) -> System:
    """Return the system of rows ``first`` to ``end``, with their own ``volatility``, ``inflow`` and first momentum."""
    return System(
        s.alpha, s.strength, s.eta, s.force_range, s.kernel, s.interval[first:end], s.carry[first:end],
        s.load[first:end], s.decay[first:end], s.spread_x[first:end], s.spread_y[first:end], s.leak[first:end],
        s.common[first:end], volatility, inflow, s.force_weights, s.mass, s.variables, s.noise_y, s.noise_x,
        s.start_y, start_x,
    )  # fmt: skip
