"""A covariate's whole effect as a curve, and a slope at each place."""

from typing import Any

import numpy as np
import xarray as xr

from hamst_pymc.data.panel import Panel
from hamst_pymc.fitting.results.effects import per_unit_of, unit_of_values
from hamst_pymc.model.base_design import BaseDesign, Member
from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import as_points, of_member, stacked
from hamst_pymc.model.mean.factors import TREND
from hamst_pymc.numerics.blocks import Series
from hamst_pymc.prediction.chunks import ordered_chunks
from hamst_pymc.prediction.grid import Grid, opened_grid
from hamst_pymc.prediction.request import bare_places
from hamst_pymc.prediction.site_values import draw_site_values
from hamst_pymc.runtime.interrupts import checkpoint, watching
from hamst_pymc.runtime.threads import one_blas_thread
from hamst_pymc.runtime.types import Array

_POINTS = 100


def _labelled(posterior: xr.Dataset, values: Array, dim: str, coords: Any, name: str, about: Any) -> xr.DataArray:
    sample = {own: posterior[own].to_numpy() for own in ("chain", "draw")}
    return xr.DataArray(values.reshape(*map(len, sample.values()), -1), sample | coords, [*sample, dim], name, about)


def curve_draws(design: Design, posterior: xr.Dataset, name: str, at: Any) -> xr.DataArray:
    """Return the effect (chain, draw, value) of a covariate, with the others at their mean or their first level."""
    mean = design.mean
    names = dict.fromkeys(name for factor in design.options.terms.factors for name in factor.names)
    numbers = [own for own in names if own not in design.data.categories]
    if name not in numbers:
        raise ValueError(
            f"The fit has no curve for {name!r}. Choose from {numbers}; fit.effects() has the other terms."
        )
    seen = np.isfinite(design.stand_ins) & ~mean.covariates.holes
    fitted = {own: values[seen] for own, values in mean.covariates.given.items()}
    levelled = {own for predictor in mean.predictors.values() if predictor.levels for own in predictor.factor.names}
    usual = (
        np.unique(fitted[name]) if name in levelled else np.linspace(fitted[name].min(), fitted[name].max(), _POINTS)
    )
    at = usual if at is None else np.atleast_1d(np.asarray(at, dtype=float))
    if at.ndim != 1 or not len(at) or not np.isfinite(at).all():
        raise ValueError(f"at= must be a sequence of finite values of {name}.")
    mean.warn_beyond_range({name: at})
    values = np.append(at, fitted[name])[None]
    levelled |= {group.name for group in mean.groups.values()}
    held = {own: np.full(values.shape, fitted[own].min() if own in levelled else fitted[own].mean()) for own in fitted}
    columns = mean.regressors(np.array([mean.middle]), held | {name: values}).columns
    curve: Any = 0.0
    for term, weights in stacked(design, posterior, ["coefficient", *mean.splines]).items():
        asked = columns[term][0, : len(at)]
        average = columns[term][0, len(at) :].mean(axis=0)
        curve += design.scale * weights @ (asked - average).T
    about = {"long_name": f"effect of {name}", "units": unit_of_values(design)}
    return _labelled(posterior, np.asarray(curve), name, {name: at}, "effect", about)


def _at_places(
    whole: BaseDesign,
    member: Member,
    posterior: xr.Dataset,
    field: str,
    places: Panel,
    axes: Array,
    rng: np.random.Generator,
) -> Array:
    """Draw one variable's ``field`` (draw, place) at new ``places``, with their covariates that count as distance."""
    points = np.vstack([whole.site_points, whole.space.site_points(places.coords, axes)])
    count = len(places.sites)
    variables, sites = whole.series
    new = np.full(count, variables[member.columns.start]), sites.max() + 1 + np.arange(count)
    series = Series(*map(np.append, whole.series, new))
    chunks = ordered_chunks(whole.points, whole.points_of(places.coords), not whole.in_blocks, whole.series)
    drawn = []
    with watching(), one_blas_thread():
        for point in as_points(posterior, whole.unknowns.names):
            checkpoint()
            drawn.append(draw_site_values(whole, whole.parameters(point), points, series, chunks, rng, field)[field])
    return np.array(drawn)[:, -count:]


def slope_draws(
    whole: BaseDesign, member: Member, joint: xr.Dataset, name: str, new_sites: Any, extrapolate: bool,
    rng: np.random.Generator,
) -> xr.DataArray:  # fmt: skip
    """Return one variable's common slope plus each place's own (chain, draw, site), or over a grid's axes."""
    design = member.design
    posterior = of_member(whole, member, joint)
    mean = design.mean
    fields = {own.label: field for field, own in mean.slopes.items()}
    if "site_trend" in mean.fitted.loadings:
        fields |= {TREND: "site_trend"}
    if name not in fields:
        others = f", or choose from {list(fields)}" if fields else ""
        raise ValueError(f"The slope of {name!r} does not vary. Fit with formula='({name} | site)'{others}.")
    field = fields[name]
    data = design.data
    grid = None
    if field == "site_trend":
        common = stacked(design, posterior, [TREND])[TREND]
        size = mean.span / mean.years[0]
        per = f"per {mean.years[1]}"
    else:
        common = stacked(design, posterior, ["coefficient"])["coefficient"][:, mean.labels()["coefficient"].index(name)]
        size = mean.slopes[field].sd
        per = per_unit_of(design, mean.slopes[field])
    own = stacked(design, posterior, [field])[field]
    if new_sites is not None:
        if (opened := opened_grid(new_sites)) is not None:
            grid = Grid(opened, design.options.axes, False)
        data, axes = bare_places(design, grid.table if grid else new_sites, extrapolate)
        own = _at_places(whole, member, joint, field, data, axes, rng)
    about = {"long_name": TREND if name == TREND else f"slope of {name}", "units": f"{unit_of_values(design)} {per}"}
    coords = {key: labels for key, labels in data.labels().items() if key != "time"}
    slopes = _labelled(posterior, design.scale * (common[:, None] + own) / size, "site", coords, "slope", about)
    return grid.on_axes(slopes.to_dataset())["slope"] if grid else slopes
