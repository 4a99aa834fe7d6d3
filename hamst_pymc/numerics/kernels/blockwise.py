"""The filter and its gradient on several sets of sites, summed with weights."""

from typing import NamedTuple

import numpy as np

from hamst_pymc.numerics.kernels.compiled import kernel, leaf
from hamst_pymc.numerics.kernels.gradient import log_terms_and_gradient
from hamst_pymc.numerics.kernels.noise_terms import TermSlopes, TermTable, covariances, pull_covariances
from hamst_pymc.numerics.kernels.system import N_SCALARS, System
from hamst_pymc.runtime.types import Array


class Sums(NamedTuple):
    """Each row's log density, and the gradient of their total in the values and in the fields of a `System`."""

    terms: Array
    values: Array
    scalars: Array
    by_step: Array  # (8, time): the fields from `carry` to `common`, which are one shorter, and the volatility
    inflow: Array
    force_weights: Array
    mass: Array

    @classmethod
    def zeros(cls, system: System, values: Array) -> "Sums":
        """Start a sum over all the sites of ``values`` (time, site)."""
        by_time = np.zeros(len(values)), np.zeros(values.shape), np.zeros(N_SCALARS), np.zeros((8, len(values)))
        return cls._make(
            [*by_time, *(np.zeros(own.shape) for own in (system.inflow, system.force_weights, system.mass))]
        )

    def as_system(self) -> System:
        """Return the gradient in the system, but for its matrices."""
        return System._make([*self.scalars, 0.0, *self.by_step[:-1, :-1], self.by_step[-1], *self[4:], *[0.0] * 5])


@leaf
def _add(total: Array, weight: float, entries: Array) -> None:
    for k in range(len(entries)):
        total[k] += weight * entries[k]


@leaf
def add_gradient(sums: Sums, weight: float, sites: Array, d_values: Array, d: System) -> None:
    """Add the gradient of one set of ``sites`` to the ``sums``, apart from that in their matrices."""
    for k, slope in enumerate((d.alpha, d.strength, d.eta)):
        sums.scalars[k] += weight * slope
    for k, slopes in enumerate((d.carry, d.load, d.decay, d.spread_x, d.spread_y, d.leak, d.common, d.volatility)):
        _add(sums.by_step[k], weight, slopes)
    _add(sums.force_weights, weight, d.force_weights)
    for i in range(len(sites)):
        sums.mass[sites[i]] += weight * d.mass[i]
    for total, own in ((sums.values, d_values), (sums.inflow, d.inflow)):
        for t in range(len(own)):
            for i in range(len(sites)):
                total[t, np.uint64(sites[i])] += weight * own[t, i]


@kernel
def _columns(matrix: Array, sites: Array) -> Array:
    taken = np.empty((len(matrix), len(sites)), matrix.dtype)
    for t in range(len(matrix)):
        for i in range(len(sites)):
            taken[t, i] = matrix[t, np.uint64(sites[i])]
    return taken


@kernel
def add_block(
    s: System, table: TermTable, values: Array, counted: Array, weight: float, sites: Array, buffer: Array, sums: Sums,
    d_table: TermSlopes,
) -> None:  # fmt: skip
    """Add the share of some ``sites``, with matrices from the ``table``. An empty ``buffer`` gives no gradient."""
    matrices, pair_terms = covariances(table, sites)
    system = System(
        s.alpha, s.strength, s.eta, s.force_range, s.kernel, s.interval, s.carry, s.load, s.decay, s.spread_x,
        s.spread_y, s.leak, s.common, s.volatility, _columns(s.inflow, sites), s.force_weights,
        _columns(s.mass.reshape((1, -1)), sites)[0], _columns(s.variables.reshape((1, -1)), sites)[0],
        matrices[0], matrices[1], matrices[2], matrices[3],
    )  # fmt: skip
    terms, d_values, d = log_terms_and_gradient(system, _columns(values, sites), _columns(counted, sites), buffer)
    _add(sums.terms, weight, terms)
    if len(buffer):
        add_gradient(sums, weight, sites, d_values, d)
        pull_covariances(table, sites, pair_terms, weight, (d.noise_y, d.noise_x, d.start_y, d.start_x), d_table)
