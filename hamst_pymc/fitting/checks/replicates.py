"""A posterior predictive check of the mean and the extremes, which users report and no coverage tests."""

import numpy as np
import xarray as xr

from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import as_points
from hamst_pymc.model.values.censoring import as_reported, limits_in_force
from hamst_pymc.runtime.types import Array

REPLICATES = 40
_SIDE = 0.05  # the data are unlike the replicates if under this share of those lie on one side of them
_MEAN_SHIFT = 0.25  # of the data's sd, or of their mean's height above their least value if that is less
_ZEROS_SHIFT = 0.08  # in the share of zeros, of a model that is meant to have some
_EXTREME_RATIO = 2.0  # of an extreme's distance from the data's median


def _statistics(values: Array) -> Array:
    return np.array([values.mean(), values.max(), values.min(), np.mean(values == 0)])


def replicated_statistics(design: Design, posterior: xr.Dataset, cells: Array) -> Array:
    """Return the mean, the extremes and the share of zeros (draw, 4) in the ``cells`` of simulated panels."""
    rng = np.random.default_rng(0)
    limits = limits_in_force(design.data)
    found = []
    for point in as_points(posterior, design.unknowns.names):
        p, anomalies = design.draw_fresh(design.parameters(point), rng)
        with np.errstate(over="ignore"):
            values = design.family.draw(design.from_anomalies(anomalies, p), p, rng).clip(*limits)
        found.append(_statistics(values[cells]))
    return np.array(found)


def replicate_faults(design: Design, posterior: xr.Dataset) -> list[str]:
    """Return a clause for each statistic in which the data are clearly and materially unlike the replicates."""
    reported = as_reported(design.data)
    cells = np.isfinite(reported) & ~design.set_aside
    values = reported[cells]
    replicated = replicated_statistics(design, posterior, cells)
    observed = _statistics(values)
    typical = np.median(replicated, axis=0)
    median = np.median(values)
    smaller_side = np.minimum((replicated >= observed).mean(axis=0), (replicated <= observed).mean(axis=0))
    nearer, farther = np.sort(np.abs([observed - median, typical - median]), axis=0)
    # An extreme next to the median, as the least of mostly dry days is, is measured against the sd instead.
    material = farther > _EXTREME_RATIO * np.maximum(nearer, values.std())
    material[0] = abs(typical[0] - observed[0]) > _MEAN_SHIFT * min(values.std(), values.mean() - values.min())
    material[3] = design.partial.any() and abs(typical[3] - observed[3]) > _ZEROS_SHIFT
    names = ("a mean", "a largest value", "a least value", "a share of zeros")
    return [
        f"panels that it simulates typically have {names[k]} of {typical[k]:.3g}, where the data have {observed[k]:.3g}"
        for k in np.flatnonzero(material & (smaller_side <= _SIDE))
    ]
