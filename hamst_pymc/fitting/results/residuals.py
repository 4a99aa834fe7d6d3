"""Checking a fit against its own data, each value predicted from the times before it."""

import numpy as np
import xarray as xr
from scipy.special import chdtri

from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import as_points
from hamst_pymc.model.values.censoring import as_reported, limits_in_force
from hamst_pymc.model.values.transforms import log_slopes
from hamst_pymc.numerics.kernels.compiled import as_floats, run
from hamst_pymc.numerics.kernels.dense import LOG_TWO_PI
from hamst_pymc.numerics.kernels.evidence import log_chances
from hamst_pymc.numerics.kernels.student_scales import mean_scale
from hamst_pymc.prediction.laws import Laws, rolling_laws
from hamst_pymc.runtime.types import Array

_SCALE_QUANTILES = (np.arange(16) + 0.5) / 16


def own_laws(design: Design, posterior: xr.Dataset) -> Laws:
    """Predict each row of the fitted data from the rows before it, with any outliers left out."""
    return rolling_laws(design, posterior, design.panel, 0, 1)


def standardised_residuals(design: Design, posterior: xr.Dataset, rng: np.random.Generator) -> xr.DataArray:
    """Return each transformed value's error (time, site) over the sd of its prediction."""
    laws = own_laws(design, posterior)
    errors = design.family.residuals(*laws.one_step_moments(), laws.usual_parameters, rng)
    about = {"long_name": "standardised one-step residual"}
    return xr.DataArray(errors, design.data.labels(), ["time", "site"], "residual", about)


def simulated_residuals(design: Design, posterior: xr.Dataset, rng: np.random.Generator) -> Array:
    """Return such residuals (draw, time, site) of panels that the model itself makes, with the same gaps and limits."""
    process = design.process
    found = []
    limits = np.array(limits_in_force(design.data))
    for point in as_points(posterior, design.unknowns.names):
        p, anomalies = design.draw_fresh(design.parameters(point), rng)
        family = design.family.replicated(design.from_anomalies(anomalies, p), p, limits, rng)
        exact = design.anomalies(family.exact, p)
        evidence = family.evidence(p, design.scale)
        anchors = None if evidence is None else design.anomalies(family.anchors, p)
        laws = process.one_step_laws(process.inputs(p), exact, bounds=anchors, evidence=evidence)
        means = design.from_anomalies(laws.mean[0], p)
        found.append(family.residuals(means, design.scale * np.sqrt(laws.variance[0]), p, rng))
    return np.array(found)


def one_step_groups(design: Design, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    """Return the observed cells, a draw of each given the earlier times, and its log density, as ArviZ's groups."""
    laws = own_laws(design, posterior)
    data = design.data
    transform = design.options.transform
    seen = ~design.missing | design.partial
    reported = as_reported(data)[seen]
    partial = design.partial[seen]
    family = design.family.at(seen)
    parameters = {name: draws[:, None] for name, draws in laws.family_parameters.items()}
    points = as_points(posterior, design.unknowns.priors.keys() & parameters.keys())
    evidence = as_floats([family.at(partial).evidence(design.constants | point, 1.0) for point in points])
    means, variances = laws.mean[:, 0, seen], laws.variance[:, 0, seen]

    def variances_at(levels: Array | float) -> Array:
        if laws.dof is None or laws.scaled_part is None:
            return variances
        usual = np.array([mean_scale.py_func(dof) for dof in laws.dof])  # type: ignore[attr-defined]
        student_scales = (laws.dof / usual)[:, None] / chdtri(laws.dof[:, None], levels)
        return variances + (student_scales - 1) * laws.scaled_part[:, 0, seen]

    errors = np.fmin(family.exact, family.anchors) - means
    density = np.full(means.shape, -np.inf)
    levels = _SCALE_QUANTILES if laws.dof is not None else [0.5]
    for spread in map(variances_at, levels):
        terms = -(errors**2 / spread + np.log(spread) + LOG_TWO_PI) / 2
        if partial.any():
            law = as_floats(-errors[:, partial]), as_floats(np.sqrt(spread[:, partial]))
            terms[:, partial] = run(log_chances, evidence, *law)
        density = np.logaddexp(density, terms)
    density += log_slopes(data.values, transform)[seen] - np.log(len(levels))
    sds = np.sqrt(variances_at(rng.random(means.shape)))
    draws = family.draw(rng.normal(means, sds), parameters, rng).clip(*(own[seen] for own in limits_in_force(data)))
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
