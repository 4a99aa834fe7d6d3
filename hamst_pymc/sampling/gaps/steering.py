"""Letting the gaps follow the noises' parameters.

The gaps' map is tuned to one set of parameters. Thousands of gaps would then pin the parameters there, as if they
had been observed. So each time's gaps are corrected for the change in the covariance of one step: their mean as
kriging from that time's other sites would change it, and their spread too. Like the map, this changes only how fast
a sampler mixes.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from hamst_pymc.model.process.equations import Slopes, Values
from hamst_pymc.model.process.process import Process
from hamst_pymc.numerics.kernels.compiled import Array, run
from hamst_pymc.numerics.kernels.gap_blocks import block_product, block_roots, pull_roots
from hamst_pymc.numerics.kernels.noise_terms import TermSlopes, TermTable, covariances, pull_covariances
from hamst_pymc.numerics.kernels.potential import force_covariance
from hamst_pymc.numerics.kernels.system import System

_ROWS_AVERAGED = 40


class Course(NamedTuple):
    """The correction for one set of parameters, and what its chain rule needs."""

    shift: Array  # (gap,), of the mean
    log_jacobian: float
    roots: Array
    inverses: Array
    precision: Array  # (site, site)
    system: System
    table: TermTable
    tape: Array


class Steering:
    """For the ``gaps`` (time, site) of an exact ``process``, tuned to the inputs ``q`` and complete ``anomalies``.

    ``pulls`` (time, site) is the map's precision times the anomalies with their gaps at its mean, and ``own_block``
    (site, site) is that precision within one time.
    """

    def __init__(
        self, process: Process, gaps: Array, q: Values, anomalies: Array, pulls: Array, own_block: Array
    ) -> None:
        self.process, self.gaps, self.sites = process, gaps, np.nonzero(gaps)[1].copy()
        counts = gaps.sum(axis=1)
        self.starts, self.length = np.append(0, counts[counts > 0].cumsum()), int((counts**2).sum())
        system, rows = process.system(q), anomalies[:: -(-len(anomalies) // _ROWS_AVERAGED)]
        self.step, self.masses = int(np.argsort(system.gap)[len(system.gap) // 2]), np.outer(system.mass, system.mass)
        # The potential enters as its usual covariance, for each unit of strength and of η.
        self.force = force_covariance(rows, rows, system.eta).mean(axis=0) * (1 + system.alpha**2) / system.eta
        self.residuals = np.zeros(gaps.shape)
        self.tuned = self.course(q)
        covariance = np.linalg.inv(self.tuned.precision)
        self.residuals = pulls @ covariance * len(covariance) / np.vdot(covariance, own_block)

    def _times(self, blocks: Array, vector: Array, transposed: bool = False) -> Array:
        return run(block_product, blocks, self.starts, vector, transposed)

    def course(self, q: Values) -> Course:
        """Return the correction for the inputs ``q``; it holds NaN if their covariance is singular."""
        equations, layout, t = self.process.equations, self.process.layout, self.step
        table = equations.table(q, layout)
        matrices, tape = run(covariances, table, np.arange(len(layout.points)))
        s = equations.with_noises(equations.dynamics(q, layout), matrices)
        covariance = s.noise_y + s.load[t] ** 2 * s.spread[t] * s.noise_x + s.strength * s.eta * self.force
        factor, failed = lapack.dpotrf(covariance / self.masses, lower=True)
        root = lapack.dtrtri(factor, lower=True)[0]
        precision = root.T @ root * (np.nan if failed else 1.0)
        roots, inverses, log_det = run(block_roots, precision, self.sites, self.starts, self.length)
        shift = -self._times(inverses, self._times(inverses, (self.residuals @ precision)[self.gaps], True))
        return Course(shift, -log_det, roots, inverses, precision, s, table, tape)

    def steered(self, course: Course, departures: Array) -> Array:
        """Correct the ``departures`` (gap,) from the mean."""
        return self._times(course.inverses, self._times(self.tuned.roots, departures))

    def unsteered(self, course: Course, departures: Array) -> Array:
        """Undo ``steered``."""
        return self._times(self.tuned.inverses, self._times(course.roots, departures))

    def pull(self, q: Values, course: Course, departures: Array, d_steered: Array, d_shift: Array, d: Slopes) -> Array:
        """Return the gradient in the ``departures``, and add to ``d`` that in the inputs, with the Jacobian's."""
        d_whites, (weights, moved) = self._times(course.inverses, d_steered, True), np.zeros((2, *self.gaps.shape))
        weights[self.gaps] = self._times(course.inverses, self._times(course.inverses, d_shift, True))
        moved[self.gaps] = course.shift
        d_precision, whites = -weights.T @ (self.residuals + moved), self._times(self.tuned.roots, departures)
        run(pull_roots, course.inverses, self.sites, self.starts, whites, d_whites, d_precision)
        d_covariance = -course.precision @ (d_precision + d_precision.T) @ course.precision / (2 * self.masses)

        s, at_step = course.system, np.eye(1, len(course.system.gap), self.step)[0]
        load, spread, none = s.load[self.step], s.spread[self.step], np.zeros_like(d_covariance)
        by_x, by_force = np.vdot(d_covariance, s.noise_x) * at_step, np.vdot(d_covariance, self.force)
        d_system = System(
            0.0, s.eta * by_force, s.strength * by_force, 0.0, 0 * at_step, 0 * at_step, 2 * load * spread * by_x,
            0 * at_step, load**2 * by_x, 0 * s.heat, 0 * s.inflow, 0 * s.force_weights, 0 * s.mass, d_covariance,
            load**2 * spread * d_covariance, none, none,
        )  # fmt: skip
        equations, d_terms = self.process.equations, TermSlopes.zeros(course.table)
        run(
            pull_covariances, course.table, np.arange(len(none)), course.tape, equations.noise_slopes(d_system), d_terms
        )
        for name, slope in equations.pull(q, self.process.layout, s, d_system, d_terms).items():
            d[name] = d[name] + slope
        return self._times(self.tuned.roots, d_whites, True)
