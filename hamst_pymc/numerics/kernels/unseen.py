"""Draws of everything after each site's last known row, with all blocks of sites moving through time in step."""

import numpy as np

from hamst_pymc.numerics.kernels.compiled import kernel
from hamst_pymc.numerics.kernels.feedback import Feedback, fill_inflow, volatility_at
from hamst_pymc.numerics.kernels.innovations import OwnSteps, run_forward
from hamst_pymc.numerics.kernels.stack import Stack, system_at
from hamst_pymc.numerics.kernels.system import window
from hamst_pymc.runtime.types import Array


@kernel
def _draw_row(
    stack: Stack, state: Array, last: Array, t: int, which: int, volatility: Array, inflow: Array, relative_sds: Array,
    normals: Array,
) -> None:  # fmt: skip
    """Draw the unknown values (``which`` 0) or momenta (1) of row ``t``, block by block."""
    first = max(t - 1, 0)
    for f in range(len(stack.signs)):
        system, sites = system_at(stack, f)
        n_known = stack.given[f]
        while n_known < len(sites) and last[which, sites[n_known]] >= t:
            n_known += 1
        if n_known == len(sites):
            continue
        local = np.empty((2, t - first + 1, len(sites)))
        known = np.full((t - first + 1, 2), len(sites))
        own_normals = np.zeros((t - first + 1, 2, len(sites)))
        own_inflow = np.empty((1, len(sites)))
        own_sds = np.empty((1, len(sites)))
        known[-1, which] = n_known
        for i, site in enumerate(sites):
            own_inflow[0, i], own_normals[-1, which, i] = inflow[site], normals[t, which, site]
            own_sds[0, i] = relative_sds[site]
            for row in range(first, t + 1):
                local[0, row - first, i], local[1, row - first, i] = state[0, row, site], state[1, row, site]
        step = window(system, first, t, volatility[first : t + 1], own_inflow, system.start_x)
        run_forward(step, OwnSteps(own_sds, np.zeros((1, len(sites)))), local[0], local[1], known, own_normals, False)
        for i in range(n_known, len(sites)):
            state[which, t, sites[i]] = local[which, -1, i]


@kernel
def draw_onward(stack: Stack, feedback: Feedback, state: Array, last: Array, normals: Array) -> None:
    """Draw, in place, the values and momentum ``state`` (2, time, site) after their ``last`` (2, site) known rows.

    Within each block, the sites that are known longest come first. ``normals`` is (time, 2, site).
    """
    n_times, n_sites = state.shape[1:]
    volatility = np.ones(n_times)
    inflow = np.zeros(n_sites)
    relative_sds = np.ones(n_sites)
    first = last.min() + 1
    if first > 0:
        volatility[first - 1] = volatility_at(feedback, state[0, first - 1], first - 1, relative_sds)
    for t in range(first, n_times):
        if t > 0:
            fill_inflow(inflow, feedback, state[0, t - 1], t - 1)
        _draw_row(stack, state, last, t, 0, volatility, inflow, relative_sds, normals)
        volatility[t] = volatility_at(feedback, state[0, t], t, relative_sds)
        _draw_row(stack, state, last, t, 1, volatility, inflow, relative_sds, normals)
