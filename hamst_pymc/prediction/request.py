"""Where and when to predict, checked against the fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from hamst_pymc.data.panel import Panel
from hamst_pymc.data.readers.cells import as_numbers
from hamst_pymc.data.readers.later import Labelled, asked_times, covariate_values, in_panels_system, labelled
from hamst_pymc.data.readers.sites import read_places
from hamst_pymc.data.variables import naming
from hamst_pymc.model.base_design import BaseDesign, Member
from hamst_pymc.model.checks import given_masses
from hamst_pymc.model.design import Design
from hamst_pymc.model.mean.covariates import (
    Covariates,
    changes_over_time,
    covariate,
    is_derived,
    static_covariates,
)
from hamst_pymc.model.mean.factors import Lagged
from hamst_pymc.model.parts.base import Places
from hamst_pymc.numerics.blocks import Series
from hamst_pymc.numerics.geometry import distances
from hamst_pymc.prediction.extension import Where
from hamst_pymc.prediction.given_covariates import at_other_times, future_covariates, laid_out
from hamst_pymc.prediction.paths import farthest_lead
from hamst_pymc.runtime.quiet import warn
from hamst_pymc.runtime.types import Array

_FARTHEST = 5.0  # typical distances from the nearest fitted site
_FARTHEST_IF_SWAPPED = 1.5
_SAME_PLACE = 1e-6  # in typical distances
_SHRUNK = 0.01  # new sites in a larger unit collapse to this share of the domain


@dataclass(frozen=True, eq=False)
class Request:
    """Cells to draw: the times and sites of ``cells``, with the ``covariates`` that the mean reads there."""

    cells: Panel
    covariates: Covariates
    where: Where
    replicate: bool = False


def future_times(design: Design, steps: Any) -> pd.Index:
    """Return the next ``steps`` times, or check the times given instead."""
    panel = design.panel
    if isinstance(steps, int | np.integer):
        if steps < 1:
            raise ValueError(f"steps={steps} must be at least 1.")
        farthest = farthest_lead(design.positions)
        could_be_a_time = (
            panel.times.dtype.kind != "M" and 0 < steps - panel.times[-1] <= farthest * panel.calendar.step
        )
        if steps > 100 * len(panel.times) or (could_be_a_time and panel.times[-1] > 1000):
            remedy = f"For a time, and not a count, pass a list: [{steps}]." if could_be_a_time else "Ask for fewer."
            raise ValueError(f"steps={steps} is very far ahead. {remedy}")
        return panel.calendar.times(design.positions[-1] + np.arange(1, steps + 1))
    if isinstance(steps, float):
        raise TypeError(f"steps={steps} must be a whole number of steps, or a list of times such as [{steps}].")
    times = _like_panel(panel, asked_times(panel, steps)).unique().sort_values()
    positions = panel.calendar.positions(times)
    if not len(times) or positions[0] <= design.positions[-1]:
        raise ValueError(
            f"Forecast times must come after the last fitted one, {panel.times[-1]}. For those, use impute."
        )
    if panel.calendar.regular and np.any(positions != np.round(positions)):
        raise ValueError(
            f"{times[positions != np.round(positions)][0]} falls between the panel's steps. "
            "Choose times on that grid, or read the panel with irregular=True and fit again."
        )
    return times


def _chosen_times(design: Design, times: Any, steps: Any) -> pd.Index:
    """Return the fitted or later ``times``, which may be none, together with any future ``steps``."""
    panel = design.panel
    times = times if np.ndim(times) else [times]
    chosen = panel.times[:0]
    if len(times):
        when = _like_panel(panel, asked_times(panel, times)).unique().sort_values()
        positions = panel.calendar.positions(when)
        past = positions <= design.positions[-1]
        rows = pd.Index(design.positions).get_indexer(positions[past])
        if (rows < 0).any():
            raise ValueError(
                f"{when[past][rows < 0][0]} is neither a fitted time nor later. Choose from fit.panel.times."
            )
        chosen = panel.times[np.unique(rows)].append([future_times(design, when[~past])] if not past.all() else [])
    if steps is None and not len(chosen):
        raise ValueError("times is empty. Give one or more, or leave it out for all the fitted times.")
    if steps is None or (len(chosen) and isinstance(steps, int) and steps == 0):
        return chosen
    return chosen.union(future_times(design, steps)) if len(chosen) else future_times(design, steps)


def _like_panel(panel: Panel, times: pd.Index) -> pd.Index:
    if len(times) and (times.dtype.kind == "M") != (panel.times.dtype.kind == "M"):
        raise ValueError(f"The time {times[0]} is not like the panel's. Write it as {panel.times[-1]} is written.")
    return times


def _request(design: Design, cells: Panel, columns: Array, places: Places) -> Request:
    where = Where.of(design.positions, design.panel.calendar.positions(cells.times), columns, places)
    covariates = Covariates(cells, design.options, None if cells is design.panel else design.panel)
    if covariates.n_holes and cells is not design.panel:
        warn(f"Among those to predict, {covariates.described()}. Each is guessed, which widens its prediction.")
    design.mean.warn_beyond_range(covariates.given)
    return Request(cells, covariates, where)


def _cells(panel: Panel, times: pd.Index, **changes: Any) -> Panel:
    shape = len(times), len(changes.get("sites", panel.sites))
    return replace(
        panel, values=np.broadcast_to(np.nan, shape), times=times, limits=None, above=None, totals={}, **changes
    )


def _fitted_columns(design: Design, sites: Array) -> Array:
    """Return the column that holds each of some numbered ``sites``, or its original; -1 for any other."""
    originals = np.append(design.originals, -1)[np.minimum(sites, len(design.originals))]
    return pd.Index(design.fitted).get_indexer(originals)


def panel_request(design: Design, steps: Any = None, covariates: Any = None, times: Any = None) -> Request:
    """Ask for the panel's own sites: at the fitted times, or at future ``steps``, or at any ``times``."""
    cells = design.panel
    if steps is not None or times is not None:
        cells = _cells(cells, _chosen_times(design, () if times is None else times, steps))
        cells = replace(cells, covariates=future_covariates(design.panel, design.options, cells, covariates))
    columns = _fitted_columns(design, np.arange(len(cells.sites)))
    empty = design.panel.isel(site=columns < 0)
    options = design.options
    masses = given_masses(options.mass, cells.sites)[columns < 0] if options.mass_rule == "given" else None
    series = Series.of_one_variable(np.flatnonzero(columns < 0))
    places = Places(empty.coords, static_covariates(empty, options.axes, False), series, masses)
    return _request(design, cells, columns, places)


