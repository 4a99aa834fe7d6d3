"""What the data say about the linear terms of the mean, given the other parameters.

This is generalised least squares by the augmented Kalman filter (de Jong, 1991). The filter runs on the anomalies and
on each regressor alike, and the cross products of their whitened innovations are the information. Its state holds the
values beside the momentum, so the gaps are integrated out. A partial cell enters as a Gaussian
pseudo-observation, and the potential as its average covariance.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.process.equations import Values
from hamst_pymc.numerics.blocks import Block
from hamst_pymc.numerics.kernels.compiled import as_floats, run
from hamst_pymc.numerics.kernels.evidence import pseudo_observations
from hamst_pymc.numerics.kernels.potential import average_force_covariances
from hamst_pymc.runtime.interrupts import checkpoint
from hamst_pymc.runtime.types import Array
from hamst_pymc.sampling.mean.terms import LinearTerms

_ROWS_AVERAGED = 40
_JITTER = 1e-10
_NEGLIGIBLE = 1e-5  # of the curves' largest singular value within a window


class Information(NamedTuple):
    """One block's log likelihood, in the amplitudes (site, curve) at its ``sites`` and then the shared entries."""

    sites: Array
    root: Array  # (entry, entry), whose product with its transpose is minus the Hessian
    score: Array  # (entry,), the gradient at the given parameters


class Cells(NamedTuple):
    """What is known of each cell (time, site), as anomalies at the given parameters."""

    complete: Array  # with the unknown cells at typical values
    exact: Array  # NaN unless the value was measured
    bounds: Array | None  # NaN unless the cell is partial
    evidence: Array | None  # (time, site, entry)

    @classmethod
    def of(cls, design: BaseDesign, p: Values, complete: Array) -> "Cells":
        """Read the data of a ``design``."""
        return cls(complete, design.anomalies(design.values, p), *design.partial_cells(p))


class _Filter:
    """The ``covariance`` of one block's values and momenta, and their ``means`` (state, column) for some columns."""

    def __init__(self, design: BaseDesign, q: Values, cells: Cells, block: Block) -> None:
        process = design.process
        sites = block.sites
        self.n_given = len(block.neighbours)
        self.cells = Cells(*(None if own is None else own[:, sites] for own in cells))  # type: ignore[arg-type]
        self.system = system = process.system(q, sites)
        self.transport = process.transport_among(q, sites)
        self.pace = design.equations.padded(process.feedback(q).pace)
        own_steps = design.equations.own_steps(q, process.layout)
        self.masses = system.mass / (
            np.ones(system.inflow.shape) if own_steps is None else own_steps.relative_sds[:, sites]
        )
        self.within, self.omega = average_force_covariances(system, self.cells.complete, _ROWS_AVERAGED)
        self.lead = int(design.equations.latent)
        self.covariance = linalg.block_diag(system.start_y, system.start_x)
        self.means = np.zeros((2 * len(sites), 0))

    def predict(self, row: int) -> None:
        """Move on to a ``row`` of the data, by the equations of `System`."""
        s = self.system
        t = row + self.lead - 1
        if t < 0:
            return
        n_sites = len(s.mass)
        carry = s.carry[t] * np.eye(n_sites) + self.pace[t] * self.transport
        load = (s.load[t] / self.masses[t])[:, None]

        def stepped(state: Array) -> Array:
            return np.vstack([carry @ state[:n_sites] + load * state[n_sites:], s.decay[t] * state[n_sites:]])

        self.means = stepped(self.means)
        self.covariance = stepped(stepped(self.covariance).T)
        noise_y = s.spread_y[t] * (s.strength * s.interval[t] ** 4 * self.within + s.noise_y) + s.leak[t] * s.noise_x
        noise_x = s.spread_x[t] * (s.strength * s.interval[t] ** 2 * self.omega + s.noise_x)
        masses = np.outer(self.masses[t], self.masses[t])
        self.covariance[:n_sites, :n_sites] += s.volatility[t] * (noise_y + s.common[t]) / masses
        self.covariance[n_sites:, n_sites:] += s.volatility[t + 1] * noise_x

    def readings(self, row: int, expected: Array) -> tuple[Array, Array]:
        """Return a row's readings and their variances (site,), given the anomalies that were ``expected``."""
        readings = self.cells.exact[row].copy()
        variances = np.zeros(len(readings))
        if self.cells.bounds is None or self.cells.evidence is None:
            return readings, variances
        partial = np.flatnonzero(np.isfinite(self.cells.bounds[row]))
        if not len(partial):
            return readings, variances
        exact = np.flatnonzero(np.isfinite(readings))
        across = self.covariance[np.ix_(exact, partial)]
        slopes = np.linalg.solve(self.covariance[np.ix_(exact, exact)], across)
        mean = expected[partial] + (readings - expected)[exact] @ slopes
        covariance = self.covariance[np.ix_(partial, partial)] - across.T @ slopes
        given = mean, covariance, self.cells.bounds[row, partial], self.cells.evidence[row, partial]
        readings[partial], variances[partial] = run(pseudo_observations, *map(as_floats, given))
        return readings, variances

    def observe(self, columns: Array, seen: Array, variances: Array) -> Array:
        """Condition on the ``seen`` sites' ``columns`` (site, column), and return the block's own innovations.

        The block's neighbours come first, so the whitened innovations of its own sites are conditional on theirs.
        """
        across = self.covariance[seen]
        root = np.linalg.cholesky(across[:, seen] + np.diag(variances[seen]))
        whitening = linalg.lapack.dtrtri(root, lower=True)[0]
        innovations = whitening @ (columns[seen] - self.means[seen])
        gain = (whitening @ across).T
        self.means += gain @ innovations
        self.covariance -= gain @ gain.T
        return innovations[seen >= self.n_given]


