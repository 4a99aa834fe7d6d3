"""Several variables as a dict of panels: checking it, and putting its panels on the same times and sites."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd

from hamst_pymc.data.calendar import Calendar, infer_calendar
from hamst_pymc.data.panel import Category, Panel, has_data
from hamst_pymc.data.readers.later import columns_at, columns_named
from hamst_pymc.data.readers.layout import extended
from hamst_pymc.data.readers.sites import converted
from hamst_pymc.runtime.types import Array

type Data = Panel | Mapping[str, Panel]

_NEAR = 0.02  # of the network's width, within which two sites of one name are one site
_SAME_STEP = "Read both with the same freq= and an aggregate=, such as freq='1D', aggregate='mean'."


@contextmanager
def naming(variable: str | None, remedy: str = "") -> Iterator[None]:
    """Say which ``variable`` any refusal is about, and add a ``remedy``."""
    try:
        yield
    except (ValueError, TypeError) as error:
        if variable is not None and error.args and isinstance(error.args[0], str):
            error.args = (f"For {variable!r}: {error.args[0]} {remedy}".strip(), *error.args[1:])
        raise


def require_data(data: Data) -> None:
    """Raise unless this is a panel, or a dict of panels by their variables' names."""
    if isinstance(data, Panel):
        return
    if isinstance(data, list | tuple) and data and all(isinstance(own, Panel) for own in data):
        raise TypeError("Several panels need names. Give a dict, such as {'pm25': first, 'pm10': second}.")
    if not isinstance(data, Mapping) or not all(isinstance(own, Panel) for own in data.values()):
        raise TypeError(
            f"Expected a panel, not a {type(data).__name__}. Call hamst.read_panel on it first, or hamst.read_panels "
            "for a dict of several variables' panels."
        )
    if not data or not all(isinstance(name, str) and name.strip() for name in data):
        raise ValueError("Give one or more panels, each under a name that is text, such as {'pm25': panel}.")


def panel_of(data: Data, variable: str | None) -> Panel:
    """Return a ``variable``'s panel, or the one bare panel."""
    return data if isinstance(data, Panel) else data[str(variable)]


def first_times(data: Data, count: int) -> Data:
    """Keep so many times of a panel, or of aligned ones."""
    if isinstance(data, Panel):
        return data.isel(time=slice(count))
    return {variable: panel.isel(time=slice(count)) for variable, panel in data.items()}


def _zone(panel: Panel) -> str | None:
    """Name the clock that a panel's times are on, or return None if it has no zone."""
    reading = panel.reading
    if reading is None or reading.clock is None:
        return None
    return "UTC" if reading.clock == "utc" else reading.timezone or f"UTC{min(reading.offsets, default=0):+g}"


def _refuse_clash(first_name: str, first: Panel, name: str, panel: Panel) -> None:
    """Raise unless two panels' times can be lined up."""
    pair = f"{first_name!r} and {name!r}"
    ours, theirs = first.calendar, panel.calendar
    if (ours.unit == "number") != (theirs.unit == "number"):
        raise ValueError(f"Of {pair}, one has dates and the other numbers for its times. Write both in the same way.")
    are_regular = ours.regular and theirs.regular
    if are_regular and (ours.unit != theirs.unit or not np.isclose(ours.step, theirs.step, rtol=1e-3)):
        raise ValueError(f"{pair} have different steps: {ours.describe()} and {theirs.describe()}. {_SAME_STEP}")
    if ours.unit == "second":
        zones = [_zone(first), _zone(panel)]
        are_dates = all((own.times == own.times.normalize()).all() for own in (first, panel))
        if zones[0] != zones[1] and not (are_dates and None in zones):  # a bare date is the same day anywhere
            clocks = " and ".join(zone or "none" for zone in zones)
            raise ValueError(
                f"The times of {pair} are in different zones: {clocks}. Read both with the same timezone=."
            )
    if are_regular and np.any(ours.positions(panel.times) % 1):
        raise ValueError(f"The times of {pair} fall between each other, as {panel.times[0]} does. {_SAME_STEP}")
    spans = [ours.positions(own.times[has_data(own).any(axis=1)]) for own in (first, panel)]
    if all(map(len, spans)) and (spans[0][-1] < spans[1][0] or spans[1][-1] < spans[0][0]):
        raise ValueError(f"{pair} have no period in common, so neither says anything of the other. Check the times.")


def _common_times(panels: list[Panel]) -> tuple[pd.Index, Calendar]:
    first = panels[0]
    if all(own.times.equals(first.times) for own in panels):
        return first.times, first.calendar
    if not all(own.calendar.regular for own in panels):
        times = pd.Index(np.unique(np.concatenate([own.times for own in panels])))
        return times, infer_calendar(times, irregular=True)
    calendar = first.calendar
    known = calendar.positions(first.times)
    ends = np.concatenate([calendar.positions(own.times[[0, -1]]) for own in panels])
    before = calendar.times(np.arange(ends.min(), known[0]))
    after = calendar.times(np.arange(known[-1], ends.max()) + 1)
    pieces = [own for own in (before, first.times, after) if len(own)]
    return pieces[0].append(pieces[1:]), calendar


