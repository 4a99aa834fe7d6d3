"""Hamiltonian Monte Carlo with a fixed, randomised path length in whitened coordinates.

The motion in the metric's Gaussian is a rotation, which is solved exactly, and only the rest of the
force is applied in kicks (Shahbaba and others' split HMC). The error then grows with the distance from
that Gaussian, where the leapfrog's grows with the number of coordinates. Each kick comes in the middle of its step,
which halves that error, and leaves the ends of a path in need of no gradient.

A path keeps some of the last one's velocity (Horowitz's generalised HMC). A quarter turn renews every direction that
the metric suits, and along a ridge that is longer than it expects, the chain then goes on rather than turning back.
"""

from typing import NamedTuple

import numpy as np

from hamst_pymc.numerics.kernels.compiled import Array
from hamst_pymc.sampling.metric import Metric
from hamst_pymc.sampling.optimise import State
from hamst_pymc.sampling.target import Spot, Target

_KEPT = 0.6  # of the velocity; with more, the coordinates' squares would mix slowly
MAX_STEPS = 64
DIVERGENCE = 1000.0  # an error in the energy that no stable path makes


class Report(NamedTuple):
    """What happened on one path."""

    acceptance_rate: float
    n_steps: int
    energy: float
    diverging: bool
    failed: bool
    velocity: Array  # whitened, for the next path; a rejection reverses it
    states: list[State]  # those of an accepted path


def transition(
    target: Target,
    start: Spot,
    metric: Metric,
    step_size: float,
    duration: float,
    rng: np.random.Generator,
    last_velocity: Array | None = None,
) -> tuple[Spot, Report]:
    """Follow one path of about ``duration``, and accept or reject its end."""
    # Some shorter steps let a chain out of corners where the usual one is unstable.
    step_size *= rng.uniform(0.4, 0.7) if rng.random() < 0.07 else rng.uniform(0.85, 1.15)
    n_steps = int(np.clip(duration * rng.uniform(0.85, 1.15) / step_size + rng.random(), 1, MAX_STEPS))
    velocity = rng.standard_normal(len(start.position))
    if last_velocity is not None:
        velocity = _KEPT * last_velocity + np.sqrt(1 - _KEPT**2) * velocity
    threshold, energy = rng.random(), float(velocity @ velocity) / 2 - start.log_density

    def broken(taken: int, error: float) -> tuple[Spot, Report]:
        return start, Report(0.0, taken, energy, not np.isnan(error), bool(np.isnan(error)), -velocity, [])

    # As a complex number, a coordinate and its velocity turn together.
    phase, half_turn, states = metric.whiten(start.position) + 1j * velocity, np.exp(-0.5j * step_size), []
    for taken in range(1, n_steps + 1):
        phase *= half_turn
        white = phase.real.copy()
        states.append(state := target.path_state(metric.centre + metric.push(white)))
        if not (error := -state.log_density - energy) < DIVERGENCE:
            return broken(taken, error)
        phase.imag += step_size * (metric.pull(state.gradient) + white)
        phase *= half_turn
    end = target.spot(metric.centre + metric.push(phase.real.copy()))
    if not (error := float(phase.imag @ phase.imag) / 2 - end.log_density - energy) < DIVERGENCE:
        return broken(n_steps, error)
    acceptance = float(np.exp(min(0.0, -error)))
    if threshold < acceptance:
        return end, Report(acceptance, n_steps, energy + error, False, False, phase.imag.copy(), states)
    return start, Report(acceptance, n_steps, energy, False, False, -velocity, [])
