"""The conditional distribution of some cells, as a random variable of the model that holds the process."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hamst_pymc.data.panel import has_data
from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.design import Design
from hamst_pymc.model.graph.inspection import BuiltProcess
from hamst_pymc.model.graph.specification import with_data
from hamst_pymc.model.graph.variables import batched, core_dimensions
from hamst_pymc.model.mean.regressors import Regressors
from hamst_pymc.model.names import MISSING
from hamst_pymc.model.parts.base import Places
from hamst_pymc.model.process.equations import Values
from hamst_pymc.model.process.process import require_finite
from hamst_pymc.numerics.blocks import Series
from hamst_pymc.prediction.extension import Extension, Where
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


class _RequestedMean:
    """One variable's whole mean at the cells of its ``request``."""

    def __init__(self, design: Design, request: Request) -> None:
        self.design = design
        self.request = request
        where = request.where
        covariates = request.covariates
        self.known = np.flatnonzero(where.columns >= 0)
        self.new = np.flatnonzero(where.columns < 0)
        # A modeller's mean is a new graph for each guess at the covariates' holes, so the draws share a few guesses.
        self.pool = []
        if not covariates.n_holes:
            self.pool = [self._regressors(covariates.given)]
        elif design.options.own_mean:
            self.pool = [
                self._regressors(covariates.draw(own)) for own in np.random.default_rng(0).spawn(_SHARED_GUESSES)
            ]
        # A cell with data keeps the mean that it was fitted with, whatever the guess at its covariates.
        self.fitted_cells = np.ix_(where.rows.clip(max=len(design.values) - 1), where.columns[self.known])
        has_own_data = has_data(design.data)[self.fitted_cells] & (where.rows < len(design.values))[:, None]
        self.as_fitted = covariates.holes[:, self.known] & has_own_data & (not request.replicate)
        groups = design.mean.groups.items()
        self.groups = {name: own for name, own in groups if own.is_new(covariates.given[own.name]).any()}
        self.has_no_data = np.ones(covariates.holes.shape, dtype=bool)
        self.has_no_data[:, self.known] = ~has_own_data | request.replicate
        self.columns = np.where(where.columns < 0, len(design.fitted) + np.cumsum(where.columns < 0) - 1, where.columns)

    def _regressors(self, values: dict[str, Array]) -> list[Regressors]:
        """Return the regressors at the fitted sites, and those at the new places."""
        mean = self.design.mean
        request = self.request
        found = []
        for sites in (self.known, self.new):
            complete = {name: own[:, sites] for name, own in values.items()}
            given = {name: own[:, sites] for name, own in request.covariates.given.items()}
            regressors = mean.regressors(request.where.wanted, complete, given)
            if len(sites) and self.design.options.own_mean:
                regressors = mean.with_own_mean(regressors, request.cells.isel(site=sites), complete)
            found.append(regressors)
        return found

    def draw(self, p: Values, fields: Values, rng: np.random.Generator) -> Array:
        """Return the standardised mean (time, site), given the spatial random effects' ``fields`` at the new places."""
        design = self.design
        covariates = self.request.covariates
        known, new = self.pool[rng.integers(len(self.pool))] if self.pool else self._regressors(covariates.draw(rng))
        mean = np.zeros(self.has_no_data.shape)
        if len(self.known):
            columns = self.columns[self.known]
            regression = known.evaluate({**p, **{name: p[name][columns] for name in known.by_site}})
            if self.as_fitted.any():
                regression = np.where(self.as_fitted, design.mean.fitted.evaluate(p)[self.fitted_cells], regression)
            mean[:, self.known] += regression
        if len(self.new):
            mean[:, self.new] += new.evaluate({**p, **fields})
        for name, group in self.groups.items():
            mean += p[f"{name}_sd"] * group.new_effects(covariates.given[group.name], rng) * self.has_no_data
        for part in design.mean_parts:
            added = part.added_mean({**p, **part.mean_at_places(p, len(self.new), rng)}, self.request.where.wanted, np)
            mean += added if added.shape[1] == 1 else added[:, self.columns]
        return mean


def _all_cells(design: BaseDesign, requests: Sequence[Request]) -> Where:
    """Put each variable's cells side by side."""
    each = [request.where for request in requests]
    pairs = zip(design.members, each, strict=True)
    columns = [np.where(own.columns < 0, -1, member.columns.start + own.columns) for member, own in pairs]
    places = [own.places for own in each]
    variables = np.repeat(np.arange(len(each)), [len(own.coords) for own in places])
    series = Series(variables, np.concatenate([own.series.places for own in places]))
    masses = [own.masses for own in places if own.masses is not None]
    joined = Places(
        np.vstack([own.coords for own in places]),
        np.vstack([own.axes for own in places]),
        series,
        np.concatenate(masses) if len(masses) == len(places) else None,
    )
    return each[0]._replace(columns=np.concatenate(columns), places=joined)


def of_built_model(process: BuiltProcess, requests: Sequence[Request]) -> Conditional:
    """Return the conditional of a built model's ``y``, with a request for each variable, whose sites it takes in turn.

    It also draws the new places' levels, seasons and masses.
    """
    design = process.as_built if process.other_values is None else process.as_built.with_values(process.other_values)
    members = design.members
    replaced = [name for name in process.replaced if name not in design.unknowns.names]
    replicate = requests[0].replicate
    where = _all_cells(design, requests)
    extension = Extension(design, design.process, where)
    means = [_RequestedMean(member.design, request) for member, request in zip(members, requests, strict=True)]
    site_points = np.vstack([design.site_points, design.space.site_points(where.places.coords, where.places.axes)])

    def draw(variables: Values, rng: np.random.Generator) -> Array:
        p: Values = design.parameters(variables, replaced={name: variables[name] for name in replaced})
        anomalies = None if replicate else design.completed_anomalies(p)
        p = design.extended(p, where.positions, rng)
        fields = {}
        if len(extension.new):
            fields = draw_site_values(design, p, site_points, extension.series, extension.chunks, rng)
        result = extension.draw(p, anomalies, fields, rng)
        for number, values in enumerate(np.split(result[0], len(members), axis=1)):
            own = members[number].design
            new = len(design.points) + np.flatnonzero(where.places.series.variables == number)
            at_places = {name: field[new] for name, field in fields.items()}
            values[:] = own.centre + own.scale * (values + means[number].draw(members[number].own(p), at_places, rng))
        return result

    inputs = {name: process.inputs[name] for name in [*design.unknowns.names, *replaced]}
    if design.missing.any() and not replicate:
        inputs[MISSING] = process.named(MISSING)
    inputs = dict(zip(inputs, with_data(process.model, list(inputs.values())), strict=True))
    cells = requests[0].cells
    series = [f"{member.variable} at {site}" for member in members for site in cells.sites]
    return Conditional(inputs, draw, cells.times, cells.sites if len(members) == 1 else series)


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
