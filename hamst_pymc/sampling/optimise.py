"""Maximising a log density, and measuring its curvature from gradients."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from hamst_pymc.runtime.threads import Mapper
from hamst_pymc.runtime.types import Array
from hamst_pymc.sampling.metric import Metric

Density = Callable[[Array], tuple[float, Array]]

NUDGE = 1e-5
_NONE = np.zeros(0, dtype=int)
_FEW_STEPS = 5
FLAT = 0.1  # a whitened gradient at which the optimiser stops
_REACH = 12.0  # of one run of the optimiser, in a parameter; far out on a log scale lie plateaus with no way back


class State(NamedTuple):
    """A position with its log density and gradient."""

    position: Array
    log_density: float
    gradient: Array


def maximise(
    density: Density, start: State, metric: Metric, max_evaluations: int, n_global: int, least_gain: float = 0.0
) -> State:
    """Run L-BFGS in whitened coordinates. The first ``n_global`` entries are parameters, and do not go far.

    It stops early once a few steps together add less than ``least_gain`` to the log density.
    """
    # A finite wall lets the line search step back.
    best = start
    wall = (1e3 + abs(start.log_density), np.zeros(len(start.position)))

    def objective(white: Array) -> tuple[float, Array]:
        nonlocal best
        position = start.position + metric.push(white)
        if np.abs(position - start.position)[:n_global].max(initial=0.0) > _REACH:
            return wall
        state = State(position, *density(position)) if white.any() else start
        if not np.isfinite(state.log_density):
            return wall
        if state.log_density > best.log_density:
            best = state
        return start.log_density - state.log_density, -metric.pull(state.gradient)

    heights = [start.log_density]

    def watch(_: Array) -> None:
        heights.append(best.log_density)
        if len(heights) > _FEW_STEPS and heights[-1] - heights[-1 - _FEW_STEPS] < least_gain:
            raise StopIteration

    options = {"maxfun": max_evaluations, "gtol": FLAT, "ftol": 1e-12, "maxcor": 30}
    origin = np.zeros(len(start.position))
    optimize.minimize(objective, origin, jac=True, method="L-BFGS-B", options=options, callback=watch)
    return best


def negative_hessian(
    density: Density, position: Array, size: int, mapper: Mapper = map, skipped: Array = _NONE
) -> Array:
    """Return minus the Hessian (size, size) in the leading coordinates.

    A row that fails is the identity's, and so are the ``skipped`` rows and their columns.
    """
    ((_, here),) = mapper(density, [position])  # each thread that evaluates keeps a whole workspace

    def row(index: int) -> Array:
        axis = np.eye(1, len(position), index)[0]
        value, gradient = density(position + NUDGE * axis)
        return ((here - gradient) / NUDGE if np.isfinite(value) else axis)[:size][measured]

    measured = np.setdiff1d(np.arange(size), skipped)
    hessian = np.eye(size)
    hessian[np.ix_(measured, measured)] = np.reshape(list(mapper(row, measured)), (len(measured), len(measured)))
    return hessian
