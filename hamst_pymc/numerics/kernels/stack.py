"""The systems of several sets of sites in flat arrays, so that one kernel can take them all through time in step."""

from typing import NamedTuple

import numpy as np

from hamst_pymc.numerics.kernels.compiled import kernel
from hamst_pymc.numerics.kernels.dense import padded_size
from hamst_pymc.numerics.kernels.system import MATRICES, System
from hamst_pymc.runtime.types import Array


class Stack(NamedTuple):
    """Set f has the entries ``starts[f]`` to ``starts[f + 1]`` of ``sites``, ``mass`` and ``variables``."""

    shared: System  # of which only the scalars and the steps' coefficients count
    signs: Array  # (set,), of its log likelihood
    given: Array  # (set,), its leading sites that belong to other sets
    starts: Array  # (set + 1,)
    sites: Array
    mass: Array
    variables: Array
    sizes: Array  # (set,), padded
    corners: Array  # (set + 1,), the sums of the squared sizes
    matrices: Array  # for each set, the four of its system and its transport among its own sites


def stack_of(
    systems: list[System], sets: list[tuple[float, int, Array]], transports: list[Array] | None = None
) -> Stack:
    """Pack each set's sign, count of given sites and sites with its system, and any transport (site, site)."""
    counts = np.array([len(sites) for _, _, sites in sets])
    sizes = np.array([padded_size.py_func(count) for count in counts])  # type: ignore[attr-defined]
    corners = np.append(0, np.cumsum(sizes**2))
    matrices = np.zeros(5 * corners[-1])
    for f, (system, count, size) in enumerate(zip(systems, counts, sizes, strict=True)):
        own = [getattr(system, name) for name in MATRICES] + (transports[f : f + 1] if transports else [])
        matrices[5 * corners[f] : 5 * corners[f + 1]].reshape(5, size, size)[: len(own), :count, :count] = own
    signs, given, sites = zip(*sets, strict=True)
    starts = np.append(0, np.cumsum(counts))
    mass = np.concatenate([system.mass for system in systems])
    variables = np.concatenate([system.variables for system in systems])
    by_site = np.concatenate(sites), mass, variables
    return Stack(systems[0], np.array(signs), np.array(given), starts, *by_site, sizes, corners, matrices)


@kernel
def layers(flat: Array, depth: int, stack: Stack, f: int) -> Array:
    """View set ``f``'s part of an array that holds ``depth`` matrices for each set."""
    size = stack.sizes[f]
    return flat[depth * stack.corners[f] : depth * stack.corners[f + 1]].reshape((depth, size, size))


@kernel
def system_at(stack: Stack, f: int) -> tuple[System, Array]:
    """Return set ``f``'s system, whose volatility and inflow are not to be used, and its sites."""
    s = stack.shared
    own = layers(stack.matrices, 5, stack, f)
    where = slice(stack.starts[f], stack.starts[f + 1])
    return System(
        s.alpha, s.strength, s.eta, s.force_range, s.kernel, s.interval, s.carry, s.load, s.decay, s.spread_x,
        s.spread_y, s.leak, s.common, s.volatility, s.inflow, s.force_weights, stack.mass[where],
        stack.variables[where], own[0], own[1], own[2], own[3],
    ), stack.sites[where]  # fmt: skip
