"""A fixed linear map from standard normal coordinates to the gaps.

A vector autoregression that mimics the model gives the gaps a Gaussian law with a banded precision.
Sampling in its coordinates removes their correlation in time, in space and with the mean. The map
only changes how fast a sampler mixes, never what it converges to.
"""

from typing import Any

import numpy as np
from scipy import linalg

from hamst_pymc.model.process.equations import Values
from hamst_pymc.numerics.autodiff.functions import call, linear_map
from hamst_pymc.numerics.autodiff.tape import Pullback
from hamst_pymc.numerics.kernels.compiled import Array, run
from hamst_pymc.numerics.kernels.lagged import PrecisionRows
from hamst_pymc.numerics.kernels.potential import force_covariance
from hamst_pymc.numerics.kernels.system import System
from hamst_pymc.numerics.kernels.truncation import bounded_solve, free_normals, pull_bounded
from hamst_pymc.sampling.gaps.steering import Steering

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

    def _pull_mean(self, d_mean: Array) -> Array:
        d_unseen = np.zeros(len(self._is_gap))
        d_unseen[self._is_gap] = d_mean
        return np.where(self.unseen, 0.0, -self.unseen_rows.apply_transposed(self._solve_unseen(d_unseen)))

    def _departures(self, _: type | None, bounds: Array, normals: Array) -> tuple[tuple[Array, float], Pullback]:
        """Return the gaps' departures from their mean, below their ``bounds``, and what that adds to the Jacobian."""
        band = self.gap_factor
        if not self.bounded.any():
            departures = linalg.lapack.dtbtrs(band, normals)[0]
            return (departures, 0.0), lambda slopes, _: (None, linalg.lapack.dtbtrs(band, slopes, trans="T")[0])
        departures, log_jacobian = run(bounded_solve, band, bounds, normals)
        return (departures, log_jacobian), lambda d, _: run(pull_bounded, band, bounds, normals, departures, d)[::-1]

    def _bounds(self, values: Any, mean: Any, sds: Any) -> Any:
        return np.where(self.bounded, (values[self.gaps] - mean) / sds, np.inf) if self.bounded.any() else None

    def pulls(self, values: Array) -> Array:
        """Return the precision times ``values`` (time, site) with their unseen cells at the mean."""
        filled = values.copy()
        filled[self.unseen] = self._unseen_mean(values)
        return PrecisionRows(*self._law, np.ones_like(self.unseen)).apply(filled).reshape(values.shape)

    def filled(self, q: Values, values: Any, normals: Any, sds: Any) -> tuple[Any, Any]:
        """Return the gaps of ``values`` (time, site) for ``normals`` (gap,) and each time's relative sd.

        Also return what the bounds and the steering add to the log Jacobian.
        """
        mean, sds = linear_map(self._mean, self._pull_mean, normals.shape, values), sds[self.rows]
        departures, log_jacobian = call(self._departures, [normals.shape, ()], self._bounds(values, mean, sds), normals)
        if self.steering:
            departures, shift, log_jacobian = self.steering.steered(q, departures)
            mean = mean + shift
        return mean + sds * departures, log_jacobian

    def normals(self, q: Values, values: Array, sds: Array, bounds: Array) -> Array:
        """Undo ``filled``; ``bounds`` (time, site) is what it was given."""
        mean, sds = self._mean(values), sds[self.rows]
        offsets = values[self.gaps] - mean
        departures = self.steering.unsteered(q, offsets, sds) if self.steering else offsets / sds
        whites = linalg.blas.dtbmv(len(self.gap_factor) - 1, self.gap_factor, departures)
        if not self.bounded.any():
            return whites
        return run(free_normals, whites, whites + self.gap_factor[-1] * (self._bounds(bounds, mean, sds) - departures))
