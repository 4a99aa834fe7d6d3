"""Scores of predictions, and the standard errors of their differences."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtri, ndtri

from hamst_pymc.model.values.transforms import Transform, capped, lacks_mean, restored
from hamst_pymc.numerics.kernels.student_scales import mean_scale
from hamst_pymc.runtime.types import Array

LEVEL = 0.95
COMPARED = ("log_score", "crps", "rmse", "interval_score")
_ENSEMBLE = 1000


def components(count: int) -> Array:
    """Return the component (draw,) that each of `mixture_draws` comes from, among so many."""
    return np.arange(_ENSEMBLE) % count


def mixture_draws(
    mean: Array, variance: Array, transform: Transform, scaled_part: Array | None = None, dof: Array | None = None
) -> Array:
    """Represent a mixture of Gaussians (component, ...) by stratified draws (draw, ...) in the user's units.

    The part ``scaled_part`` of each variance is scaled by an inverse-gamma variable with ``dof`` (component,).
    """
    rng = np.random.default_rng(0)
    component = components(len(mean))
    levels = (np.array([rng.permutation(_ENSEMBLE) for _ in range(2)]) + 0.5) / _ENSEMBLE
    variance = variance[component]
    shape = (-1, *[1] * (mean.ndim - 1))
    if scaled_part is not None and dof is not None:
        usual = np.array([mean_scale.py_func(value) for value in dof])  # type: ignore[attr-defined]
        student_scales = (dof / usual)[component] / chdtri(dof[component], levels[1])
        variance = variance + (student_scales - 1).reshape(shape) * scaled_part[component]
    return restored(mean[component] + np.sqrt(variance) * ndtri(levels[0]).reshape(shape), transform)


def ensemble_crps(draws: Array, truth: Array) -> Array:
    """Return the exact CRPS (cell,) of the distribution of ``draws`` (draw, cell), by its pinball losses."""
    errors = truth - np.sort(draws, axis=0)
    levels = (np.arange(len(draws))[:, None] + 0.5) / len(draws)
    return 2 * (errors * (levels - (errors < 0))).mean(axis=0)


def summed_scores(draws: Array, truth: Array, transform: Transform = None) -> dict[str, float]:
    """Sum each score over the finite cells of ``truth`` (...), for ``draws`` (draw, ...) from this ``transform``."""
    seen = np.isfinite(truth)
    draws = capped(draws[:, seen]) if lacks_mean(transform) else draws[:, seen]
    truth = truth[seen]
    low, high = np.quantile(draws, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)
    errors = draws.mean(axis=0) - truth
    scores = {
        "crps": ensemble_crps(draws, truth),
        "rmse": errors**2,
        "mae": np.abs(errors),
        "coverage": (low <= truth) & (truth <= high),
        "width": high - low,
        "interval_score": high - low + 2 / (1 - LEVEL) * np.maximum(np.maximum(low - truth, truth - high), 0.0),
    }
    return {"n": int(seen.sum())} | {name: float(np.sum(score)) for name, score in scores.items()}


def mean_scores(sums: pd.DataFrame) -> pd.Series:
    """Turn rows of `summed_scores` into scores per value."""
    means = sums.sum() / sums["n"].sum()
    means["n"], means["rmse"] = sums["n"].sum(), np.sqrt(means["rmse"])
    return means


def score_draws(draws: xr.DataArray, truth: Array) -> pd.Series:
    """Return the scores per value of ``draws`` (chain, draw, ...) for ``truth`` (...)."""
    return mean_scores(pd.DataFrame([summed_scores(draws.to_numpy().reshape(-1, *truth.shape), truth)]))


def _standard_error(influence: Array, horizon: int | None) -> float:
    """Return the standard error of a sum of terms with mean zero: Newey and West's, if they follow in time."""
    count = len(influence)
    if count < 2:
        return np.nan
    lags = 0 if horizon is None else min(max(horizon - 1, int(count ** (1 / 3))), count - 1)
    products = [(1 - lag / (lags + 1)) * influence[lag:] @ influence[: count - lag] for lag in range(lags + 1)]
    return float(np.sqrt(max(float(2 * sum(products) - products[0]), 0.0) * count / (count - 1)))


def differences(sums: pd.DataFrame, baseline: pd.DataFrame, horizon: int | None) -> dict[str, float]:
    """Compare two tables of `summed_scores` per value. Their rows are times, or without a ``horizon`` sites."""
    share = sums["n"].to_numpy() / sums["n"].sum()
    ours = mean_scores(sums)
    theirs = mean_scores(baseline)
    compared = {}
    for name in COMPARED:
        parts = [table[name].to_numpy() / table["n"].sum() for table in (sums, baseline)]
        if name == "rmse":
            parts = [part / (2 * means[name]) for part, means in zip(parts, (ours, theirs), strict=True)]
        differences = parts[0] - parts[1]
        compared[f"{name}_diff"] = ours[name] - theirs[name]
        compared[f"{name}_diff_se"] = _standard_error(differences - share * differences.sum(), horizon)
    return compared
