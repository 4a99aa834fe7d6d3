"""Hamiltonian Monte Carlo with a fixed, randomised path length in whitened coordinates.

The motion in the metric's Gaussian is a rotation, which is solved exactly, and only the rest of the
force is applied in kicks (Shahbaba and others' split HMC). The error then grows with the distance from
that Gaussian, where the leapfrog's grows with the number of coordinates. Each kick comes in the middle of its step,
which halves that error, and leaves the ends of a path in need of no gradient.

A path keeps some of the last one's velocity (Horowitz's generalised HMC). A quarter turn renews every direction that
the metric suits, and along a ridge that is longer than it expects, the chain then goes on rather than turning back.

An unstable path is tried again with shorter steps (delayed rejection), or a chain would stick in a narrow corner.
"""

from typing import NamedTuple

import numpy as np

from hamst_pymc.runtime.types import Array
from hamst_pymc.sampling.metric import Metric
from hamst_pymc.sampling.optimise import State
from hamst_pymc.sampling.target import Evaluation, Target

QUARTER_TURN = 1.6  # the duration after which a standard normal has forgotten its start
MAX_STEPS = 64
DIVERGENCE = 1000.0  # an error in the energy that no stable path makes
_UNSTABLE = 5.0  # one that a smaller step would cure
_FINER = 3  # times as many steps, in each retry


class Report(NamedTuple):
    """What happened in one transition."""

    acceptance_rate: float
    n_steps: int
    energy: float
    diverging: bool
    failed: bool
    velocity: Array  # whitened, for the next path; a rejection reverses it
    states: list[State]  # those of an accepted path


class _Path(NamedTuple):
    end: Evaluation
    velocity: Array
    error: float  # in the energy; NaN if a factorisation failed
    states: list[State]


def _follow(target: Target, start: Evaluation, velocity: Array, metric: Metric, duration: float, n_steps: int) -> _Path:
    energy = float(velocity @ velocity) / 2 - start.log_density
    step_size = duration / n_steps
    # As a complex number, a coordinate and its velocity turn together.
    phase = metric.whiten(start.position) + 1j * velocity
    half_turn = np.exp(-0.5j * step_size)
    states = []
    for _ in range(n_steps):
        phase *= half_turn
        white = phase.real.copy()
        state = target.path_state(metric.centre + metric.push(white))
        states.append(state)
        error = -state.log_density - energy
        if not error < DIVERGENCE:
            return _Path(start, velocity, error, states)
        phase.imag += step_size * (metric.pull(state.gradient) + white)
        phase *= half_turn
    end = target.evaluate(metric.centre + metric.push(phase.real.copy()))
    velocity = phase.imag.copy()
    return _Path(end, velocity, float(velocity @ velocity) / 2 - end.log_density - energy, states)


def transition(
    target: Target, start: Evaluation, velocity: Array, metric: Metric, step_size: float, duration: float,
    rng: np.random.Generator, retries: int = 0,
) -> tuple[Evaluation, Report]:  # fmt: skip
    """Follow a path of about ``duration``, with so many ``retries`` if it is unstable, and accept or reject its end."""
    step_size *= rng.uniform(0.85, 1.15)
    fewest = int(np.clip(duration * rng.uniform(0.85, 1.15) / step_size + rng.random(), 1, MAX_STEPS))
    counts = [fewest * _FINER**retry for retry in range(retries + 1)]
    paths = list[_Path]()

    def is_stable(evaluation: Evaluation, speed: Array, n_steps: int) -> bool:
        paths.append(_follow(target, evaluation, speed, metric, fewest * step_size, n_steps))
        return abs(paths[-1].error) < _UNSTABLE

    for n_steps in counts:
        if is_stable(start, velocity, n_steps):
            break
    path = paths[-1]
    coarser = counts[: len(paths) - 1]
    acceptance = float(np.exp(min(0.0, -path.error))) if path.error < DIVERGENCE else 0.0
    # For detailed balance, the way back must need these shorter steps too.
    if acceptance and any(is_stable(path.end, -path.velocity, n_steps) for n_steps in coarser):
        acceptance = 0.0
    energy = float(velocity @ velocity) / 2 - start.log_density
    n_steps = sum(len(own.states) for own in paths)
    if rng.random() < acceptance:
        return path.end, Report(acceptance, n_steps, energy + path.error, False, False, path.velocity, path.states)
    return start, Report(
        acceptance, n_steps, energy, path.error >= DIVERGENCE, bool(np.isnan(path.error)), -velocity, []
    )
