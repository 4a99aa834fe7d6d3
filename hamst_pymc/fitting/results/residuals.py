"""Checking a fit against its own data, each value predicted from the times before it."""

import numpy as np
import xarray as xr
from scipy.special import chdtri, log_ndtr, ndtri, ndtri_exp

from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import as_points
from hamst_pymc.model.values.censoring import as_reported, limits_in_force
from hamst_pymc.model.values.counts import Counts
from hamst_pymc.model.values.transforms import forward, log_slopes, restored
from hamst_pymc.numerics.kernels.compiled import as_floats, run
from hamst_pymc.numerics.kernels.dense import LOG_TWO_PI
from hamst_pymc.numerics.kernels.evidence import log_chances
from hamst_pymc.numerics.kernels.student_scales import mean_scale
from hamst_pymc.prediction.laws import Laws, rolling_laws
from hamst_pymc.runtime.types import Array

_SIMULATED_COUNTS = 500  # among which a count is ranked
_SCALE_QUANTILES = (np.arange(16) + 0.5) / 16


def own_laws(design: Design, posterior: xr.Dataset) -> Laws:
    """Predict each row of the fitted data from the rows before it, with any outliers left out."""
    return rolling_laws(design, posterior, design.panel, 0, 1)


def _residuals(reported: Array, sides: Array, means: Array, sds: Array, rng: np.random.Generator) -> Array:
    """Standardise the ``reported`` values. A censored one gets a normal beyond its limit's (Dunn and Smyth)."""
    errors = (reported - means) / sds
    censored = sides != 0
    log_chance = log_ndtr((sides * errors)[censored])
    errors[censored] = sides[censored] * ndtri_exp(log_chance - rng.exponential(size=censored.sum()))
    return errors


def _count_residuals(counts: Counts, means: Array, sds: Array, rng: np.random.Generator) -> Array:
    """Return the normal score of each count's rank among simulated ones, with ties broken at random."""
    ranks = np.empty(means.shape)
    for row, own in enumerate(map(counts.at, range(len(means)))):
        drawn = own.draw(rng.normal(means[row], sds[row], (_SIMULATED_COUNTS, means.shape[1])), rng)
        ties = (drawn == own.values).sum(axis=0) + 1
        ranks[row] = (drawn < own.values).sum(axis=0) + ties * rng.random(len(ties))
    return np.where(counts.seen, ndtri(ranks / (_SIMULATED_COUNTS + 1)), np.nan)


def standardised_residuals(design: Design, posterior: xr.Dataset, rng: np.random.Generator) -> xr.DataArray:
    """Return each transformed value's error (time, site) over the sd of its prediction."""
    law = own_laws(design, posterior).one_step_moments()
    if design.counts:
        errors = _count_residuals(design.counts, *law, rng)
    else:
        errors = _residuals(np.fmin(design.values, design.bounds), design.observed.sides, *law, rng)
    about = {"long_name": "standardised one-step residual"}
    return xr.DataArray(errors, design.data.labels(), ["time", "site"], "residual", about)


def simulated_residuals(design: Design, posterior: xr.Dataset, rng: np.random.Generator) -> Array:
    """Return such residuals (draw, time, site) of panels that the model itself makes, with the same gaps and limits."""
    process = design.process
    found = []
    limits = np.array(limits_in_force(design.data))
    limits[np.isfinite(limits)] = forward(limits[np.isfinite(limits)], design.options.transform)
    unseen = design.missing & ~design.partial
    for point in as_points(posterior, design.unknowns.names):
        p, anomalies = design.draw_fresh(design.parameters(point), rng)
        q = process.inputs(p)
        if design.counts and (evidence := design.observed.evidence(design.scale)) is not None:
            evidence[..., 1] = np.where(unseen, np.nan, design.counts.draw(design.from_anomalies(anomalies, p), rng))
            anchors = design.anomalies(design.observed.anchors, p)
            laws = process.one_step_laws(q, design.values, bounds=anchors, evidence=evidence)
            law = design.from_anomalies(laws.mean[0], p), design.scale * np.sqrt(laws.variance[0])
            found.append(_count_residuals(design.counts._replace(values=evidence[..., 1]), *law, rng))
            continue
        reported = np.where(unseen, np.nan, anomalies.clip(*design.anomalies(limits, p)))
        sides = np.sign(np.nan_to_num(reported - anomalies))
        exact = np.where(sides, np.nan, reported)
        bounds = np.where(sides, reported, np.nan)
        laws = process.one_step_laws(q, exact, bounds=bounds, evidence=np.repeat(sides[..., None], 4, axis=-1))
        found.append(_residuals(reported, sides, laws.mean[0], np.sqrt(laws.variance[0]), rng))
    return np.array(found)


def one_step_groups(design: Design, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    """Return the observed cells, a draw of each given the earlier times, and its log density, as ArviZ's groups."""
    laws = own_laws(design, posterior)
    data = design.data
    transform = design.options.transform
    seen = ~design.missing | design.partial
    reported = as_reported(data)[seen]
    partial = design.partial[seen]
    evidence = design.observed.evidence(1.0)
    means, variances = laws.mean[:, 0, seen], laws.variance[:, 0, seen]

    def variances_at(levels: Array | float) -> Array:
        if laws.dof is None or laws.scaled_part is None:
            return variances
        usual = np.array([mean_scale.py_func(dof) for dof in laws.dof])  # type: ignore[attr-defined]
        student_scales = (laws.dof / usual)[:, None] / chdtri(laws.dof[:, None], levels)
        return variances + (student_scales - 1) * laws.scaled_part[:, 0, seen]

    errors = np.fmin(design.values, design.observed.anchors)[seen] - means
    density = np.full(means.shape, -np.inf)
    levels = _SCALE_QUANTILES if laws.dof is not None else [0.5]
    for spread in map(variances_at, levels):
        terms = -(errors**2 / spread + np.log(spread) + LOG_TWO_PI) / 2
        if evidence is not None:
            law = as_floats(-errors[:, partial]), as_floats(np.sqrt(spread[:, partial]))
            terms[:, partial] = run(log_chances, as_floats(evidence[seen][partial]), *law)
        density = np.logaddexp(density, terms)
    density += log_slopes(data.values, transform)[seen] - np.log(len(levels))
    sds = np.sqrt(variances_at(rng.random(means.shape)))
    draws = restored(rng.normal(means, sds), transform).clip(*(own[seen] for own in limits_in_force(data)))
    draws = design.counts.at(seen).draw(draws, rng) if design.counts else draws
    rows, columns = np.nonzero(seen)
    cells = {"time": ("cell", data.times[rows].to_numpy()), "site": ("cell", data.sites[columns].to_numpy())}
    sample = {name: posterior[name].to_numpy() for name in ("chain", "draw")}
    shape = (*map(len, sample.values()), -1)
    dims = (*sample, "cell")
    cells |= {"cell": ("cell", np.arange(len(rows)))}
    return {
        "observed_data": xr.Dataset({"y": ("cell", reported)}, cells),
        "posterior_predictive": xr.Dataset({"y": (dims, draws.reshape(shape))}, {**sample, **cells}),
        "log_likelihood": xr.Dataset({"y": (dims, density.reshape(shape))}, {**sample, **cells}),
    }
