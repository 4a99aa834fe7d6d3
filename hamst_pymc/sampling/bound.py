"""The variational bound that the warm start maximises, and the metric from its curvature.

The joint mode shrinks every random effect toward zero, and biases the parameters with them. The bound is the log
density's mean over a Gaussian of the charts' own widths, estimated from one antithetic pair.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from hamst_pymc.runtime.threads import Mapper
from hamst_pymc.runtime.types import Array
from hamst_pymc.sampling.coordinates.moving_chart import MovingFieldChart
from hamst_pymc.sampling.metric import Metric, from_curvature
from hamst_pymc.sampling.optimise import State, maximise, negative_hessian
from hamst_pymc.sampling.target import Target

_CURVED_BLOCKS = 48  # enough for a Hessian
_MAX_EVALUATIONS = 40  # evaluations
_ROUGH_ETA = 3.0  # above which the force changes within half an sd of the anomalies
_CONVINCING = 8.0  # a gain in log density, as from four sds away


@contextmanager
def on_a_sample(target: Target, count: int) -> Iterator[bool]:
    """Let about ``count`` blocks stand for all, if there are many more; say whether there are."""
    n_blocks = len(target.design.likelihood_blocks)
    target.use_blocks(n_blocks // count if n_blocks > 2 * count else 1)
    try:
        yield target.stride > 1
    finally:
        target.use_blocks(1)


@dataclass(frozen=True, eq=False)
class Bound:
    """The mean of the ``target`` at two ``offsets`` (2, coordinate). ``mapper`` runs evaluations side by side.

    A ``brief`` one measures only the curvature that Laplace's method needs when it has no pilot run.
    """

    target: Target
    offsets: Array
    mapper: Mapper
    brief: bool

    @classmethod
    def of(cls, target: Target, normals: Array, rng: np.random.Generator, mapper: Mapper, brief: bool) -> "Bound":
        """Return the bound for positions whose gaps lie at these ``normals`` from their centre."""
        coordinates = target.coordinates
        offsets = np.zeros((2, target.size))
        latent = slice(coordinates.n_global, coordinates.size)
        offsets[:, latent] = np.outer([1, -1], rng.choice([-1.0, 1.0], latent.stop - latent.start))
        offsets[1, coordinates.size :] = -2 * normals
        return cls(target, offsets if offsets.any() else offsets[:1], mapper, brief)

    def __call__(self, position: Array) -> tuple[float, Array]:
        """Return the bound and its gradient."""
        values, gradients = zip(*self.mapper(self.target, position + self.offsets), strict=True)
        return float(np.mean(values)), np.mean(gradients, axis=0)

    def state(self, position: Array) -> State:
        """Return the bound and its gradient at ``position``, as a state."""
        return State(position, *self(position))

    def ascend(self, start: State, metric: Metric, least_gain: float = 0.0) -> State:
        """Maximise the bound from ``start``.

        With a large η, the random effects can line the sites' values up with the potential's ripples. That makes a
        spike with almost no mass, so a search that heads there is redone with η held. Then η moves only if the data
        insist on it while the random effects stay put.
        """
        coordinates = self.target.coordinates
        end = maximise(self, start, metric, _MAX_EVALUATIONS, coordinates.n_global, least_gain)
        first, last = (coordinates.unpack(own.position).variables.get("eta", 0.0) for own in (start, end))
        if last <= max(first, _ROUGH_ETA):
            return end
        others = metric.head.copy()
        others[coordinates.slices["eta"]] = 0.0
        held = maximise(self, start, Metric(others, metric.tail), _MAX_EVALUATIONS, coordinates.n_global, least_gain)
        freed = maximise(
            self, held, Metric(metric.head, 0 * metric.tail), _MAX_EVALUATIONS, coordinates.n_global, least_gain
        )
        return freed if freed.log_density > held.log_density + _CONVINCING else held

    def leading_curvature(self, position: Array) -> Array:
        """Return minus the target's own Hessian in the leading coordinates, which is good enough for the optimiser."""
        with on_a_sample(self.target, _CURVED_BLOCKS):
            size = self.target.coordinates.n_leading
            return negative_hessian(self.target, position, size, self.mapper, self._skipped)

    def final_curvature(self, position: Array) -> Array:
        """Return minus the bound's Hessian in all the time-invariant coordinates, or if ``brief`` the leading ones."""
        coordinates = self.target.coordinates
        size = coordinates.n_leading if self.brief else coordinates.n_time_invariant
        with on_a_sample(self.target, _CURVED_BLOCKS):
            return negative_hessian(replace(self, mapper=map), position, size, self.mapper, self._skipped)

    @property
    def _skipped(self) -> Array:
        """If ``brief``, the region's drift, which has more coordinates the longer the record is."""
        coordinates = self.target.coordinates
        moving = [chart for chart in coordinates.charts if isinstance(chart, MovingFieldChart) and self.brief]
        return np.array(
            [index for chart in moving for index in coordinates.indices[chart.full_name][: chart.n_leading]]
        )

    def optimiser_metric(self, curvature: Array, free: Array | float = 1.0) -> Metric:
        """Whiten by the leading ``curvature``. The gaps are held, as is any leading coordinate that is not ``free``."""
        moving = np.outer(free, free)
        rest = np.arange(len(curvature), self.target.size)
        return Metric(moving * from_curvature(moving * curvature, 0).head, 1.0 * (rest < self.target.coordinates.size))

    def metric(self, curvature: Array) -> Metric:
        """Whiten the whole position, given the ``curvature`` in its first coordinates."""
        return from_curvature(
            curvature, self.target.size - len(curvature), self.target.coordinates.entries("coefficient")
        )
