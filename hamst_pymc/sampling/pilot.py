"""Correcting the Gaussian at the mode by a short run of Hamiltonian Monte Carlo.

The curvature at one point misses a skewed or curved posterior. A hundred trajectories are no posterior, but suffice to
move and widen a Gaussian.
"""

import numpy as np

from hamst_pymc.runtime.types import Array
from hamst_pymc.sampling.adaptation import Adaptation
from hamst_pymc.sampling.hmc import QUARTER_TURN
from hamst_pymc.sampling.metric import Metric, refine
from hamst_pymc.sampling.mode_jump import ModeJump
from hamst_pymc.sampling.target import Target

_PATHS = 150
_BURN_IN = 10
_MOST_GRADIENTS = 800
_SHORT, _LONG, _LONG_SHARE = 1.7, 4.7, 1 / 6  # a quarter turn, and three quarters to explore a ridge
_TARGET_ACCEPT = 0.75
_PRIOR_PATHS = 10  # what the widths before the run count for


def _with_variances(covariance: Array, variances: Array) -> Array:
    """Give the first coordinates these variances. Each carries the others along its regression, so ridges are kept."""
    for index in [*range(len(variances))] * 3:
        column = covariance[index]
        covariance = covariance + (variances[index] / column[index] - 1) / column[index] * np.outer(column, column)
    return covariance


def _variances(positions: Array, gradients: Array, metric: Metric) -> Array:
    """Estimate the first coordinates' variances, with Stein's identity as a control variate.

    The covariance of positions and gradients is minus the identity, so the run's own reveals a chance excursion.
    ``positions`` are (state, first), and ``gradients`` are (state, leading), as in the metric's head.
    """
    rows = metric.head[: positions.shape[1]] @ metric.head.T
    offsets = positions - positions.mean(axis=0)
    squares = offsets**2
    controls = offsets * (gradients @ rows.T) + rows.diagonal()
    slopes = (squares * (controls - controls.mean(axis=0))).mean(axis=0) / controls.var(axis=0)
    plain = squares.mean(axis=0)
    return np.clip(plain - slopes * controls.mean(axis=0), plain / 2, 2 * plain)


def corrected(target: Target, metric: Metric, mode_jump: ModeJump | None) -> tuple[Metric, Array, ModeJump | None]:
    """Return a better Gaussian, the run's effective sample size for each parameter (global,), and the ``mode_jump``.

    The run is deterministic. It keeps to the first mode, unless it finds no valley, and then the mode jump is dropped.
    """
    rng = np.random.default_rng(0)
    size = target.coordinates.n_global
    tuning = Adaptation(
        metric, 1.3 * target.size**-0.25, _TARGET_ACCEPT, _PATHS, mode_jump, kept=0.0
    )  # a kept velocity would slow the squares
    evaluation = target.evaluate(metric.centre + 0.5 * metric.push(rng.standard_normal(target.size)))
    n_gradients = 0
    if not np.isfinite(evaluation.log_density) or (mode_jump and mode_jump.side(evaluation.position)):
        evaluation = target.evaluate(np.asarray(metric.centre))
    positions = list[Array]()
    gradients = list[Array]()
    moves = list[Array]()
    while tuning.iteration < _PATHS and n_gradients < _MOST_GRADIENTS:
        end, report = tuning.move(target, evaluation, _LONG if rng.random() < _LONG_SHARE else _SHORT, rng, True)
        if report.states and tuning.iteration > _BURN_IN:
            for state in report.states:  # copies, or each would keep all the unknown cells alive
                positions.append(state.position[:size].copy())
                gradients.append(state.gradient[: len(metric.head)].copy())
            moves.append((end.position - evaluation.position)[:size])
        evaluation = end
        n_gradients = n_gradients + report.n_steps
    if len(moves) < 3 or not (seen := tuning.experience()):
        return tuning.metric, np.zeros(size), tuning.mode_jump
    metric = refine(tuning.metric, seen, size)
    variances = _variances(np.array(positions), np.array(gradients), metric)
    covariance = metric.head @ metric.head.T
    weight = len(moves) / (len(moves) + _PRIOR_PATHS)
    covariance = _with_variances(covariance, covariance.diagonal()[:size] ** (1 - weight) * variances**weight)
    forgotten = np.minimum(np.square(moves).mean(axis=0) / (2 * variances), 1.0)  # one less the autocorrelation
    wider = Metric.of(np.linalg.cholesky(covariance), metric.tail, metric.centre)
    return wider, len(moves) * forgotten / (2 - forgotten), tuning.mode_jump


def second_share(target: Target, metric: Metric, mode_jump: ModeJump) -> float:
    """Estimate the second mode's probability, by the time that a short run with jumps spends there. Deterministic."""
    rng = np.random.default_rng(0)
    evaluation = target.evaluate(np.asarray(metric.centre))
    chain = Adaptation(metric, 1.3 * target.size**-0.25, _TARGET_ACCEPT, 0, mode_jump)
    visits = 0
    for _ in range(_PATHS):
        evaluation = chain.move(target, evaluation, QUARTER_TURN, rng, False)[0]
        visits += mode_jump.side(evaluation.position)
    return visits / _PATHS
