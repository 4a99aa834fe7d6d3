"""A fixed linear map from standard normal coordinates to the gaps.

A vector autoregression that mimics the model gives the gaps a Gaussian law with a banded precision.
Sampling in its coordinates removes their correlation in time, in space and with the mean. The map
only changes how fast a sampler mixes, never what it converges to.
"""

import numpy as np
from scipy import linalg

from hamst_pymc.model.process.equations import Values
from hamst_pymc.numerics.autodiff.functions import call, linear_map
from hamst_pymc.numerics.autodiff.tape import Pullback
from hamst_pymc.numerics.kernels.compiled import run
from hamst_pymc.numerics.kernels.lagged import PrecisionRows
from hamst_pymc.numerics.kernels.potential import average_force_covariances
from hamst_pymc.numerics.kernels.system import System
from hamst_pymc.numerics.kernels.truncation import bounded_solve, free_normals, pull_bounded
from hamst_pymc.runtime.types import Array, Tensor
from hamst_pymc.sampling.gaps.steering import Steering

N_LAGS = 3
_RICCATI_STEPS = 30
_ROWS_AVERAGED = 40


def autoregression(system: System, t: int, values: Array, transport: Array) -> tuple[Array, Array]:
    """Return step ``t``'s steady filter as lag matrices (lag, site, site) that give errors, and their precision."""
    carry, load, decay = system.carry[t], system.load[t], system.decay[t]
    within, omega = average_force_covariances(system, values, _ROWS_AVERAGED)
    noise_y = system.spread_y[t] * (system.noise_y + system.strength * within) + system.leak[t] * system.noise_x
    noise_y += system.common[t]
    covariance = noise_x = system.spread_x[t] * (system.noise_x + system.strength * omega)
    for _ in range(_RICCATI_STEPS):
        precision = np.linalg.inv(load**2 * covariance + noise_y)
        gain = load * covariance @ precision
        covariance = decay**2 * (covariance - load * gain @ covariance) + noise_x
        covariance = (covariance + covariance.T) / 2
    mass = np.diag(system.mass)
    lags = [mass]
    mean = np.zeros_like(mass)
    for lag in range(1, N_LAGS + 1):
        mean = decay * (mean + gain @ lags[-1])
        if lag == N_LAGS:  # the last lag stands for all later ones too, or a long gap's mean would be too sure
            mean = np.linalg.solve(np.eye(len(mean)) - decay * (np.eye(len(mean)) - load * gain), mean)
        lags.append(-load * mean - (carry * mass + mass @ transport if lag == 1 else 0.0))
    return np.array(lags), precision


