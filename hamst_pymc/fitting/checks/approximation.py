"""What an error of Laplace's approximation spoils: the forecasts, the mean's effects, or only the rest.

Pareto k says whether the approximation is exact enough to pass for the posterior. Among a hundred parameters it
seldom is, so a high k leads to two sharper questions, and only their answers warn.
"""

import numpy as np

from hamst_pymc.runtime.types import Array
from hamst_pymc.sampling.metric import Metric
from hamst_pymc.sampling.optimise import maximise
from hamst_pymc.sampling.target import Target
from hamst_pymc.sampling.warm_start import WarmStart

ROUGH = "The intervals of the noises, ranges and memories are rough; sample before you report them."
_LARGEST_LOSS = 0.02  # nats a value
_MOST_CENSORED = 0.85
_LOCAL_RANGES = "site_length_modes"
_RIVAL_DEPTH = 4.0  # in log density; a lower peak holds little of the posterior
TWO_MODES = (
    "The local ranges have a second mode that is about as probable, and Laplace's method sees only one. "
    "Do not trust the parameters, or forecasts far ahead. Use method='sample', or stationary=True."
)


def censoring_problems(share: float) -> list[str]:
    """Return a sentence if this ``share`` of censored values is too high for the approximation's intervals."""
    if share <= _MOST_CENSORED:
        return []
    return [
        f"{share:.0%} of the values are censored, and Laplace's intervals are then too narrow. "
        "Those of the effects cannot be trusted. Use method='sample'."
    ]


def score_loss(log_weights: Array, n_values: int) -> float:
    """Estimate the log score that a value loses, by the draws' divergence from their reweighted selves."""
    return float(np.logaddexp.reduce(log_weights) - np.log(len(log_weights)) - log_weights.mean()) / n_values


def has_mirror_mode(target: Target, start: WarmStart) -> bool:
    """Say whether swapping the long local ranges with the short ones leads to another peak of about the same height.

    Two sites lose correlation when their ranges differ, whichever is the longer.
    """
    names = [member.names.full(_LOCAL_RANGES) for member in target.design.members]
    return any(_has_mirror_mode(target, start, name) for name in names if name in target.coordinates.indices)


def _has_mirror_mode(target: Target, start: WarmStart, name: str) -> bool:
    coordinates = target.coordinates
    position = start.state.position
    here = coordinates.unconstrained(position)
    modes = here[name]
    size = coordinates.size
    mirrored = target.state(np.append(coordinates.pack(here | {name: -modes}), position[size:]))
    if not np.isfinite(mirrored.log_density):
        return False
    gaps_held = start.metric.tail * (np.arange(len(start.metric.head), target.size) < size)
    peak = maximise(target, mirrored, Metric(start.metric.head, gaps_held), 60, target.coordinates.n_global)
    other_side = coordinates.unconstrained(peak.position)[name] @ modes < 0
    apart = np.abs(start.metric.whiten(peak.position) - start.metric.whiten(position)).max() > 1
    return bool(other_side and apart and peak.log_density > start.state.log_density - _RIVAL_DEPTH)


def approximation_problems(k: float, loss: float, flawed: list[str]) -> list[str]:
    """Return a sentence that says what not to trust, if that is more than the noises' own parameters."""
    spoiled = []
    if flawed:
        spoiled.append(f"the intervals of {', '.join(flawed)}")
    if loss > _LARGEST_LOSS:
        spoiled.append(f"forecasts, which may lose {loss:.2f} of log score a value")
    if not spoiled:
        return []
    return [
        f"The Laplace approximation is poor (Pareto k is {k:.2f}). Do not trust {', or '.join(spoiled)}."
        " Use method='sample'."
    ]
