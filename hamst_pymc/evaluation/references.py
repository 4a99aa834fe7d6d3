"""Simple forecasts that any model should beat. But for the ridge VAR, they treat sites as independent."""

from collections.abc import Sequence

import numpy as np
import scipy

from hamst_pymc.evaluation.ridge import ridge_laws
from hamst_pymc.model.families.base import Family
from hamst_pymc.model.families.counts import Counts
from hamst_pymc.model.frame import Frame
from hamst_pymc.model.values.transforms import log_slopes
from hamst_pymc.numerics.geometry import distances
from hamst_pymc.prediction.autoregression import Memory, OwnPast, pooled_memory
from hamst_pymc.prediction.count_regression import Overdispersed, count_regression
from hamst_pymc.prediction.laws import Laws
from hamst_pymc.runtime.types import Array

FORECAST_REFERENCES = ("persistence", "climatology", "pooled AR(1)", "ridge VAR")
ALONE = "ridge VAR alone"  # among several variables, the one that reads only its own
SITE_REFERENCES = ("climatology", "mean of other sites", "inverse distance")


def reference_laws(name: str, frame: Frame, first: int, horizon: int, others: Sequence[Frame] = ()) -> Laws:
    """Forecast as the model's `rolling_laws` does, around the least-squares mean of the ``frame``'s training base.

    The ridge VAR also reads the last anomalies of any ``others``, which are further variables, on this one's scale.
    """
    assert frame.base is not None
    data = frame.data
    transform = frame.options.transform
    positions = frame.positions
    sides = frame.family.truncation
    values, bounds = frame.values, frame.bounds
    mean = frame.centre + frame.scale * frame.mean.fitted.evaluate(frame.guess) + np.zeros(values.shape)
    # They learn from a stand-in for each censored value, and are scored on its chance of lying beyond the bound.
    anomalies = frame.stand_ins - mean
    slopes = log_slopes(data.values, transform)[first:]
    if name in ("ridge VAR", ALONE):
        beside = [frame.scale * own.departures(own.stand_ins, own.guess) for own in others if name != ALONE]
        every = np.hstack([anomalies, *beside])
        density, centres, spreads = ridge_laws(every, first, horizon, bounds - mean, sides, slice(values.shape[1]))
        return Laws((density + slopes.sum(axis=1))[None], (centres + mean[first:])[None], spreads[None], transform)

    pooled = pooled_memory(anomalies[:first], positions[:first])
    # Persistence takes from the autoregression how much of a usual step's error remains over the shortest interval.
    floor = (1 - pooled.share**2) / (1 - (pooled.share * pooled.rho) ** 2)
    memories = {"persistence": Memory(1.0, 1 - floor), "pooled AR(1)": pooled, "climatology": Memory(0.0)}
    rival = OwnPast(memories[name], anomalies, positions, first)
    centres, spreads = np.full((2, horizon, *anomalies[first:].shape), np.nan)
    for ahead in range(min(horizon, len(anomalies) - first)):
        centres[ahead, ahead:], spreads[ahead, ahead:] = rival.forecast(first, ahead + 1)
    centres += mean[first:]
    density = scipy.stats.norm.logpdf(values[first:], centres, np.sqrt(spreads))
    room = sides[first:] * (bounds[first:] - centres) / np.sqrt(spreads)
    density = np.where(data.censored[first:], scipy.special.log_ndtr(room), density + slopes)
    return Laws(
        np.where(np.isfinite(anomalies[first:]), density, 0.0).sum(axis=-1)[None],
        centres[None],
        spreads[None],
        transform,
    )


def _inverse_distance_means(values: Array, apart: Array) -> Array:
    """Average each time's ``values`` with weights 1 / ``apart``² (place, site); an empty time gets the mean."""
    weights = 1 / np.maximum(apart.T, 1e-6) ** 2
    totals = np.isfinite(values) @ weights
    return np.divide(
        np.nan_to_num(values) @ weights, totals, np.full(totals.shape, np.nanmean(values)), where=totals > 0
    )


def counts_at_sites(name: str, design: Frame, places: Array, held_out: Family) -> Overdispersed:
    """Regress the counts on the other sites' rough log rates, as a reference of this ``name`` averages them."""
    fitted = design.space.relative(design.data.coords)
    values = design.stand_ins
    apart = distances(np.vstack([fitted, design.space.relative(places)]), fitted)
    apart = apart if name == "inverse distance" else np.ones(apart.shape)
    np.fill_diagonal(apart, np.inf)
    feature = _inverse_distance_means(values, apart) * (name != "climatology")
    both = design.family.beside(held_out)
    assert isinstance(both, Counts)
    trained = np.broadcast_to(np.arange(len(apart)) < len(fitted), feature.shape)
    return count_regression(both, [feature], trained, False).at(np.s_[:, len(fitted) :])


def site_reference(name: str, design: Frame, places: Array) -> tuple[Array, Array]:
    """Return the mean and variance (time, site) at ``places`` (site, 2) without data, from the values alone."""
    values = design.stand_ins
    n_held_out = len(places)
    if name == "inverse distance":
        fitted = design.space.relative(design.data.coords)
        apart = distances(fitted) + np.diag(np.full(len(fitted), np.inf))
        mean = _inverse_distance_means(values, distances(design.space.relative(places), fitted))
        return mean, np.full(mean.shape, np.nanmean((values - _inverse_distance_means(values, apart)) ** 2))
    mean = np.full(len(values), np.nanmean(values))
    variance = np.full(len(values), np.nanvar(values))
    if name == "mean of other sites":
        several = np.isfinite(values).sum(axis=1) > 1
        mean[several] = np.nanmean(values[several], axis=1)
        n_sites = values.shape[1]
        variance[several] = np.nanvar(values[several], axis=1, ddof=1).mean() * (1 + 1 / n_sites)
    return np.repeat(mean[:, None], n_held_out, axis=1), np.repeat(variance[:, None], n_held_out, axis=1)
