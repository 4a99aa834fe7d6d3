"""Forecasts of each site from its own last value: the simplest rivals of any model."""

from typing import NamedTuple

import numpy as np

from hamst_pymc.numerics.kernels.compiled import Array

_PRIOR_COUNT = 3  # values' worth of the pooled variance in each site's, for sites with few data
_STRONGEST = 0.999


class LastSeen(NamedTuple):
    """Each site's last anomaly up to each row, and its position on the calendar; both (time, site)."""

    values: Array
    positions: Array


def last_seen(anomalies: Array, positions: Array) -> LastSeen:
    """Carry ``anomalies`` (time, site) across their gaps. Before a site's first one, both arrays are NaN."""
    latest = np.maximum.accumulate(np.where(np.isfinite(anomalies), np.arange(len(anomalies))[:, None], -1))
    both = np.take_along_axis(anomalies, latest, axis=0), positions[latest]
    return LastSeen(*(np.where(latest >= 0, own, np.nan) for own in both))


def pooled_memory(anomalies: Array, regular: bool = True) -> float:
    """Return the one least-squares coefficient of all ``anomalies`` (time, site) on the row before."""
    before, after = anomalies[:-1], anomalies[1:]
    rho = np.nansum(before * after) / max(np.nansum(before**2 + 0 * after), 1e-300)
    return float(np.clip(rho, -_STRONGEST if regular else 0.0, _STRONGEST))


def site_variances(errors: Array) -> Array:
    """Return the mean square (site,) of ``errors`` (time, site), shrunk a little toward that of all sites."""
    squares, counts = np.nansum(errors**2, axis=0), np.isfinite(errors).sum(axis=0)
    return (squares + _PRIOR_COUNT * squares.sum() / max(counts.sum(), 1)) / (counts + _PRIOR_COUNT)


class OwnPast:
    """Forecasts that keep the share ``rho`` of an anomaly at each step, with variances from the rows before ``first``.

    A ``rho`` of one is persistence, and zero is climatology.
    """

    def __init__(self, rho: float, anomalies: Array, positions: Array, first: int) -> None:
        self.rho, self.positions, self.last = rho, positions, last_seen(anomalies, positions)
        self.variances = np.ones(anomalies.shape[1])
        means, growth = self.forecast(1, 1)
        self.variances = site_variances((anomalies[1:] - means)[: first - 1] / np.sqrt(growth[: first - 1]))

    def forecast(self, first: int, ahead: int) -> tuple[Array, Array]:
        """Return the means and variances (time, site) of the rows from ``first + ahead - 1`` on, so many rows ahead."""
        values, positions = (own[first - 1 : len(own) - ahead] for own in self.last)
        lags = self.positions[first + ahead - 1 :, None] - positions
        growth = lags if self.rho == 1 else 1 - (self.rho**2) ** lags
        return self.rho**lags * values, growth * self.variances
