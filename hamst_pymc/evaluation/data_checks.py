"""The paper's checks of a panel: how correlation decays, and whether the sites share one distribution."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from hamst_pymc.data.panel import Panel
from hamst_pymc.model.checks import require_panel
from hamst_pymc.numerics.geometry import distances, on_sphere

_FEWEST_PAIRS = 5
_BOUND_STEP = 0.05
STARTS = (0.2, 0.3, 0.4)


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
    require_panel(panel)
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
        early = slice(0, len(scaled) - lag)
        late = slice(lag, None)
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
    require_panel(panel)
    everything = panel.values[np.isfinite(panel.values)]
    rows = {}
    for site, column in zip(panel.sites, panel.values.T, strict=True):
        if count := int(np.isfinite(column).sum()):
            distance = scipy.stats.ks_2samp(column[np.isfinite(column)], everything, method="asymp").statistic
            rows[site] = count, distance, scipy.stats.kstwo.ppf(0.95, count)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["n", "distance", "bound"]).rename_axis("site")


def recursive_stationarity(panel: Panel, starts: Sequence[float] = STARTS) -> pd.DataFrame:
    """Run the paper's recursive Bayesian check of whether the sites share one distribution.

    The j-th site agrees if its distance in `stationarity` is at most C / log(j + 1). C then rises by 0.05, and
    otherwise falls by as much. The chance of agreeing has a Beta prior whose two parameters each gain 1 / j² at that
    step. The paper leaves the bound and the prior open, so these are our choices.

    Parameters
    ----------
    panel : Panel
        Its sites are taken in their order.
    starts : sequence of float
        First values of C. The result depends on it, so compare several.

    Returns
    -------
    pandas.DataFrame
        The posterior mean of that chance after each site, with a column for each start. It tends to 1 if the
        process is stationary, and to 0 if not.
    """
    firsts = np.atleast_1d(np.asarray(starts, dtype=float))
    separations = stationarity(panel)["distance"]
    if not len(firsts) or not np.all((firsts > 0) & (firsts < np.inf)) or separations.empty:
        raise ValueError("The check needs a panel with values, and one or more positive starts, such as (0.2, 0.4).")
    bounds = firsts.copy()
    agreed = np.zeros(len(firsts))
    prior = 0.0
    means = []
    for j, distance in enumerate(separations, start=1):
        agrees = distance <= bounds / np.log(j + 1)
        bounds += np.where(agrees, _BOUND_STEP, -_BOUND_STEP)
        agreed = agreed + agrees
        prior = prior + 1 / j**2
        means.append((prior + agreed) / (2 * prior + j))
    return pd.DataFrame(means, separations.index, pd.Index(firsts, name="start"))
