"""Forecasts of each site from its own last value: the simplest rivals of any model."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from hamst_pymc.runtime.types import Array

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


class Memory(NamedTuple):
    """An anomaly's correlation with the one ``lag`` steps later is ``share`` times ``rho`` to that power."""

    rho: float
    share: float = 1.0  # below one, the rest is noise that even the nearest times do not share


def pooled_memory(anomalies: Array, positions: Array) -> Memory:
    """Fit one memory to the consecutive pairs of all ``anomalies`` (time, site), at ``positions`` (time,)."""
    lags = np.diff(positions)[:, None]
    before = anomalies[:-1]
    after = anomalies[1:]
    if np.all(lags == 1):
        rho = np.nansum(before * after) / max(np.nansum(before**2 + 0 * after), 1e-300)
        return Memory(float(np.clip(rho, -_STRONGEST, _STRONGEST)))

    def deviance(parameters: Array) -> float:
        kept = parameters[1] * parameters[0] ** lags
        squares = (after - kept * before) ** 2 / (1 - kept**2)
        seen = np.isfinite(squares)
        return float(seen.sum() * np.log(np.nansum(squares) + 1e-300) + (seen * np.log(1 - kept**2)).sum())

    return Memory(*optimize.minimize(deviance, [0.6, 0.8], bounds=[(1e-3, _STRONGEST)] * 2).x)


def site_variances(errors: Array) -> Array:
    """Return the mean square (site,) of ``errors`` (time, site), shrunk a little toward that of all sites."""
    squares = np.nansum(errors**2, axis=0)
    counts = np.isfinite(errors).sum(axis=0)
    return (squares + _PRIOR_COUNT * squares.sum() / max(counts.sum(), 1)) / (counts + _PRIOR_COUNT)


class OwnPast:
    """Forecasts with one ``memory``, and with variances from the rows before ``first``.

    A ``rho`` of one is persistence, and zero is climatology.
    """

    def __init__(self, memory: Memory, anomalies: Array, positions: Array, first: int) -> None:
        self.memory = memory
        self.positions = positions
        self.last = last_seen(anomalies, positions)
        self.variances = np.ones(anomalies.shape[1])
        means, growth = self.forecast(1, 1)
        self.variances = site_variances((anomalies[1:] - means)[: first - 1] / np.sqrt(growth[: first - 1]))

    def forecast(self, first: int, ahead: int) -> tuple[Array, Array]:
        """Return the means and variances (time, site) of the rows from ``first + ahead - 1`` on, so many rows ahead."""
        values, positions = (own[first - 1 : len(own) - ahead] for own in self.last)
        lags = self.positions[first + ahead - 1 :, None] - positions
        rho, share = self.memory
        if rho == 1:
            return values, (1 - share + share * lags) * self.variances
        kept = share * rho**lags
        return kept * values, (1 - kept**2) * self.variances
