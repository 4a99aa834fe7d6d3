"""The log likelihood and its gradient as weighted sums over sets of sites."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from hamst_pymc.model.process.equations import Equations
from hamst_pymc.numerics.kernels.blockwise import Sums, add_block, add_gradient
from hamst_pymc.numerics.kernels.compiled import as_floats, run
from hamst_pymc.numerics.kernels.filter import reusable_history
from hamst_pymc.numerics.kernels.noise_terms import TermSlopes, TermTable, covariances, pull_covariances
from hamst_pymc.numerics.kernels.split_filter import can_split, split_filter
from hamst_pymc.numerics.kernels.system import System, for_kernels
from hamst_pymc.runtime.interrupts import checkpoint
from hamst_pymc.runtime.threads import Mapper
from hamst_pymc.runtime.types import Array

Factor = tuple[float, Array]  # the weight of a set of sites' log likelihood, and the sites
Totals = tuple[Sums, TermSlopes]
_BATCHES = 8  # whatever the machine, so that sums round alike everywhere


def _plus(first: Totals, second: Totals) -> Totals:
    return Sums(*map(np.add, first[0], second[0])), TermSlopes(*map(np.add, first[1], second[1]))


@dataclass(frozen=True, eq=False)
class BlockFilter:
    """What all sets of sites share. ``values`` and the cells that are ``counted`` are (time, site), and padded."""

    equations: Equations
    dynamics: System
    table: TermTable
    values: Array
    counted: Array
    backward: type | None  # the precision of the filter's matrices, or None if no gradient is wanted
    by_time: bool = False  # whether each time's term is wanted, and not only their sum

    def slopes(self, sums: Sums, d: TermSlopes) -> tuple[System, TermTable, Array]:
        """Return the gradient of the total in the dynamics, the table and the values."""
        table = self.table
        plain = [slopes / np.where(slopes, own, 1.0) for slopes, own in zip(d[:4], table[2:6], strict=True)]
        d_table = table._replace(**TermSlopes._make([*plain, *d[4:]])._asdict())
        return sums.as_system(), d_table, sums.values

    def summed(self, factors: list[Factor], mapper: Mapper) -> Totals:
        """Return the sums over ``factors``, in batches that ``mapper`` may run side by side."""
        batches = [factors[first::_BATCHES] for first in range(min(_BATCHES, len(factors)))]
        return reduce(_plus, mapper(self._batch, batches))

    @cached_property
    def _splits(self) -> bool:
        return can_split(self.dynamics, self.counted)

    def _batch(self, factors: list[Factor]) -> Totals:
        totals = Sums.zeros(self.dynamics, self.values), TermSlopes.zeros(self.table)
        for weight, sites in factors:
            checkpoint()
            if self._splits:
                self._add_split(weight, sites, *totals)
                continue
            buffer = reusable_history(len(self.values), len(sites), self.backward) if self.backward else np.zeros(0)
            run(add_block, self.dynamics, self.table, self.values, self.counted, weight, sites, buffer, *totals)
        return totals

    def _add_split(self, weight: float, sites: Array, sums: Sums, d_table: TermSlopes) -> None:
        """Do what `add_block` does, by the split filter."""
        whole = self.dynamics
        matrices, pair_terms = run(covariances, self.table, sites)
        own = whole._replace(mass=whole.mass[sites], inflow=whole.inflow.take(sites, axis=1))
        system = self.equations.with_noises(own, matrices)
        with np.errstate(all="ignore"):
            values = self.values.take(sites, axis=1)
            terms, d_values, d = split_filter(system, values, self.counted, bool(self.backward), self.by_time)
            sums.terms[:] += weight * terms
        if self.backward:
            # A latent field's noise is also its start.
            d_noise_x = d.noise_x + d.start_x if self.equations.latent else d.noise_x
            d_matrices = tuple(map(as_floats, (d.noise_y, d_noise_x, d.start_y, d.start_x)))
            run(add_gradient, sums, weight, sites, d_values, for_kernels(d))
            run(pull_covariances, self.table, sites, pair_terms, weight, d_matrices, d_table)