def _few_curves(curves: Array) -> tuple[Array, Array]:
    """Factor ``curves`` (time, curve) as (time, few) times (few, curve). Within a short window, slow ones are alike."""
    if not curves.size:
        return curves, np.zeros((0, 0))
    left, sizes, right = np.linalg.svd(curves, full_matrices=False)
    kept = sizes > _NEGLIGIBLE * sizes[0]
    return left[:, kept] * sizes[kept], right[kept]


def _cross_products(terms: LinearTerms, kalman: _Filter, sites: Array) -> Array:
    """Return the cross products (entry + 1, entry + 1) of the innovations of the regressors, and lastly the data's.

    Within a window, the filter follows only that window's few curves, and the state that it began with.
    """
    n_times = len(terms.curves)
    n_sites = len(sites)
    n_shared = terms.size - terms.first_shared + 1
    size = n_sites * terms.n_curves + n_shared
    products = np.zeros((size, size))
    state = np.zeros((2 * n_sites, size))
    length = round(5 * np.sqrt(n_times))  # balances the work of the steps against that of the windows
    diagonal = np.arange(n_sites)
    for first in range(0, n_times, length):
        checkpoint()
        rows = range(first, min(first + length, n_times))
        few, mixing = _few_curves(terms.curves[rows])
        mixing = linalg.block_diag(mixing, np.eye(terms.slopes.shape[2]))
        expansion = np.vstack([linalg.block_diag(np.kron(np.eye(n_sites), mixing), np.eye(n_shared)), state])
        data = len(expansion) - len(state) - 1
        kalman.means = np.eye(len(state), len(expansion), data + 1)
        by_site = len(mixing) * diagonal[:, None] + np.arange(len(mixing))
        innovations = [np.zeros((0, len(expansion)))]
        for row in rows:
            kalman.predict(row)
            readings, variances = kalman.readings(row, kalman.means[:n_sites] @ expansion[:, -1])
            seen = np.flatnonzero(np.isfinite(readings))
            if not len(seen):
                continue
            columns = np.zeros((n_sites, len(expansion)))
            columns[diagonal[:, None], by_site[:, : few.shape[1]]] = few[row - first]
            columns[diagonal[:, None], by_site[:, few.shape[1] :]] = terms.slopes[row, sites]
            columns[:, by_site.size : data] = terms.shared_columns(row, sites)
            columns[:, data] = readings
            innovations.append(kalman.observe(columns, seen, variances))
        stacked = np.vstack(innovations)
        products += expansion.T @ (stacked.T @ stacked @ expansion)
        state = kalman.means @ expansion
    return products


def _square_root(matrix: Array) -> Array:
    """Return the Cholesky factor of a positive semidefinite ``matrix``, with a little added to its diagonal.

    Pivots would need no such addition, but rounding would choose among them, and so change a seed's draws.
    """
    scales = np.sqrt(matrix.diagonal().clip(0)) + 1e-150
    scaled = matrix / np.outer(scales, scales)
    np.fill_diagonal(scaled, 1 + _JITTER)
    return scales[:, None] * np.linalg.cholesky(scaled)


def block_information(terms: LinearTerms, q: Values, cells: Cells, block: Block) -> Information:
    """Return what a ``block``'s own sites add to its neighbours. The inputs ``q`` hold any inflow and volatility."""
    products = _cross_products(terms, _Filter(terms.design, q, cells, block), block.sites)
    return Information(block.sites, _square_root(products[:-1, :-1]), products[:-1, -1])