class GapMap:
    """The map from standard normals to the gaps, for one set of sites.

    ``gaps`` and ``unseen`` are (time, site) masks; ``unseen`` also holds the cells after a site's last
    observation. ``first`` is the covariance of the first row. The values that are passed in hold the bound
    of each censored gap, and the map keeps it on the side that ``sides`` (time, site) gives.

    A count enters as a pseudo-observation, whose log likelihood is quadratic around the value that is passed in.
    """

    def __init__(self, lags: Array, precision: Array, first: Array, gaps: Array, unseen: Array, sides: Array) -> None:
        self.gaps = gaps
        self.unseen = unseen
        self.sides = sides[gaps]
        self._law = (lags, precision, np.linalg.inv(lags[0] @ first @ lags[0]))
        self._is_gap = gaps[unseen]
        self.unseen_rows = PrecisionRows(*self._law, unseen)
        self.gap_rows = self.unseen_rows if self._is_gap.all() else PrecisionRows(*self._law, gaps)
        self.own_block = (lags.mT @ precision @ lags).sum(axis=0)
        self.steering: Steering | None = None
        self.observe(np.zeros(gaps.shape), np.zeros(gaps.shape))

    def observe(self, slopes: Array, weights: Array) -> None:
        """Set the pseudo-observations' ``slopes`` and their precisions, the ``weights`` (time, site)."""
        self._slopes, self._weights, self.weights = slopes[self.unseen], weights[self.unseen], weights[self.gaps]
        self.unseen_factor = self.unseen_rows.factor(self._weights)
        self.gap_factor = self.unseen_factor if self._is_gap.all() else self.gap_rows.factor(self.weights)
        self.prior_shares = self.gap_rows.band[-1] / (self.gap_rows.band[-1] + self.weights)  # of a gap's precision
        self._offset = self._solve_unseen(self._slopes)

    def _solve_unseen(self, right: Array) -> Array:
        return linalg.lapack.dpbtrs(self.unseen_factor, right)[0]

    def _linear_part(self, values: Array) -> Array:
        """Return the unseen cells' mean but for its constant. If all cells are unseen, none is given."""
        given = 0.0 if self.unseen.all() else self.unseen_rows.apply(np.where(self.unseen, 0.0, values))
        return self._solve_unseen(self._weights * values[self.unseen] - given)

    def _pull_linear_part(self, slopes: Array) -> Array:
        solved = self._solve_unseen(slopes)
        d_values = np.zeros(self.gaps.shape) if self.unseen.all() else -self.unseen_rows.apply_transposed(solved)
        d_values[self.unseen] = self._weights * solved
        return d_values

    def unseen_mean(self, values: Tensor) -> Tensor:
        """Return the mean (cell,) of the unseen cells of ``values`` (time, site)."""
        return linear_map(self._linear_part, self._pull_linear_part, self._offset.shape, values) + self._offset

    def _departures(self, _: type | None, bounds: Array, normals: Array) -> tuple[tuple[Array, float], Pullback]:
        """Return the gaps' departures from their mean, within their ``bounds``, and what that adds to the Jacobian."""
        band = self.gap_factor
        if bounds is None:
            departures = linalg.lapack.dtbtrs(band, normals)[0]
            return (departures, 0.0), lambda slopes, _: (None, linalg.lapack.dtbtrs(band, slopes, trans="T")[0])
        given = band, bounds, self.sides, normals
        departures, log_jacobian = run(bounded_solve, *given)
        return (departures, log_jacobian), lambda slopes, _: run(pull_bounded, *given, departures, slopes)[::-1]

    def _bounds(self, values: Tensor, mean: Tensor, sds: Tensor) -> Tensor:
        return (values[self.gaps] - mean) / sds if self.sides.any() else None

    def pulls(self, values: Array) -> Array:
        """Return the autoregression's precision times ``values`` (time, site) with their unseen cells at the mean."""
        filled = values.copy()
        filled[self.unseen] = self.unseen_mean(values)
        return PrecisionRows(*self._law, np.ones_like(self.unseen)).apply(filled).reshape(values.shape)

    def filled(self, q: Values, values: Tensor, normals: Tensor, sds: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gaps of ``values`` (time, site) for ``normals`` (gap,) and their relative ``sds``.

        Also return what the bounds and the steering add to the log Jacobian.
        """
        mean = self.unseen_mean(values)[self._is_gap]
        departures, log_jacobian = call(self._departures, [normals.shape, ()], self._bounds(values, mean, sds), normals)
        if self.steering:
            departures, shift, log_jacobian = self.steering.steered(q, departures)
            mean = mean + shift
        return mean + sds * departures, log_jacobian

    def normals(self, q: Values, values: Array, gaps: Array, sds: Array) -> Array:
        """Return the normals for which ``filled`` gives these ``gaps``."""
        mean = self.unseen_mean(values)[self._is_gap]
        departures = self.steering.unsteered(q, gaps - mean, sds) if self.steering else (gaps - mean) / sds
        whites = linalg.blas.dtbmv(len(self.gap_factor) - 1, self.gap_factor, departures)
        if (bounds := self._bounds(values, mean, sds)) is None:
            return whites
        return run(free_normals, whites, whites + self.gap_factor[-1] * (bounds - departures), self.sides)
