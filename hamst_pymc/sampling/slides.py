"""Long moves of the parameters that Hamiltonian paths move slowly.

A parameter with a second mode, a long tail or a bent ridge is crossed by a path only in small steps. A slide proposes
a new value for it from its histogram so far, and carries the other coordinates along their mean given that value.
It needs no gradient, and a Metropolis test keeps it exact however rough that curve is.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from hamst_pymc.numerics.kernels.compiled import Array
from hamst_pymc.sampling.coordinates.vector import Coordinates
from hamst_pymc.sampling.metric import Metric
from hamst_pymc.sampling.target import Spot, Target

_FEWEST_STATES = 400
_MOST_STATES = 5000
_SLOW, _VERY_SLOW = 0.6, 0.4  # a path's mean squared move, over that between independent draws
_MOST_PARAMETERS, _MOST_SLIDES = 4, 6  # in a sweep; each costs about half a gradient
_KNOTS = 8
_SHRINKAGE, _STIFFNESS = 10.0, 50.0  # of the curve toward the metric's line, in states
_BANDWIDTH = 0.3  # of the histogram, in sds


class Trail(NamedTuple):
    """The dense coordinates of the states that some paths visited, and how far those paths moved."""

    positions: Array  # (state, leading)
    gradients: Array  # (state, leading)
    squared_moves: Array  # (leading,), summed over the paths
    n_paths: int
    stride: int = 1  # one state in so many is kept

    def plus(self, other: "Trail") -> "Trail":
        """Join two trails, and thin their states evenly if they are many."""
        both, stride = (self, other), max(self.stride, other.stride)
        stride *= 2 if sum(len(own.positions) * own.stride for own in both) > _MOST_STATES * stride else 1
        return Trail(
            np.concatenate([own.positions[:: stride // own.stride] for own in both]),
            np.concatenate([own.gradients[:: stride // own.stride] for own in both]),
            self.squared_moves + other.squared_moves,
            self.n_paths + other.n_paths,
            stride,
        )


def _hats(knots: Array, values: Array | float) -> Array:
    """Return the weights (..., knot) that interpolate between evenly spaced knots."""
    distances = np.subtract.outer(np.clip(values, knots[0], knots[-1]), knots) / (knots[1] - knots[0])
    return np.maximum(1 - np.abs(distances), 0.0)


class Slide:
    """The move of the coordinate ``index``. ``fields`` (field, mode) locates the fields over the sites."""

    def __init__(self, index: int, trail: Trail, metric: Metric, fields: Array) -> None:
        values, covariance = trail.positions[:, index], metric.head @ metric.head.T
        self.index, self.fields, self.line = index, fields, covariance[index] / covariance[index, index]
        self.knots, self.bandwidth = np.linspace(values.min(), values.max(), _KNOTS), _BANDWIDTH * values.std()
        # The even ones give a mode that was barely seen its chance.
        self.centres = np.append(np.quantile(values, np.linspace(0.01, 0.99, 8 * _KNOTS)), self.knots)
        # Given one coordinate, the others' gradient averages zero, and adding it cancels most of their scatter.
        means = trail.positions + trail.gradients @ covariance
        means -= np.outer(means[:, index], self.line)
        hats, bends, level = _hats(self.knots, values), np.diff(np.eye(_KNOTS), 2, axis=0), means.mean(axis=0)
        penalty = _SHRINKAGE * np.eye(_KNOTS) + _STIFFNESS * bends.T @ bends
        self.curve = level + np.linalg.solve(hats.T @ hats + penalty, hats.T @ (means - level))
        self.curve[:, index] = 0.0
        self.mixing = self._fit_mixing(trail, hats) if fields.size else np.zeros((0, 0))

    def _mean(self, values: Array | float) -> Array:
        return np.multiply.outer(values, self.line) + _hats(self.knots, values) @ self.curve

    def _fit_mixing(self, trail: Trail, hats: Array) -> Array:
        """Return the rates (field, field) at which the fields' scatter about the curve grows, and passes between them.

        As the nugget shrinks, the sites' factors on it matter less, and their masses take over. The rates are those
        that keep the density most nearly level along a slide.
        """
        values, nudge = trail.positions[:, self.index], 1e-4 * self.bandwidth
        tangents = (self._mean(values + nudge) - self._mean(values - nudge)) / (2 * nudge)
        slopes, scatter = (tangents * trail.gradients).sum(axis=1), trail.positions - self._mean(values)
        effects = (trail.gradients[:, self.fields] @ scatter[:, self.fields].mT).reshape(len(values), -1)
        effects -= hats @ np.linalg.lstsq(hats, effects)[0]
        products = effects.T @ effects
        products += np.diag(products.diagonal()) * 3 * len(products) / len(values)
        return -np.linalg.lstsq(products, effects.T @ slopes)[0].reshape(len(self.fields), -1)

    def _log_proposal(self, value: float) -> float:
        return np.logaddexp.reduce(-(((value - self.centres) / self.bandwidth) ** 2) / 2)

    def carried(self, position: Array, value: float) -> tuple[Array, float]:
        """Return ``position`` slid to ``value``, and the log determinant of that map."""
        old, size, moved = position[self.index], len(self.line), position.copy()
        scatter, exponent = position[:size] - self._mean(old), self.mixing * (value - old)
        if self.fields.size:
            scatter[self.fields] = expm(exponent) @ scatter[self.fields]
        moved[:size] = self._mean(value) + scatter
        return moved, exponent.trace() * self.fields.shape[1]

    def attempt(self, target: Target, start: Spot, rng: np.random.Generator) -> Spot:
        """Propose one slide from ``start``, and return its end or else ``start``."""
        value = self.centres[rng.integers(len(self.centres))] + self.bandwidth * rng.standard_normal()
        position, log_det = self.carried(start.position, value)
        end = target.spot(position)
        odds = self._log_proposal(start.position[self.index]) - self._log_proposal(value) + log_det
        return end if end.log_density - start.log_density + odds > -rng.exponential() else start


def slides_for(trail: Trail, metric: Metric, coordinates: Coordinates) -> list[Slide]:
    """Return the slides of one sweep: none, unless the paths of the ``trail`` were slow to move some parameter."""
    if len(trail.positions) < _FEWEST_STATES:
        return []
    spreads = 2 * trail.positions[:, : coordinates.n_global].var(axis=0)
    speeds = trail.squared_moves[: coordinates.n_global] / trail.n_paths / spreads
    fields = [coordinates.indices[chart.name] for chart in coordinates.charts if chart.lasting]
    fields = [own for own in fields if len(own) == len(fields[0]) and np.all(own < len(metric.head))]
    where = np.array(fields, int) if fields else np.zeros((0, 0), int)
    slow = [index for index in speeds.argsort()[:_MOST_PARAMETERS] if speeds[index] < _SLOW]
    slides = [Slide(index, trail, metric, where) for index in slow]
    return (slides + [slide for slide in slides if speeds[slide.index] < _VERY_SLOW])[:_MOST_SLIDES]
