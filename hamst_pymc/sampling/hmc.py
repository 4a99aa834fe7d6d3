"""Hamiltonian Monte Carlo with a fixed, randomised path length in whitened coordinates.

The motion in the metric's Gaussian is a rotation, which is solved exactly, and only the rest of the
force is applied in kicks (Shahbaba and others' split HMC). The error then grows with the distance from
that Gaussian, where the leapfrog's grows with the number of coordinates.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hamst_pymc.numerics.compiled import Array
from hamst_pymc.sampling.metric import Metric

Density = Callable[[Array], tuple[float, Array]]

MAX_STEPS = 64
DIVERGENCE = 1000.0  # an error in the energy that no stable path makes


class State(NamedTuple):
    """A position with its log density and gradient."""

    position: Array
    log_density: float
    gradient: Array


class Report(NamedTuple):
    """What happened on one path."""

    acceptance_rate: float
    n_steps: int
    energy: float
    diverging: bool
    failed: bool


def transition(
    density: Density, start: State, metric: Metric, step_size: float, duration: float, rng: np.random.Generator
) -> tuple[State, Report]:
    """Follow one path of about ``duration`` and accept or reject its end."""
    # Some shorter steps let a chain out of corners where the usual one is unstable.
    step_size *= rng.uniform(0.3, 0.7) if rng.random() < 0.1 else rng.uniform(0.85, 1.15)
    n_steps = int(np.clip(round(duration * rng.uniform(0.6, 1.4) / step_size), 1, MAX_STEPS))
    velocity = rng.standard_normal(len(start.position))
    threshold, energy = rng.random(), float(velocity @ velocity) / 2 - start.log_density
    state, white, error = start, metric.whiten(start.position), 0.0
    force, cos, sin = metric.pull(start.gradient) + white, np.cos(step_size), np.sin(step_size)
    for taken in range(1, n_steps + 1):
        velocity = velocity + step_size / 2 * force
        white, velocity = cos * white + sin * velocity, cos * velocity - sin * white
        position = metric.centre + metric.push(white)
        state = State(position, *density(position))
        if not np.isfinite(state.log_density):
            return start, Report(0.0, taken, energy, False, True)
        force = metric.pull(state.gradient) + white
        velocity = velocity + step_size / 2 * force
        error = float(velocity @ velocity) / 2 - state.log_density - energy
        if not error < DIVERGENCE:
            return start, Report(0.0, taken, energy, True, False)
    acceptance = float(np.exp(min(0.0, -error)))
    if threshold < acceptance:
        return state, Report(acceptance, n_steps, energy + error, False, False)
    return start, Report(acceptance, n_steps, energy, False, False)
