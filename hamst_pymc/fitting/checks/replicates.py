"""A posterior predictive check of the mean and the extremes, which users report and no coverage tests."""

import numpy as np
import xarray as xr

from hamst_pymc.data.panel import has_data
from hamst_pymc.model.base_design import BaseDesign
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


def _compared_cells(design: Design) -> Array:
    return has_data(design.data) & ~design.set_aside


def replicated_statistics(design: BaseDesign, posterior: xr.Dataset) -> Array:
    """Return the mean, the extremes and the share of zeros (variable, draw, 4) of simulated panels."""
    rng = np.random.default_rng(0)
    limits = [limits_in_force(member.design.data) for member in design.members]
    found: list[list[Array]] = [[] for _ in limits]
    for point in as_points(posterior, design.unknowns.names):
        p, anomalies = design.draw_fresh(design.parameters(point), rng)
        field = design.from_anomalies(anomalies, p)
        for member, own_limits, statistics in zip(design.members, limits, found, strict=True):
            with np.errstate(over="ignore"):
                values = member.design.family.draw(field[:, member.columns], member.own(p), rng).clip(*own_limits)
            statistics.append(_statistics(values[_compared_cells(member.design)]))
    return np.array(found)


def replicate_faults(design: Design, replicated: Array) -> list[str]:
    """Return a clause for each statistic in which the data are clearly and materially unlike the ``replicated``."""
    values = as_reported(design.data)[_compared_cells(design)]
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
