"""The conditional distribution of some cells, as a random variable of the model that holds the process."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hamst_pymc.data.panel import has_data
from hamst_pymc.model.graph.inspection import BuiltProcess
from hamst_pymc.model.graph.specification import with_data
from hamst_pymc.model.graph.variables import batched, core_dimensions
from hamst_pymc.model.mean.regressors import Regressors
from hamst_pymc.model.names import MISSING
from hamst_pymc.model.process.equations import Values
from hamst_pymc.model.process.process import require_finite
from hamst_pymc.prediction.extension import Extension
from hamst_pymc.prediction.request import Request
from hamst_pymc.prediction.site_values import draw_site_values
from hamst_pymc.runtime.threads import one_blas_thread
from hamst_pymc.runtime.types import Array

_SHARED_GUESSES = 40


class Conditional(NamedTuple):
    """How to ``draw`` values and momentum (2, time, site), from the values of the model's variables ``inputs``."""

    inputs: dict[str, Any]
    draw: Callable[[Values, np.random.Generator], Array]
    times: Any
    sites: Any


def of_built_model(process: BuiltProcess, request: Request) -> Conditional:
    """Return the conditional of a built model's ``y``. It also draws the new places' levels, seasons and masses."""
    design = process.as_built if process.other_values is None else process.as_built.with_values(process.other_values)
    replaced = [name for name in process.replaced if name not in design.unknowns.names]
    where = request.where
    n_fitted = len(design.fitted)
    extension = Extension(design, design.process, where)
    covariates = request.covariates

    def regressors_at(values: dict[str, Array]) -> list[Regressors]:
        """Return the regressors at the fitted sites, and those at the new places."""
        found = []
        for sites in (extension.known, extension.new):
            complete = {name: own[:, sites] for name, own in values.items()}
            given = {name: own[:, sites] for name, own in covariates.given.items()}
            regressors = design.mean.regressors(where.wanted, complete, given)
            if len(sites) and design.options.own_mean:
                regressors = design.mean.with_own_mean(regressors, request.cells.isel(site=sites), complete)
            found.append(regressors)
        return found

    # A modeller's mean is a new graph for each guess at the covariates' holes, so the draws then share a few guesses.
    pool = []
    if not covariates.n_holes:
        pool = [regressors_at(covariates.given)]
    elif design.options.own_mean:
        pool = [regressors_at(covariates.draw(own)) for own in np.random.default_rng(0).spawn(_SHARED_GUESSES)]
    # A cell with data keeps the mean that it was fitted with, whatever the guess at its covariates.
    fitted_cells = np.ix_(where.rows.clip(max=len(design.values) - 1), where.columns[extension.known])
    has_own_data = has_data(design.data)[fitted_cells] & (where.rows < len(design.values))[:, None]
    as_fitted = covariates.holes[:, extension.known] & has_own_data & (not request.replicate)
    groups = {name: own for name, own in design.mean.groups.items() if own.is_new(covariates.given[own.name]).any()}
    has_no_data = np.ones(covariates.holes.shape, dtype=bool)
    has_no_data[:, extension.known] = ~has_own_data | request.replicate
    site_points = np.vstack([design.site_points, design.space.site_points(where.places.coords, where.places.axes)])
    columns = np.where(where.columns < 0, n_fitted + np.cumsum(where.columns < 0) - 1, where.columns)

    def draw(variables: Values, rng: np.random.Generator) -> Array:
        p: Values = design.parameters(variables, replaced={name: variables[name] for name in replaced})
        anomalies = None if request.replicate else design.completed_anomalies(p)
        p = design.extended(p, where.positions, rng)
        fields = draw_site_values(design, p, site_points, extension.chunks, rng) if len(extension.new) else {}
        result = extension.draw(p, anomalies, fields, rng)
        known, new = pool[rng.integers(len(pool))] if pool else regressors_at(covariates.draw(rng))
        if len(extension.known):
            mean = known.evaluate(p)
            if as_fitted.any():
                mean = np.where(as_fitted, design.mean.fitted.evaluate(p)[fitted_cells], mean)
            result[0][:, extension.known] += mean
        if len(extension.new):
            result[0][:, extension.new] += new.evaluate({**p, **{name: own[n_fitted:] for name, own in fields.items()}})
        for name, group in groups.items():
            result[0] += p[f"{name}_sd"] * group.new_effects(covariates.given[group.name], rng) * has_no_data
        for part in design.mean_parts:
            everywhere = {**p, **fields, **part.mean_at_places(p, len(extension.new), rng)}
            added = part.added_mean(everywhere, where.wanted, np)
            result[0] += added if added.shape[1] == 1 else added[:, columns]
        result[0] = design.centre + design.scale * result[0]
        return result

    inputs = {name: process.inputs[name] for name in [*design.unknowns.names, *replaced]}
    if design.missing.any() and not request.replicate:
        inputs[MISSING] = process.named(MISSING)
    inputs = dict(zip(inputs, with_data(process.model, list(inputs.values())), strict=True))
    return Conditional(inputs, draw, request.cells.times, request.cells.sites)


def _no_density(*_: Any) -> Any:
    raise NotImplementedError(
        "A conditional can be drawn, but has no density to sample by. "
        "Add it after pm.sample, and draw it with pm.sample_posterior_predictive."
    )


def register(name: str, conditional: Conditional, mask: Any = None, momentum: bool = False, dims: Any = None) -> Any:
    """Add the variable (time, site) to the current model: flat if there is a ``mask``, and after an axis for y, x."""
    shape: tuple[int, ...] = len(conditional.times), len(conditional.sites)
    if mask is not None:
        mask = np.asarray(mask)
        if mask.shape != shape or mask.dtype != bool or not mask.any():
            raise ValueError(f"mask must be a boolean array of shape {shape}, true in each cell to draw.")
        shape = (int(mask.sum()),)
    shape = (2, *shape) if momentum else shape
    variables = [pt.as_tensor(value).astype("float64") for value in conditional.inputs.values()]

    def random(*arrays: Array, rng: np.random.Generator) -> Array:
        with one_blas_thread():
            result = conditional.draw(dict(zip(conditional.inputs, arrays[len(shape) :], strict=True)), rng)
        require_finite(result)
        result = result if mask is None else result[:, mask]
        return result if momentum else result[0]

    # PyMC takes the result's shape from the inputs, so an empty vector stands for each of its axes.
    inputs = [*(pt.as_tensor(np.zeros(size)) for size in shape), *variables]
    cores = core_dimensions(inputs)
    return pm.CustomDist(
        name,
        *inputs,
        random=batched(random, [entry.ndim for entry in inputs]),
        logp=_no_density,
        signature=",".join(f"({core})" for core in cores) + f"->({','.join(cores[: len(shape)])})",
        class_name="HamiltonianConditional",
        dims=dims,
    )
