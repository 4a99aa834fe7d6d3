"""The groups of a fit's DataTree, beyond those that the sampler returns."""

import hashlib
from typing import Any

import numpy as np
import xarray as xr

from hamst_pymc.data.panel import has_data
from hamst_pymc.fitting.additions import added_log_prior
from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import as_points
from hamst_pymc.model.graph.assembly import dimensions
from hamst_pymc.model.names import MISSING, model_name
from hamst_pymc.model.pointwise import row_log_densities, row_log_jacobians
from hamst_pymc.model.priors.given import Hierarchical
from hamst_pymc.model.process.process import require_finite
from hamst_pymc.model.values.censoring import as_censored, as_reported
from hamst_pymc.prediction.variables import over_variables
from hamst_pymc.runtime.threads import in_threads
from hamst_pymc.runtime.types import Array


def _sample_coords(posterior: xr.Dataset) -> dict[str, Any]:
    return {name: posterior[name].to_numpy() for name in ("chain", "draw")}


def data_groups(design: BaseDesign) -> dict[str, xr.Dataset]:
    """Return the user's values, with NaN in gaps and a limit in censored cells, and the covariates' scaling."""
    observed = []
    moments: dict[str, tuple[float, float]] = {}
    for member in design.members:
        panel = member.design.panel
        values = as_reported(as_censored(panel, member.design.options.limits))
        about = {"long_name": panel.name, "units": panel.units}
        observed.append(xr.Dataset({"y": (("time", "site"), values, about)}, panel.labels()))
        predictors = [own for own in member.design.mean.predictors.values() if not own.levels]
        moments |= {member.names.prefix + own.label: (own.centre, own.sd) for own in predictors}
    found = {"observed_data": over_variables(design, observed)}
    if moments:
        columns = zip(("covariate_mean", "covariate_sd"), np.transpose(list(moments.values())), strict=True)
        variables = {name: ("numeric_covariate", values) for name, values in columns}
        found["constant_data"] = xr.Dataset(variables, {"numeric_covariate": list(moments)})
    return found


def scored_values(design: Design) -> xr.DataArray:
    """Return the values (time, site) that the log likelihood scores. Its attributes say in what way."""
    panel = as_censored(design.panel, design.options.limits)
    censored = np.flatnonzero(panel.censored)
    about = {"counts": int(design.family.discrete), "censored": hashlib.sha256(censored.tobytes()).hexdigest()}
    about = about if len(censored) else {"counts": about["counts"]}
    coords = {"time": panel.times.to_numpy(), "site": panel.sites.to_numpy()}
    return xr.DataArray(as_reported(panel), coords, ("time", "site"), attrs=about)


def log_prior(design: BaseDesign, posterior: xr.Dataset) -> xr.Dataset:
    """Return the log density (chain, draw) of each parameter that has a prior of its own, for ``az.psense``.

    The momentum, the gaps, the Student-t scales and the fields follow from the model, so no prior of theirs is a
    choice.
    """
    densities = {}
    for name, prior in design.unknowns.priors.items():
        prior.centre(design.unknowns.shape(name))  # refuses one that was not saved
        if not isinstance(prior, Hierarchical):
            values = prior.log_density(posterior[name].to_numpy())
            densities[model_name(name, design.options.prefix)] = values.reshape(*values.shape[:2], -1).sum(axis=2)
    densities |= added_log_prior(design, posterior)
    variables = {name: (("chain", "draw"), values) for name, values in densities.items()}
    return xr.Dataset(variables, _sample_coords(posterior))


def log_likelihood(design: BaseDesign, posterior: xr.Dataset, cores: int | None = None) -> xr.Dataset:
    """Return log p(a time's observed cells | earlier observed cells), in the user's units, for times with data."""
    points = as_points(posterior, design.unknowns.names)
    values = np.array(
        in_threads(
            lambda point: row_log_densities(design, design.parameters(point)), points, cores, "Scoring each time"
        )
    )
    values += row_log_jacobians(design)
    require_finite(values)
    seen = has_data(design.data).any(axis=1)
    values = values[:, seen].reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
    coords = _sample_coords(posterior) | {"time": design.data.times[seen].to_numpy()}
    return xr.Dataset({"y": (("chain", "draw", "time"), values)}, coords)


def momentum(design: BaseDesign, posterior: xr.Dataset, rng: np.random.Generator, cores: int | None) -> xr.Dataset:
    """Draw the momentum for each draw of ``posterior``; NaN where that fails."""
    points = as_points(posterior, [name for name in (*design.unknowns.names, MISSING) if name in posterior])
    process = design.process
    last = np.full(len(design.points), len(design.values) - 1)

    def draw(job: tuple[dict[str, Array], np.random.Generator]) -> Array:
        p = design.parameters(job[0])
        return process.draw(process.inputs(p), design.completed_anomalies(p), last, job[1])[1]

    values = np.array(in_threads(draw, zip(points, rng.spawn(len(points)), strict=True), cores, "Drawing the momentum"))
    values = values.reshape(posterior.sizes["chain"], posterior.sizes["draw"], *design.values.shape)
    labels, dims = dimensions(design)
    coords = _sample_coords(posterior) | {dim: labels[dim].to_numpy() for dim in dims["x"]}
    return xr.Dataset({"x": (tuple(coords), values)}, coords)
