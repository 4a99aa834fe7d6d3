"""A fixed linear map from standard normal coordinates to the gaps.

A vector autoregression that mimics the model gives the gaps a Gaussian law with a banded precision.
Sampling in its coordinates removes their correlation in time, in space and with the mean. The map
only changes how fast a sampler mixes, never what it converges to.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from hamst_pymc.model.process.equations import Slopes, Values
from hamst_pymc.numerics.kernels.compiled import Array, run
from hamst_pymc.numerics.kernels.lagged import PrecisionRows
from hamst_pymc.numerics.kernels.potential import force_covariance
from hamst_pymc.numerics.kernels.system import System
from hamst_pymc.numerics.kernels.truncation import bounded_solve, free_normals, pull_bounded
from hamst_pymc.sampling.gaps.steering import Course, Steering

N_LAGS = 3
_RICCATI_STEPS = 30
_ROWS_AVERAGED = 40


def autoregression(system: System, values: Array, transport: Array) -> tuple[Array, Array]:
    """Return the steady filter as lag matrices (lag, site, site) that give errors, and their precision."""
    t = int(np.argsort(system.gap)[len(system.gap) // 2])
    carry, load, decay, alpha = system.carry[t], system.load[t], system.decay[t], system.alpha
    rows = np.unique(np.linspace(0, len(values) - 2, _ROWS_AVERAGED).astype(int))
    within = force_covariance(values[rows], values[rows], system.eta).mean(axis=0)
    between = force_covariance(values[rows], values[rows + 1], system.eta).mean(axis=0)
    noise_y = system.noise_y + system.strength * within
    omega = (1 + alpha**2) * within + alpha * (between + between.T)
    covariance = noise_x = system.spread[t] * system.noise_x + system.strength * omega
    for _ in range(_RICCATI_STEPS):
        precision = np.linalg.inv(load**2 * covariance + noise_y)
        gain = load * covariance @ precision
        covariance = decay**2 * (covariance - load * gain @ covariance) + noise_x
        covariance = (covariance + covariance.T) / 2
    mass = np.diag(system.mass)
    lags, mean = [mass], np.zeros_like(mass)
    for lag in range(1, N_LAGS + 1):
        mean = decay * (mean + gain @ lags[-1])
        lags.append(-load * mean - (carry * mass + mass @ transport if lag == 1 else 0.0))
    return np.array(lags), precision


class Filling(NamedTuple):
    """The gaps' departures from their mean and their bounds, both over their time's sd."""

    departures: Array
    bounds: Array
    log_jacobian: float  # what the bounds and the steering add to it
    unsteered: Array
    course: Course | None


class GapMap:
    """The map for one set of sites.

    ``gaps`` and ``unseen`` are (time, site) masks; ``unseen`` also holds the cells after a site's last
    observation. ``first`` is the covariance of the first row. The values that are passed in hold the bound
    of each gap that is ``censored`` (time, site), and the map keeps it below that.
    """

    def __init__(
        self, lags: Array, precision: Array, first: Array, gaps: Array, unseen: Array, censored: Array | None = None
    ) -> None:
        self.gaps, self.unseen, self.rows = gaps, unseen, np.nonzero(gaps)[0]
        self.bounded = np.zeros(len(self.rows), dtype=bool) if censored is None else censored[gaps]
        self._law, self._is_gap = (lags, precision, np.linalg.inv(lags[0] @ first @ lags[0])), gaps[unseen]
        self.unseen_rows = PrecisionRows(*self._law, unseen)
        self.unseen_factor = self.unseen_rows.factor()
        self.gap_factor = self.unseen_factor if self._is_gap.all() else PrecisionRows(*self._law, gaps).factor()
        self.own_block = (lags.mT @ precision @ lags).sum(axis=0)
        self.steering: Steering | None = None

    def _solve_unseen(self, right: Array) -> Array:
        return linalg.lapack.dpbtrs(self.unseen_factor, right)[0]

    def _unseen_mean(self, values: Array) -> Array:
        return -self._solve_unseen(self.unseen_rows.apply(np.where(self.unseen, 0.0, values)))

    def _mean(self, values: Array) -> Array:
        return self._unseen_mean(values)[self._is_gap]

    def _bounds(self, values: Array, mean: Array, sds: Array) -> Array:
        return np.where(self.bounded, (values[self.gaps] - mean) / sds[self.rows], np.inf)

    def pulls(self, values: Array) -> Array:
        """Return the precision times ``values`` (time, site) with their unseen cells at the mean."""
        filled = values.copy()
        filled[self.unseen] = self._unseen_mean(values)
        return PrecisionRows(*self._law, np.ones_like(self.unseen)).apply(filled).reshape(values.shape)

    def fill(self, q: Values, values: Array, normals: Array, sds: Array) -> Filling:
        """Set the gaps of ``values`` (time, site) in place, from ``normals`` (gap,) and each time's relative sd."""
        mean = self._mean(values)
        bounds = self._bounds(values, mean, sds)
        if self.bounded.any():
            departures, log_jacobian = run(bounded_solve, self.gap_factor, bounds, normals)
        else:
            departures, log_jacobian = linalg.lapack.dtbtrs(self.gap_factor, normals)[0], 0.0
        unsteered, course = departures, None
        if self.steering:
            course = self.steering.course(q)
            departures, mean = self.steering.steered(course, departures), mean + course.shift
            log_jacobian += course.log_jacobian
        values[self.gaps] = mean + sds[self.rows] * departures
        return Filling(departures, bounds, log_jacobian, unsteered, course)

    def normals(self, q: Values, values: Array, sds: Array, bounds: Array | None = None) -> Array:
        """Undo ``fill``; ``bounds`` (time, site) is what it was given."""
        mean = self._mean(values)
        departures = (values[self.gaps] - mean) / sds[self.rows]
        if self.steering:
            course = self.steering.course(q)
            departures = self.steering.unsteered(course, departures - course.shift / sds[self.rows])
        whites = linalg.blas.dtbmv(len(self.gap_factor) - 1, self.gap_factor, departures)
        if bounds is None or not self.bounded.any():
            return whites
        return run(free_normals, whites, whites + self.gap_factor[-1] * (self._bounds(bounds, mean, sds) - departures))

    def pull(
        self, q: Values, d_values: Array, normals: Array, sds: Array, filling: Filling, d: Slopes
    ) -> tuple[Array, Array]:
        """Move a gradient (time, site) from the gaps to the other cells and the bounds, in place.

        Returns the gradient in the normals and in the logs of the sds, and adds the steering's to ``d``.
        """
        scaled = d_values[self.gaps] * sds[self.rows]
        d_departures = scaled
        if self.steering and filling.course:
            d_departures = self.steering.pull(q, filling.course, filling.unsteered, scaled, d_values[self.gaps], d)
        if self.bounded.any():
            d_normals, d_bounds = run(
                pull_bounded, self.gap_factor, filling.bounds, normals, filling.departures, scaled
            )
        else:
            d_normals, d_bounds = linalg.lapack.dtbtrs(self.gap_factor, d_departures, trans="T")[0], 0 * scaled
        by_gap = scaled * filling.departures - d_bounds * np.where(self.bounded, filling.bounds, 0.0)
        d_mean = np.zeros(len(self._is_gap))
        d_mean[self._is_gap] = (scaled - d_bounds) / sds[self.rows]
        d_values -= self.unseen_rows.apply_transposed(self._solve_unseen(d_mean))
        d_values[self.unseen] = 0.0
        d_values[self.gaps] = d_bounds / sds[self.rows]
        return d_normals, np.bincount(self.rows, by_gap, len(sds))
