"""What an error of Laplace's approximation spoils: the forecasts, the mean's effects, or only the rest.

Pareto k says whether the approximation is exact enough to pass for the posterior. Among a hundred parameters it
seldom is, so a high k leads to two sharper questions, and only their answers warn.
"""

import numpy as np

from hamst_pymc.numerics.compiled import Array
from hamst_pymc.runtime.threads import Mapper
from hamst_pymc.sampling.metric import Metric
from hamst_pymc.sampling.target import Target

ROUGH = "The intervals of the noises, ranges and memories are rough; sample before you report them."
_PAIRS = 24  # of opposite draws
_LARGEST_LOSS = 0.02  # nats a value
_LARGEST_SHIFT = 0.5  # posterior sds
_NARROWEST = 0.7  # of the right width


def score_loss(log_weights: Array, n_values: int) -> float:
    """Estimate the log score that a value loses, by the draws' divergence from their reweighted selves."""
    return float(np.logaddexp.reduce(log_weights) - np.log(len(log_weights)) - log_weights.mean()) / n_values


def flawed_effects(target: Target, metric: Metric, mapper: Mapper) -> list[str]:
    """Name the mean's parameters whose Gaussian is off centre or too narrow, by over two Monte Carlo errors.

    Under the right Gaussian, a Newton step from any draw leads to the centre. Deterministic.
    """
    rng, slices = np.random.default_rng(1), target.coordinates.slices
    moves = np.array([metric.push(white) for white in rng.standard_normal((_PAIRS, target.size))])
    found = mapper(target, [metric.centre + sign * move for sign in (1, -1) for move in moves])
    steps = np.array(
        [metric.push(metric.pull(slope)) * (1.0 if np.isfinite(value) else np.nan) for value, slope in found]
    )
    forth, back = np.nan_to_num(steps).reshape(2, _PAIRS, -1)
    sds, flawed = np.linalg.norm(metric.head, axis=1), []
    for name in [name for name in target.design.mean.fitted.columns if name in slices]:
        own = slices[name]
        shifts, pulls, out = (forth + back)[:, own] / 2, (back - forth)[:, own] / 2, moves[:, own]
        stiffness = (pulls * out).sum(axis=0) / (out**2).sum(axis=0)
        stiffness += 2 * (pulls - stiffness * out).std(axis=0) / np.linalg.norm(out, axis=0)
        shift = np.abs(shifts.mean(axis=0)) - 2 * shifts.std(axis=0) / np.sqrt(_PAIRS)
        flawed += [name] * bool((shift > _LARGEST_SHIFT * sds[own]).any() or (stiffness < _NARROWEST**2).any())
    return flawed


def approximation_problems(k: float, loss: float, flawed: list[str]) -> list[str]:
    """Return a sentence that says what not to trust, if that is more than the noises' own parameters."""
    spoiled = [f"the intervals of {', '.join(flawed)}"] * bool(flawed)
    spoiled += [f"forecasts, which may lose {loss:.2f} of log score a value"] * (loss > _LARGEST_LOSS)
    if not spoiled:
        return []
    sound = "" if len(spoiled) == 2 else " Forecasts passed their check." if flawed else " The mean passed its check."
    return [
        f"The Laplace approximation is poor (Pareto k is {k:.2f}). Do not trust {', or '.join(spoiled)}."
        f"{sound} Use method='sample'."
    ]
