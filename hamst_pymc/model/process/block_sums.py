"""The log likelihood and its gradient as weighted sums over sets of sites."""

from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from hamst_pymc.model.process.equations import Equations
from hamst_pymc.numerics.kernels.compiled import Array, run
from hamst_pymc.numerics.kernels.filter import reusable_tape
from hamst_pymc.numerics.kernels.gappy_gp import gappy_terms
from hamst_pymc.numerics.kernels.gp_filter import split_filter
from hamst_pymc.numerics.kernels.gradient import log_terms_and_gradient
from hamst_pymc.numerics.kernels.noise_terms import TermSlopes, TermTable, covariances, pull_covariances
from hamst_pymc.numerics.kernels.system import MATRICES, System
from hamst_pymc.runtime.interrupts import checkpoint
from hamst_pymc.runtime.threads import Mapper

Factor = tuple[float, Array]  # the weight of a set of sites' log likelihood, and the sites
_BATCHES = 8  # whatever the machine, so that sums round alike everywhere
_N_SHARED = System._fields.index("inflow")  # the leading entries of a system, which have no value for each site


class Sums(NamedTuple):
    """Each row's log density, and the gradient of their total."""

    terms: Array
    d_values: Array
    d_dynamics: System
    d_terms: TermSlopes

    def plus(self, other: "Sums") -> "Sums":
        """Add those of other sets of sites."""
        d_dynamics = System(*map(np.add, self.d_dynamics, other.d_dynamics))
        d_terms = TermSlopes(*map(np.add, self.d_terms, other.d_terms))
        return Sums(self.terms + other.terms, self.d_values + other.d_values, d_dynamics, d_terms)


@dataclass(frozen=True, eq=False)
class BlockFilter:
    """What all sets of sites share. ``values`` and the cells that are ``counted`` are (time, site), and padded."""

    equations: Equations
    dynamics: System
    table: TermTable
    values: Array
    counted: Array
    backward: type | None  # the precision of the filter's matrices, or None if no gradient is wanted

    def slopes(self, sums: Sums) -> tuple[System, TermTable, Array]:
        """Return the gradient of the total in the dynamics, the table and the values."""
        table, d = self.table, sums.d_terms
        plain = [slopes / np.where(slopes, own, 1.0) for slopes, own in zip(d[:4], table[2:6], strict=True)]
        d_table = TermTable._make([*table[:2], *plain, table.plain, d.stretched, d.power[0], table.matern])
        return sums.d_dynamics, d_table, sums.d_values

    def summed(self, factors: list[Factor], mapper: Mapper) -> Sums:
        """Return the sums over ``factors``, in batches that ``mapper`` may run side by side."""
        batches = [factors[first::_BATCHES] for first in range(min(_BATCHES, len(factors)))]
        return reduce(Sums.plus, mapper(self._batch, batches))

    def _filter(self, system: System, values: Array, counted: Array) -> tuple[Array, Array, System]:
        if self.equations.latent and counted[1:].all():
            return split_filter(system, values, bool(self.backward))
        if self.equations.latent and not self.backward:
            return run(gappy_terms, system, values, counted), values, system
        tape = reusable_tape(values, self.backward) if self.backward else np.zeros(0)
        return run(log_terms_and_gradient, system, values, counted, tape)

    def _batch(self, factors: list[Factor]) -> Sums:
        whole, table = self.dynamics, self.table
        terms, d_values, d_terms = np.zeros(len(self.values)), np.zeros(self.values.shape), TermSlopes.zeros(table)
        d_inflow, d_mass = np.zeros(whole.inflow.shape), np.zeros(len(whole.mass))
        everywhere = np.arange(len(whole.mass))
        shared: list[Any] = [0.0] * (_N_SHARED + 1)
        for weight, sites in factors:
            checkpoint()
            matrices, tape = run(covariances, table, sites)
            own = whole._replace(mass=whole.mass[sites], inflow=whole.inflow.take(sites, axis=1))
            with np.errstate(all="ignore"):
                system = self.equations.with_noises(own, matrices)
                found, pulled, d = self._filter(system, self.values.take(sites, 1), self.counted.take(sites, 1))
                terms += weight * found
                if self.backward:
                    run(pull_covariances, table, sites, tape, weight * self.equations.noise_slopes(d), d_terms)
                    columns = slice(None) if np.array_equal(sites, everywhere) else sites  # far quicker
                    d_values[:, columns] += weight * pulled
                    d_inflow[:, columns] += weight * d.inflow
                    d_mass[sites] += weight * d.mass
                    more = *d[:_N_SHARED], d.force_weights
                    shared = [total + weight * entry for total, entry in zip(shared, more, strict=True)]
        d_dynamics = System(*shared[:-1], d_inflow, shared[-1], d_mass, *[0.0] * len(MATRICES))  # type: ignore[call-arg]
        return Sums(terms, d_values, d_dynamics, d_terms)