def _check_nearby(design: Design, coords: Array) -> None:
    space = design.space
    network = design.data.coords if design.options.n_variables == 1 else design.panel.coords
    fitted = space.relative(network)

    def reach(points: Array) -> float:
        sample = space.relative(points[:: max(1, len(points) // 500)])
        return float(np.median(distances(sample, fitted).min(axis=1)))

    low = network.min(axis=0)
    high = network.max(axis=0)
    swappable = not space.geographic or np.abs(coords[:, 0]).max() <= 90
    outermost = np.linalg.norm(space.relative(coords) - fitted.mean(axis=0), axis=1).max()
    tiny = _SHRUNK * space.side
    if swappable and reach(coords) > _FARTHEST_IF_SWAPPED and reach(coords[:, ::-1]) < reach(coords) / 3:
        cause = "their two coordinates look swapped"
    elif outermost > _FARTHEST + np.linalg.norm(fitted - fitted.mean(axis=0), axis=1).max():
        cause = "they lie far outside the fitted sites, as if in other units or with the coordinates swapped"
    elif (
        not space.geographic and len(coords) > 1 and np.abs(coords).max() < tiny and np.ptp(coords, axis=0).max() < tiny
    ):
        cause = "they huddle at the origin, as if in larger units"
    else:
        return
    raise ValueError(
        f"Check the new sites: {cause}. The fitted sites run from {low.tolist()} to {high.tolist()}. "
        "If the positions are right, pass extrapolate=True."
    )


def _places(design: Design, rows: Labelled, extrapolate: bool) -> tuple[pd.DataFrame, Any]:
    """Return a table of new places, with names, and the distinct places in the panel's coordinates."""
    panel = design.panel
    table = rows.table
    given = dict(rows.reading.columns)
    if given["site"] is None and rows.times is None:
        table = table.assign(site=np.arange(len(table)))
        given["site"] = "site"
    planar = {"x", "y"} <= set(table.columns)
    if planar and not panel.geographic and given["x"] is None:
        given |= {"x": "x", "y": "y"}
    places = read_places(table, given, rows.reading.decimal)
    places = places._replace(coords=in_panels_system(places.coords, places.geographic, table.attrs.get("crs"), panel))
    if not extrapolate:
        _check_nearby(design, places.coords)
    return table, places


def _axes(design: Design, table: pd.DataFrame, places: Any) -> Array:
    columns = [_by_place(design.panel, table, name, places.of_row) for name in design.options.axes]
    return np.reshape(columns, (-1, len(places.names))).T


def bare_places(design: Design, new_sites: Any, extrapolate: bool) -> tuple[Panel, Array]:
    """Return new places as an empty panel, and their covariates (place, axis) that count as distance."""
    table, places = _places(design, labelled(design.panel, new_sites), extrapolate)
    empty = _cells(design.panel, design.panel.times[:1], sites=places.names, coords=places.coords)
    return empty, _axes(design, table, places)


def sites_request(design: Design, new_sites: Any, steps: Any, times: Any, extrapolate: bool) -> Request:
    """Ask for new places, at the given ``times`` or else at the fitted ones and any future ``steps``."""
    panel = design.panel
    rows = labelled(design.panel, new_sites)
    table, places = _places(design, rows, extrapolate)
    found = rows.times
    when = _chosen_times(design, (panel.times if found is None else found) if times is None else times, steps)
    cells = _cells(panel, when, sites=places.names, coords=places.coords)
    names = [name for name in design.options.variables if not is_derived(panel, name)]
    for name in names:
        if name not in table:
            raise ValueError(f"The fit uses the covariate {name!r}. Add that column, with a time column if it varies.")
        if found is None and changes_over_time(panel, name):
            raise ValueError(f"Covariate {name!r} changes over time. Give the new sites a row for each time.")
    covariates = {name: laid_out(panel, design.options, rows, name, cells, places.of_row) for name in names}
    for name in design.options.mean_variables:
        if isinstance(name, Lagged):
            before = at_other_times(cells, panel.calendar.positions(when) - name.steps)
            if is_derived(panel, name.source):
                covariates[name] = covariate(before, name.source)
            else:
                covariates[name] = laid_out(panel, design.options, rows, name.source, before, places.of_row)
    masses = None
    if design.options.mass_rule == "given" and "mass" in table:
        masses = given_masses(_by_place(panel, table, "mass", places.of_row), places.names)
    sites = _site_numbers(design, places.coords)
    columns = _fitted_columns(design, sites)
    every = Places(places.coords, _axes(design, table, places), Series.of_one_variable(sites), masses)
    return _request(design, replace(cells, covariates=covariates), columns, every.select(columns < 0))


def _site_numbers(design: Design, coords: Array) -> Array:
    """Number new places after the panel's sites. Among several variables, a place that lies on a site is that site."""
    panel = design.panel
    numbers = len(panel.sites) + np.arange(len(coords))
    if design.options.n_variables == 1:
        return numbers
    apart, sites = KDTree(design.space.relative(panel.coords)).query(design.space.relative(coords))
    sites = np.where(apart < _SAME_PLACE, sites, numbers)
    return np.where(pd.Index(sites).duplicated(), numbers, sites)


def _own_covariates(design: BaseDesign, member: Member, given: Any) -> Any:
    """Return one variable's part of the ``given`` covariates: its entry, or whatever is not just for the others."""
    if not isinstance(given, Mapping) or member.variable is None:
        return given
    needed = {name for own in design.members for name in own.design.options.variables}
    if given.keys() <= {own.variable for own in design.members} - needed:
        return given.get(member.variable)
    return {name: own for name, own in given.items() if name in member.design.options.variables or name not in needed}


def for_each_variable(design: BaseDesign, request: Callable[[Member], Request]) -> list[Request]:
    """Make each variable's ``request``."""
    requests = []
    for member in design.members:
        with naming(member.variable):
            requests.append(request(member))
    return requests


def panel_requests(design: BaseDesign, steps: Any = None, covariates: Any = None, times: Any = None) -> list[Request]:
    """Make each variable's `panel_request`."""
    return for_each_variable(
        design, lambda member: panel_request(member.design, steps, _own_covariates(design, member, covariates), times)
    )


def needed_at_places(design: BaseDesign) -> tuple[list[str], bool]:
    """Name the columns that new places need, and say whether any of them changes over time."""
    names = list(design.options.axes)
    changing = False
    for member in design.members:
        panel = member.design.panel
        own = [name for name in member.design.options.variables if not is_derived(panel, name)]
        changing |= any(changes_over_time(panel, name) for name in own)
        names += [*own, "mass"] if member.design.options.mass_rule == "given" else own
    return names, changing


def sites_requests(design: BaseDesign, new_sites: Any, steps: Any, times: Any, extrapolate: bool) -> list[Request]:
    """Make each variable's `sites_request`."""
    return for_each_variable(design, lambda member: sites_request(member.design, new_sites, steps, times, extrapolate))


def replicate_requests(design: BaseDesign) -> list[Request]:
    """Ask for a new panel of each variable."""
    return [replace(request, replicate=True) for request in panel_requests(design)]


def _by_place(panel: Panel, table: pd.DataFrame, name: str, place_of_row: Array) -> Array:
    """Return the one value (place,) that a column has at each place."""
    if name not in table:
        raise ValueError(f"The fit measures distance along {name!r} too. Add that column to the new sites.")
    numbers = covariate_values(panel, name, table[name]) if name in panel.covariates else as_numbers(table[name])
    values = pd.Series(numbers).groupby(place_of_row)
    if (values.nunique() != 1).any() or not np.isfinite(values.first()).all():
        raise ValueError(f"Column {name!r} must have one finite value at each new site. Fill it in, or correct it.")
    return values.first().to_numpy()
