"""Whether a fit of many sites forecasts each of them with the right spread.

On a dense grid nearly all the likelihood lies in contrasts between neighbours. A covariance that suits those
can be far off in a site's own variance, and no check of convergence sees that.
"""

import numpy as np
import xarray as xr

from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import as_points, thinned
from hamst_pymc.runtime.threads import one_blas_thread

_TOLERATED_FACTOR = 1.5


def spread_problems(design: Design, posterior: xr.Dataset) -> list[str]:
    """Compare one draw's one-step sds with its errors in the fitted data; return a sentence if they differ much."""
    p = design.parameters(as_points(thinned(posterior, 1), design.unknowns.names)[0])
    anomalies = design.anomalies(design.values, p)
    with one_blas_thread():
        laws = design.process.one_step_laws(design.process.inputs(p), anomalies)
    width = float(np.nanmean(((anomalies - laws.mean[0]) ** 2 / laws.variance[0])[1:]) ** -0.5)
    if 1 / _TOLERATED_FACTOR <= width <= _TOLERATED_FACTOR:
        return []
    learned = design.options.smoothness == "learned" and design.options.anisotropy
    remedy = "Fit a smaller region or sparser sites" if learned else "Use smoothness='learned' and anisotropy=True"
    return [
        f"Forecast intervals are {width:.1f} times as wide as the fitted data call for: among so many sites, the "
        f"covariance follows the differences between neighbours. {remedy}, and check the intervals with hamst.backtest."
    ]
