"""The state-space form that every model is reduced to.

With values u, momentum x, masses M, persistent force f and step t from row t to row t + 1::

    M (u[t+1] - carry[t] u[t]) = load[t] x[t] - gap[t]² f(u[t]) / 2 + e
    x[t+1] = decay[t] x[t] - gap[t] (alpha f(u[t]) + f(u[t+1])) / 2 + w
    cov(e) = strength gap[t]⁴ K(u[t], u[t]) + noise_y
    cov(w) = strength gap[t]² Ω(u[t], u[t+1]) + spread[t] noise_x

Multiplying the observation equation by M keeps the masses out of every matrix product.
"""

from typing import Any, NamedTuple

from hamst_pymc.numerics.compiled import as_floats


class System(NamedTuple):
    """Coefficients and matrices of the equations above: arrays, or symbolic tensors in a graph."""

    alpha: Any
    strength: Any  # σ² / 4
    eta: Any
    force_range: Any  # half the width of the persistent force's basis
    gap: Any  # (step,)
    carry: Any  # (step,)
    load: Any  # (step,)
    decay: Any  # (step,)
    spread: Any  # (step,)
    force_weights: Any  # (basis,), empty without a persistent potential
    mass: Any  # (site,)
    noise_y: Any  # (site, site)
    noise_x: Any  # (site, site)
    start_y: Any  # (site, site), covariance of u[0]
    start_x: Any  # (site, site), covariance of x[0]


N_SCALARS = 4


def for_kernels(system: System) -> System:
    """Convert to the exact types that the kernels are compiled for."""
    return System(*map(float, system[:N_SCALARS]), *map(as_floats, system[N_SCALARS:]))
