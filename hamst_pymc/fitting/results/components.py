"""A fitted panel split into the parts of its mean, and the anomaly that is left."""

import numpy as np
import pandas as pd
import xarray as xr

from hamst_pymc.fitting.results.effects import summarised, unit_of_values
from hamst_pymc.fitting.results.stationary import local_shares
from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import as_points, each_draw, stacked
from hamst_pymc.model.names import MISSING
from hamst_pymc.model.parts.drift import Drift
from hamst_pymc.model.process.equations import Values
from hamst_pymc.runtime.memory import require_memory
from hamst_pymc.runtime.types import Array

_BY_COLUMNS = {"intercept": "level", "trend": "trend", "season": "season", "coefficient": "covariates"}
_SOURCES = ("levels", "trend", "season", "covariates", "drift", "shared noise", "local noise")


def _parts_of_the_mean(design: Design, p: Values) -> dict[str, Array]:
    """Return the standardised regression's four parts, which broadcast to (draw, time, site), for draws ``p``."""
    regressors = design.mean.fitted
    parts = dict.fromkeys(_BY_COLUMNS.values(), np.zeros((1, 1, 1)))
    if regressors.own:
        points = [{name: p[name][draw] for name in design.unknowns.added} for draw in range(len(p["intercept"]))]
        parts["covariates"] = np.array([regressors.own(point) for point in points]) / design.scale
    parts["covariates"] = parts["covariates"] + sum(regressors.offsets.values(), 0.0) / design.scale
    for name, columns in regressors.columns.items():
        part = _BY_COLUMNS.get(name, "covariates")
        parts[part] = parts[part] + np.einsum("dk,tsk->dts", p[name].reshape(len(p[name]), -1), columns)
    for name, values in regressors.slopes.items():
        parts["covariates"] = parts["covariates"] + values * p[name][:, None]
    for name, loading in regressors.loadings.items():
        part = {"site_effect": "level", "site_trend": "trend"}.get(name, "season")
        parts[part] = parts[part] + loading[:, None] * p[name][:, None]
    return parts


def component_draws(design: Design, posterior: xr.Dataset) -> xr.Dataset:
    """Return the five components (chain, draw, time, site), which add up to the transformed values."""
    shape = (posterior.sizes["chain"] * posterior.sizes["draw"], *design.values.shape)
    require_memory(4.0 * np.prod(shape), f"Splitting {shape[0]:,} draws of the panel", "Pass a smaller draws=.")
    p = stacked(design, posterior, [*design.mean.fitted.columns, *design.mean.fitted.by_site, *design.unknowns.added])
    parts = {name: design.scale * values for name, values in _parts_of_the_mean(design, p).items()}
    parts["level"] = parts["level"] + design.centre
    anomaly = np.broadcast_to(design.values, shape).copy()
    if design.missing.any():
        anomaly[:, design.missing] = stacked(design, posterior, [MISSING])[MISSING]
    for values in parts.values():
        anomaly -= values
    return _labelled(design, posterior, parts | {"anomaly": anomaly})


def variance_shares_tables(design: BaseDesign, posterior: xr.Dataset, level: float) -> list[pd.DataFrame]:
    """Summarise each component's variance over a variable's cells, as a share of the sum of those variances."""
    variances: list[list[list[float]]] = [[] for _ in design.members]
    for p in each_draw(design, posterior):
        anomalies = design.completed_anomalies(p)
        for member, local, rows in zip(design.members, local_shares(design, p, anomalies), variances, strict=True):
            own = member.own(p)
            parts = _parts_of_the_mean(member.design, {name: np.asarray(value)[None] for name, value in own.items()})
            noise = anomalies[:, member.columns].var()
            rows.append(
                [*map(np.var, parts.values()), np.var(own.get("added_mean", 0.0)), (1 - local) * noise, local * noise]
            )
    shares = np.array(variances) / np.sum(variances, axis=2, keepdims=True)
    index = pd.Index(_SOURCES, name="component")
    return [pd.DataFrame([summarised(draws, level) for draws in own.T], index) for own in shares]


def drift_draws(design: BaseDesign, posterior: xr.Dataset) -> list[xr.DataArray]:
    """Return each variable's drift (chain, draw, time, site), in the unit of its transformed values, or else zero."""
    if not any(own.drift for own in design.options.each):
        raise ValueError("This fit has no drift. Fit with drift=True.")
    points = as_points(posterior, design.unknowns.names)
    require_memory(
        2.0 * len(points) * design.values.size, f"{len(points):,} draws of the drift", "Pass a smaller draws=."
    )
    found = []
    for member in design.members:
        own = member.design
        values = np.zeros(1)
        for drift in (part for part in own.parts if isinstance(part, Drift)):
            values = np.array([drift.added_mean(own.parameters(member.own(p)), own.positions, np) for p in points])
        found.append(_labelled(own, posterior, {"drift": own.scale * values})["drift"])
    return found


def _labelled(design: Design, posterior: xr.Dataset, parts: dict[str, Array]) -> xr.Dataset:
    """Label ``parts`` that broadcast to (draw, time, site), with the chains joined."""
    data = design.data
    sample = {name: posterior[name].to_numpy() for name in ("chain", "draw")}
    shape = (*map(len, sample.values()), *design.values.shape)
    variables = {
        name: (
            (*sample, "time", "site"),
            np.broadcast_to(values, (shape[0] * shape[1], *shape[2:])).reshape(shape),
            {"long_name": name, "units": unit_of_values(design)},
        )
        for name, values in parts.items()
    }
    return xr.Dataset(variables, sample | data.labels())
