"""The paper's checks of a panel: how correlation decays, and whether the sites share one distribution."""

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from hamst_pymc.data.panel import Panel
from hamst_pymc.numerics.geometry import distances, on_sphere

_FEWEST_PAIRS = 5


def lagged_correlation(panel: Panel, max_lag: int = 10, n_bins: int = 5) -> xr.DataArray:
    """Estimate the correlation between values, by distance and time lag.

    Parameters
    ----------
    panel : Panel
        Each site's mean is removed, but no trend or season.
    max_lag : int
        In rows of the panel.
    n_bins : int
        Bins of distance with equally many pairs of sites.

    Returns
    -------
    xarray.DataArray (distance, lag)
        The first row is each site with itself. Distances are the bins' means, in km for degrees.
    """
    if not 0 <= max_lag < len(panel.times) - 1 or n_bins < 1:
        raise ValueError(f"max_lag must lie between 0 and {len(panel.times) - 2}, and n_bins must be 1 or more.")
    panel = panel.isel(site=np.fmax.reduce(panel.values) > np.fmin.reduce(panel.values))
    if len(panel.sites) < 2:
        raise ValueError("Correlations need two or more sites whose values vary. Add sites.")
    seen = np.isfinite(panel.values).astype(float)
    scaled = np.nan_to_num((panel.values - np.nanmean(panel.values, axis=0)) / np.nanstd(panel.values, axis=0))
    separation = distances(on_sphere(panel.coords) if panel.geographic else panel.coords)
    others = ~np.eye(len(separation), dtype=bool)
    edges = np.quantile(separation[others], np.linspace(0, 1, n_bins + 1)[1:-1])
    bins = np.unique(np.where(others, 1 + np.searchsorted(edges, separation), 0), return_inverse=True)[1].ravel()
    columns = []
    for lag in range(max_lag + 1):
        early, late = slice(0, len(scaled) - lag), slice(lag, None)
        products, counts = (np.bincount(bins, (a[early].T @ a[late]).ravel()) for a in (scaled, seen))
        if counts.min() < _FEWEST_PAIRS:
            raise ValueError(f"Too few pairs of values are {lag} steps apart. Lower max_lag or n_bins.")
        columns.append(products / counts)
    centres = np.bincount(bins, separation.ravel()) / np.bincount(bins)
    coords = {
        "distance": ("distance", centres, {"units": "km" if panel.geographic else ""}),
        "lag": np.arange(max_lag + 1),
    }
    return xr.DataArray(np.column_stack(columns), coords, ["distance", "lag"], "correlation")


def stationarity(panel: Panel) -> pd.DataFrame:
    """Compare each site's distribution with that of all values.

    Parameters
    ----------
    panel : Panel

    Returns
    -------
    pandas.DataFrame
        For each site with data: its ``n`` values, the Kolmogorov-Smirnov ``distance``, and the ``bound`` that
        independent values from the common distribution stay under 95% of the time. Serial correlation
        makes the bound too strict, so read it as a guide.
    """
    everything = panel.values[np.isfinite(panel.values)]
    rows = {}
    for site, column in zip(panel.sites, panel.values.T, strict=True):
        if count := int(np.isfinite(column).sum()):
            distance = scipy.stats.ks_2samp(column[np.isfinite(column)], everything, method="asymp").statistic
            rows[site] = count, distance, scipy.stats.kstwo.ppf(0.95, count)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["n", "distance", "bound"]).rename_axis("site")
