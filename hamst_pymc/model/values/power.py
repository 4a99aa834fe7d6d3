"""Learning the transform's power from the data, by a profile likelihood (Box and Cox, 1964).

The likelihood is that of a censored regression of each transformed value on the mean's terms, on its site's level, and
on the last values of its site and of the whole network. So the power suits the errors of forecasts.
"""

import numpy as np
from scipy import optimize
from scipy.special import log_ndtr

from hamst_pymc.data.panel import Panel, has_data, sides
from hamst_pymc.model.values.censoring import as_reported
from hamst_pymc.model.values.tobit import fit_tobit
from hamst_pymc.model.values.transforms import LEARNED, forward, log_slopes, require_domain
from hamst_pymc.runtime.types import Array

HIGHEST = 1.5
_LOWEST_WITH_ZEROS = 0.1
_STEP = 0.05  # to which the power is rounded
_MOST_CELLS = 30_000
_LEVEL_SD = 10.0


def _last_values(values: Array) -> list[Array]:
    """Return the anomalies (time, site) one row before, of each site and of the network. A gap counts as zero."""
    anomalies = values - np.nanmean(values, axis=0)
    own = np.pad(np.nan_to_num(anomalies / np.nanstd(anomalies))[:-1], ((1, 0), (0, 0)))
    return [own, np.broadcast_to(own.mean(axis=1, keepdims=True), own.shape)]


def learned_power(panel: Panel, matrix: Array) -> float:
    """Return the power for a ``panel`` whose cells with data have the mean's regressors ``matrix`` (cell, column)."""
    require_domain(panel, LEARNED, allows_zero=True)
    seen = has_data(panel)
    reported = as_reported(panel)
    if np.nanmin(reported) < 0:
        raise ValueError(f"transform={LEARNED!r} cannot take the limit {np.nanmin(reported):g}. Censor at 0 or more.")
    # Under a strong root a zero would have an unbounded density, so it counts as censored.
    beyond = np.where(reported == 0, 1.0, sides(panel))[seen]
    kept = np.sort(np.random.default_rng(0).permutation(seen.sum())[:_MOST_CELLS])
    beyond = beyond[kept]
    sites = np.nonzero(seen)[1][kept]

    def cost(power: float) -> float:
        values = forward(reported, power)
        columns = np.column_stack([matrix, *(own[seen] for own in _last_values(values))])[kept]
        means, sd = fit_tobit(columns, sites, values[seen][kept], beyond, _LEVEL_SD)
        errors = (values[seen][kept] - means) / sd
        densities = log_slopes(reported, power)[seen][kept] - errors**2 / 2 - np.log(sd)
        return -np.where(beyond, log_ndtr(beyond * errors), densities).sum()

    lowest = _LOWEST_WITH_ZEROS if np.nanmin(reported) == 0 else 0.0
    best = optimize.minimize_scalar(cost, bounds=(lowest, HIGHEST), method="bounded", options={"xatol": _STEP / 5}).x
    return round(_STEP * round(best / _STEP), 2)