def matching_columns(network: Panel, panel: Panel) -> Array:
    """Return the ``network``'s column for each site of a ``panel``, or -1. No column is taken twice.

    A site matches one of its own name nearby, or else one at its position.
    """
    named = columns_named(network, panel.sites)
    offsets = panel.coords - network.coords[named]
    shifts = np.abs((offsets + 180) % 360 - 180 if network.geographic else offsets).max(axis=1)
    columns = np.where(shifts <= _NEAR * np.ptp(network.coords, axis=0).max(), named, -1)
    placed = columns_at(network, panel.coords) if len(network.sites) > 1 else columns
    columns = np.where((columns < 0) & ~np.isin(placed, columns), placed, columns)
    return np.where(pd.Index(columns).duplicated(), -1, columns)


def _common_sites(panels: Mapping[str, Panel]) -> tuple[Panel, dict[str, Array]]:
    """Return a panel whose sites are those of all, and its column for each site of each variable."""
    network, *others = panels.values()
    if all(own.sites.equals(network.sites) and np.array_equal(own.coords, network.coords) for own in others):
        return network, {variable: np.arange(len(network.sites)) for variable in panels}
    columns = {}
    network = replace(network, sites=network.sites[:0], coords=network.coords[:0])
    for variable, panel in panels.items():
        found = matching_columns(network, panel) if len(network.sites) else np.full(len(panel.sites), -1)
        new = found < 0
        found[new] = len(network.sites) + np.arange(new.sum())
        columns[variable] = found
        names = [*network.sites, *panel.sites[new]]
        taken = network.sites.astype(str)
        if panel.sites[new].astype(str).isin(taken).any():  # two networks may each number their sites from one
            names = [*network.sites, *(f"{site} ({variable})" for site in panel.sites[new])]
        if len(set(map(type, names))) > 1:
            names = list(map(str, names))
        labels = pd.Index(names, dtype=object if isinstance(names[0], str) else None)
        network = replace(network, sites=labels, coords=np.vstack([network.coords, panel.coords[new]]))
    order = network.sites.argsort()
    network = replace(network, sites=network.sites[order], coords=network.coords[order])
    return network, {variable: order.argsort()[found] for variable, found in columns.items()}


def _spread(panel: Panel, network: Panel, columns: Array) -> Panel:
    """Put a ``panel`` on the ``network``'s times, and in its ``columns``."""
    rows = pd.Index(network.calendar.positions(network.times)).get_indexer(network.calendar.positions(panel.times))

    def laid_out(values: Array, is_covariate: bool = False) -> Array:
        grid = np.full((len(network.times), len(network.sites)), np.nan)
        grid[np.ix_(rows, columns)] = values
        return extended(grid) if is_covariate and values.size < grid.size else grid

    return replace(
        panel,
        values=laid_out(panel.values),
        times=network.times,
        sites=network.sites,
        coords=network.coords,
        calendar=network.calendar,
        covariates={name: laid_out(values, True) for name, values in panel.covariates.items()},
        categories={name: Category(laid_out(own.codes, True), own.levels) for name, own in panel.categories.items()},
        totals={name: laid_out(values) for name, values in panel.totals.items()},
        limits=None if panel.limits is None else laid_out(panel.limits),
        above=None if panel.above is None else laid_out(panel.above) > 0,
    )


def _with_lent_covariates(panel: Panel, columns: Array, others: list[Panel]) -> Panel:
    """Fill in a ``panel``'s covariates beyond its own ``columns``, from any of the same names in the ``others``."""
    foreign = ~np.isin(np.arange(len(panel.sites)), columns)
    covariates = dict(panel.covariates)
    categories = dict(panel.categories)
    for other in others:
        for name in covariates.keys() & other.covariates.keys():
            covariates[name] = np.where(foreign & np.isnan(covariates[name]), other.covariates[name], covariates[name])
        for name in categories.keys() & other.categories.keys():
            codes, levels = categories[name]
            theirs = other.categories[name]
            recoded = np.array([*(levels.index(own) if own in levels else np.nan for own in theirs.levels), np.nan])
            lent = recoded[np.nan_to_num(theirs.codes, nan=-1).astype(int)]
            categories[name] = Category(np.where(foreign & np.isnan(codes), lent, codes), levels)
    return replace(panel, covariates=covariates, categories=categories)


def aligned(panels: Mapping[str, Panel]) -> dict[str, Panel]:
    """Return the ``panels`` over the times and the sites of them all, or raise if those cannot be lined up.

    They are taken in the order of their names, so that their own order changes nothing.
    """
    ordered = {variable: panels[variable] for variable in sorted(panels)}
    first_name, first = next(iter(ordered.items()))
    for variable, panel in ordered.items():
        _refuse_clash(first_name, first, variable, panel)
        coords = converted(panel.coords, panel.geographic, panel.reading.crs if panel.reading else None, first)
        if coords is None:
            raise ValueError(
                f"The sites of {first_name!r} and {variable!r} are in different coordinates. Give both lon and lat, "
                "or both x and y in one unit."
            )
        ordered[variable] = replace(panel, coords=coords, geographic=first.geographic)
    times, calendar = _common_times(list(ordered.values()))
    network, columns = _common_sites(ordered)
    network = replace(network, times=times, calendar=calendar)
    spread = {variable: _spread(panel, network, columns[variable]) for variable, panel in ordered.items()}
    return {name: _with_lent_covariates(spread[name], columns[name], list(spread.values())) for name in panels}


def whole_network(data: Data) -> Panel:
    """Return a panel that has data wherever any variable has, for its sites and times alone."""
    require_data(data)
    if isinstance(data, Panel):
        return data
    panels = list(aligned(data).values())
    seen = np.any([has_data(panel) for panel in panels], axis=0)
    return replace(panels[0], values=np.where(seen, 0.0, np.nan), limits=None, above=None)
