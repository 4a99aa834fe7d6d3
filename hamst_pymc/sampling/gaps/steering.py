"""Letting the gaps follow the noises' parameters.

The gaps' map is tuned to one set of parameters. Thousands of gaps would then pin the parameters there, as if they
had been observed. So each time's gaps are corrected for the change in the covariance of one step: their mean as
kriging from that time's other sites would change it, and their spread too. Like the map, this changes only how fast
a sampler mixes.
"""

import numpy as np

from hamst_pymc.model.process.equations import Values
from hamst_pymc.model.process.process import Process
from hamst_pymc.numerics.autodiff.functions import call, cholesky, solve_lower
from hamst_pymc.numerics.autodiff.tape import Pullback
from hamst_pymc.numerics.kernels.compiled import as_floats, run
from hamst_pymc.numerics.kernels.gap_blocks import block_product, block_roots, pull_roots
from hamst_pymc.numerics.kernels.potential import force_covariance, same_variable
from hamst_pymc.runtime.types import Array, Tensor

_ROWS_AVERAGED = 40


class Steering:
    """The correction of an exact ``process``'s ``gaps`` (time, site), tuned to ``q`` and complete ``anomalies``.

    ``pulls`` (time, site) is the map's precision times the anomalies with their gaps at its mean, and ``own_block``
    (site, site) is that precision within one time. ``weights`` (gap,) are the precisions of any pseudo-observations.
    """

    def __init__(
        self, process: Process, gaps: Array, q: Values, anomalies: Array, pulls: Array, own_block: Array, weights: Array
    ) -> None:
        self.process = process
        self.gaps = gaps
        self.sites = np.nonzero(gaps)[1].copy()
        counts = gaps.sum(axis=1)
        self.starts = np.append(0, counts[counts > 0].cumsum())
        self.length = int((counts**2).sum())
        system = process.system(q)
        rows = anomalies[:: -(-len(anomalies) // _ROWS_AVERAGED)]
        self.step = process.layout.median_step
        self.masses = np.outer(system.mass, system.mass)
        # The potential enters as its usual covariance, for each unit of strength and of η.
        within = force_covariance(rows, rows, system.eta, system.kernel).mean(axis=0) * same_variable(system)
        self.force = within * (1 + system.alpha**2) / system.eta
        precision = self._precision(q)
        covariance = np.linalg.inv(precision)
        share = len(covariance) / np.vdot(covariance, own_block)  # of a cell's precision that its own step gives
        self.residuals = share * pulls @ covariance
        self.weights = share * weights
        self.tuned_pulls = share * pulls[gaps]
        self.tuned_roots, self.tuned_inverses, _ = self._roots(precision)

    def _times(self, blocks: Array, vector: Array, transposed: bool = False) -> Array:
        return run(block_product, blocks, self.starts, vector, transposed)

    def _roots(self, precision: Array) -> tuple[Array, Array, float]:
        return run(block_roots, as_floats(precision), self.weights, self.sites, self.starts, self.length)

    def _precision(self, q: Values) -> Tensor:
        """Return the precision (site, site) of one step's noise, or NaN if its covariance is singular."""
        s = self.process.equations.system(q, self.process.layout)
        t = self.step
        covariance = s.noise_y + s.load[t] ** 2 * s.spread_x[t] * s.noise_x + s.strength * s.eta * self.force
        covariance = covariance + s.common[t]
        root = solve_lower(cholesky(covariance / self.masses), np.eye(len(self.masses)))
        return root @ root.T

    def _shift(self, inverses: Array, precision: Array) -> Array:
        change = (self.residuals @ precision)[self.gaps] - self.tuned_pulls
        return -self._times(inverses, self._times(inverses, change, True))

    def steered(self, q: Values, departures: Tensor) -> tuple[Tensor, ...]:
        """Return the corrected ``departures`` (gap,) from the mean, the mean's shift, and the log Jacobian."""
        return call(self._with_gradient, [departures.shape, departures.shape, ()], self._precision(q), departures)

    def unsteered(self, q: Values, offsets: Array, sds: Array) -> Array:
        """Return the departures that lead to these ``offsets`` (gap,) from the unshifted mean."""
        precision = self._precision(q)
        roots, inverses, _ = self._roots(precision)
        return self._times(self.tuned_inverses, self._times(roots, (offsets - self._shift(inverses, precision)) / sds))

    def _with_gradient(
        self, _: type | None, precision: Array, departures: Array
    ) -> tuple[tuple[Tensor, ...], Pullback]:
        _roots, inverses, log_det = self._roots(precision)
        whites = self._times(self.tuned_roots, departures)
        shift = self._shift(inverses, precision)

        def pull(d_steered: Array, d_shift: Array, _one: float) -> tuple[Array, Array]:
            d_whites = self._times(inverses, d_steered, True)
            weights, moved = np.zeros((2, *self.gaps.shape))
            weights[self.gaps] = self._times(inverses, self._times(inverses, d_shift, True))
            moved[self.gaps] = shift
            d_precision = -weights.T @ (self.residuals + moved)
            run(pull_roots, inverses, self.sites, self.starts, whites, d_whites, d_precision)
            return d_precision, self._times(self.tuned_roots, d_whites, True)

        return (self._times(inverses, whites), shift, -log_det), pull
