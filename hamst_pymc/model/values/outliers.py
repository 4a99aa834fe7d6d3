"""Readings that are so far from their neighbours, in space and in time, that they say nothing about the field.

One such value would enter the next step's mean and covariance as well as its own, so a wide tail on its noise
is not enough. It is treated as a gap, and the reading itself as drawn from a broad distribution.
"""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from hamst_pymc.runtime.types import Array

_NEIGHBOURS = 6
_FEWEST_VALUES = 100
# A site's scale comes from far in its own tail, so that data whose tails are just heavy are left alone.
_QUANTILE = 0.97
_NORMAL_QUANTILE = 2.17
_THRESHOLD = 7.0
_WIDTH = 5.0  # of the Cauchy distribution of an outlier's anomaly


def _median(values: Array) -> Array:
    """Take the median along the last axis, of what is not NaN; zero if all is."""
    ordered = np.sort(values, axis=-1)
    counts = np.isfinite(values).sum(axis=-1, keepdims=True)
    middle = [np.take_along_axis(ordered, index, axis=-1)[..., 0] for index in ((counts - 1) // 2, counts // 2)]
    return np.nan_to_num((middle[0] + middle[1]) / 2)


def find_outliers(anomalies: Array, points: Array) -> Array:
    """Return which ``anomalies`` (time, site; NaN where unseen) are outliers, for sites at ``points`` (site, axis)."""
    if np.isfinite(anomalies).sum() < _FEWEST_VALUES:
        return np.zeros(anomalies.shape, dtype=bool)
    centred = anomalies - _median(anomalies.T)
    others = KDTree(points).query(points, np.arange(2, min(_NEIGHBOURS + 1, len(points)) + 1))[1]
    contrasts = centred - np.column_stack([_median(centred[:, near]) for near in others])
    padded = np.pad(contrasts, ((2, 2), (0, 0)), constant_values=np.nan)
    around = _median(np.stack([padded[:-4], padded[1:-3], padded[3:-1], padded[4:]], axis=-1))
    sizes = pd.DataFrame(np.abs(contrasts))
    pooled = np.nanquantile(sizes, _QUANTILE)
    # With few values, a site's own quantile would be its outlier.
    own = sizes.quantile(_QUANTILE, interpolation="lower").to_numpy()
    scales = np.maximum(own, pooled) / _NORMAL_QUANTILE
    if not pooled > 0:
        return np.zeros(anomalies.shape, dtype=bool)
    # On a turbulent day everything is far apart, and the day's Student-t scale explains that.
    turbulence = np.maximum(_median(np.abs(contrasts) / scales) / 0.674, 1.0)[:, None]
    spikes = np.minimum(np.abs(contrasts), np.abs(contrasts - around))
    beyond_own_range = np.abs(centred) > 2 * _median(np.abs(centred).T) / 0.674
    return (spikes > _THRESHOLD * scales * turbulence) & beyond_own_range


def log_outlier_densities(anomalies: Array, outliers: Array) -> Array:
    """Return each time's log probability that just these readings are ``outliers``, and that they take these values."""
    seen = np.isfinite(anomalies)
    share = outliers.sum() / seen.sum()
    broad = np.log(share / (np.pi * _WIDTH)) - np.log1p((anomalies / _WIDTH) ** 2)
    return np.where(outliers, broad, np.log1p(-share) * seen).sum(axis=1)
