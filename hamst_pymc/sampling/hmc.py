"""Hamiltonian Monte Carlo with a fixed, randomised path length in whitened coordinates.

The motion in the metric's Gaussian is a rotation, which is solved exactly, and only the rest of the
force is applied in kicks (Shahbaba and others' split HMC). The error then grows with the distance from
that Gaussian, where the leapfrog's grows with the number of coordinates. Each kick comes in the middle of its step,
which halves that error, and leaves the ends of a path in need of no gradient.
"""

from typing import NamedTuple

import numpy as np

from hamst_pymc.sampling.metric import Metric
from hamst_pymc.sampling.optimise import State
from hamst_pymc.sampling.target import Spot, Target

_ODD_QUARTER_TURNS = (1.7, 4.7)
MAX_STEPS = 64
DIVERGENCE = 1000.0  # an error in the energy that no stable path makes


class Report(NamedTuple):
    """What happened on one path."""

    acceptance_rate: float
    n_steps: int
    energy: float
    diverging: bool
    failed: bool


def _duration(mean: float, rng: np.random.Generator) -> float:
    """Draw a path's length. After half a turn a Gaussian coordinate is as far out as it was, so that is avoided."""
    short, long = _ODD_QUARTER_TURNS
    if not short < mean < long:
        return mean * rng.uniform(0.85, 1.15)
    return (long if rng.random() < (mean - short) / (long - short) else short) + rng.uniform(-0.25, 0.25)


def transition(
    target: Target, start: Spot, metric: Metric, step_size: float, duration: float, rng: np.random.Generator
) -> tuple[Spot, Report, list[State]]:
    """Follow one path of about ``duration`` and accept or reject its end. Also return an accepted path's states."""
    # Some shorter steps let a chain out of corners where the usual one is unstable.
    step_size *= rng.uniform(0.4, 0.7) if rng.random() < 0.07 else rng.uniform(0.85, 1.15)
    n_steps = int(np.clip(_duration(duration, rng) / step_size + rng.random(), 1, MAX_STEPS))
    velocity = rng.standard_normal(len(start.position))
    threshold, energy = rng.random(), float(velocity @ velocity) / 2 - start.log_density
    # As a complex number, a coordinate and its velocity turn together.
    phase, half_turn, states = metric.whiten(start.position) + 1j * velocity, np.exp(-0.5j * step_size), []
    for taken in range(1, n_steps + 1):
        phase *= half_turn
        white = phase.real.copy()
        states.append(state := target.path_state(metric.centre + metric.push(white)))
        if not np.isfinite(state.log_density):
            return start, Report(0.0, taken, energy, False, True), []
        if -state.log_density - energy > DIVERGENCE:
            return start, Report(0.0, taken, energy, True, False), []
        phase.imag += step_size * (metric.pull(state.gradient) + white)
        phase *= half_turn
    end = target.spot(metric.centre + metric.push(phase.real.copy()))
    error = float(phase.imag @ phase.imag) / 2 - end.log_density - energy
    if not error < DIVERGENCE:
        return start, Report(0.0, n_steps, energy, not np.isnan(error), bool(np.isnan(error))), []
    acceptance = float(np.exp(min(0.0, -error)))
    if threshold < acceptance:
        return end, Report(acceptance, n_steps, energy + error, False, False), states
    return start, Report(acceptance, n_steps, energy, False, False), []
