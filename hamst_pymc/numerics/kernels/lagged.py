"""Some rows of the precision of a vector autoregression, which links each cell to the times within its lags."""

from functools import cached_property

import numpy as np
from scipy import linalg

from hamst_pymc.numerics.kernels.compiled import as_floats, leaf, run
from hamst_pymc.runtime.types import Array


@leaf
def _product(rows: Array, kinds: Array, starts: Array, by_cell: Array, flat: Array, transposed: bool) -> None:
    """Set ``by_cell`` to each cell's row times its window of ``flat``, or add the transposed product to ``flat``."""
    width = rows.shape[1]
    for cell in range(len(kinds)):
        row = rows[kinds[cell]]
        window = flat[starts[cell] : starts[cell] + width]
        if transposed:
            weight = by_cell[cell]
            for j in range(width):
                window[j] += weight * row[j]
        else:
            total = 0.0
            for j in range(width):
                total += row[j] * window[j]
            by_cell[cell] = total


class PrecisionRows:
    """The rows of the cells in ``mask`` (time, site).

    ``lags`` (lag, site, site) turn the values into errors. These have the ``precision`` (site, site), and at the first
    time ``first_precision``. A site's row is the same at all times but the first and the last few.
    """

    def __init__(self, lags: Array, precision: Array, first_precision: Array, mask: Array) -> None:
        self.shape = mask.shape
        self.reach = len(lags) - 1
        (n_times, n_sites), reach = self.shape, self.reach
        self.times, self.sites = np.nonzero(mask)
        keys = np.column_stack([self.times == 0, np.minimum(n_times - 1 - self.times, reach), self.sites])
        distinct, self.kinds = np.unique(keys, axis=0, return_inverse=True)
        rows = np.zeros((len(distinct), 2 * reach + 1, n_sites))
        first, later, sites = distinct.T
        for ahead in range(reach + 1):
            loadings = lags[ahead].T[sites] * (ahead <= later)[:, None]
            weighted = np.where((first * (ahead == 0))[:, None], loadings @ first_precision, loadings @ precision)
            rows[:, ahead : ahead + reach + 1] += np.moveaxis(weighted @ lags[::-1], 0, 1)
        self.rows = rows.reshape(len(distinct), -1)
        self.starts = self.times * n_sites

    def _padded(self) -> Array:
        return np.zeros((self.shape[0] + 2 * self.reach, self.shape[1]))

    def apply(self, values: Array) -> Array:
        """Multiply ``values`` (time, site); the result is over the cells."""
        padded = self._padded()
        result = np.empty(len(self.kinds))
        padded[self.reach : self.reach + len(values)] = values
        run(_product, self.rows, self.kinds, self.starts, result, padded.ravel(), False)
        return result

    def apply_transposed(self, by_cell: Array) -> Array:
        """Multiply ``by_cell`` (cell,) by the transpose; the result is (time, site)."""
        padded = self._padded()
        run(_product, self.rows, self.kinds, self.starts, as_floats(by_cell), padded.ravel(), True)
        return padded[self.reach : self.reach + self.shape[0]]

    @cached_property
    def band(self) -> Array:
        """The upper triangle of the precision among the cells, in LAPACK's banded layout."""
        times = self.times
        count = len(self.times)
        width = int((np.searchsorted(times, times + self.reach, side="right") - np.arange(count)).max())
        band = np.zeros((width, count))
        for offset in range(width):
            early = slice(0, count - offset)
            late = slice(offset, None)
            lag = times[late] - times[early]
            columns = (self.reach + np.minimum(lag, self.reach)) * self.shape[1] + self.sites[late]
            band[-1 - offset, late] = self.rows[self.kinds[early], columns] * (lag <= self.reach)
        return band

    def factor(self, weights: Array | float = 0.0) -> Array:
        """Return its Cholesky factor, after ``weights`` (cell,) are added to its diagonal."""
        return np.asfortranarray(linalg.cholesky_banded(np.vstack([self.band[:-1], self.band[-1] + weights])))
