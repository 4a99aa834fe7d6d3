"""Whatever comes after a panel, read through its record: further rows, tables of covariates or places, and times."""

from collections.abc import Mapping
from dataclasses import replace
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.spatial import KDTree

from hamst_pymc.data.dates.parsing import Stamps, read_stamps
from hamst_pymc.data.dates.zones import in_zone, on_clock, usual_clock
from hamst_pymc.data.notes import Notes
from hamst_pymc.data.panel import Panel
from hamst_pymc.data.readers import guesses
from hamst_pymc.data.readers.cells import as_names, as_numbers
from hamst_pymc.data.readers.codes import as_written, codes_among
from hamst_pymc.data.readers.layout import row_stamps, row_times
from hamst_pymc.data.readers.names import USUAL_NAMES, find_column, folded, plain_name
from hamst_pymc.data.readers.read import read_panel, read_through
from hamst_pymc.data.readers.rows import chosen_rows, spelling
from hamst_pymc.data.readers.sites import converted, site_names
from hamst_pymc.data.reading import Reading
from hamst_pymc.data.sources.files import read_table
from hamst_pymc.runtime.types import Array

_UNIT_COLUMNS = ("unit", "units", "uom", "unitsofmeasure")


def _without_a_record(panel: Panel, source: Any, keywords: Mapping[str, Any]) -> Panel:
    """Read rows afresh. The panel lends them its sites' positions if they give none."""
    try:
        return read_panel(source, **keywords)
    except ValueError as error:
        if "sites" in keywords:
            raise
        sites = pd.DataFrame(panel.coords, columns=["lon", "lat"] if panel.geographic else ["x", "y"])
        try:
            return read_panel(source, sites=sites.assign(site=panel.sites), **keywords)
        except ValueError as with_sites:
            raise (with_sites if "sites=" in str(error) else error) from None


def _units(panel: Panel) -> set[str]:
    kinds = panel.reading.kinds if panel.reading else {}
    return {unit for unit in [panel.units, *(unit for name in _UNIT_COLUMNS for unit in kinds.get(name, ()))] if unit}


def _refuse_another_quantity(panel: Panel, later: Panel, vouched: bool) -> None:
    """Raise if the rows say that they hold something else. A user who names the values has ``vouched`` for them."""
    ours, theirs = _units(panel), _units(later)
    if ours and theirs and set(map(spelling, ours)).isdisjoint(map(spelling, theirs)):
        raise ValueError(f"The new rows are in {min(theirs)}, and the fit in {min(ours)}. Convert them.")
    if panel.reading is None or later.reading is None:
        return
    for column in panel.reading.kinds.keys() & later.reading.kinds.keys() - panel.reading.where.keys():
        fitted, new = panel.reading.kinds[column], later.reading.kinds[column]
        if set(map(spelling, fitted)).isdisjoint(map(spelling, new)):
            raise ValueError(f"The new rows hold {new[0]!r}, and the fit {fitted[0]!r}. Choose its rows with where=.")
    fitted, new = (
        {plain_name(name) for name in (own.name, own.reading and own.reading.columns["value"])}.difference(
            USUAL_NAMES["value"]
        )
        for own in (panel, later)
    )
    if fitted and new and fitted.isdisjoint(new) and not vouched:
        raise ValueError(
            f"The new rows hold {later.name!r}, and the fit {panel.name!r}. Give rows of that or, if both are the same "
            f"quantity, pass the rows themselves with value={later.reading.columns['value']!r}."
        )


def later_rows(panel: Panel, source: Any, keywords: Mapping[str, Any]) -> Panel:
    """Read more rows of ``panel``, in its quantity, on its clock and in its coordinates."""
    signature(read_panel).bind(source, **keywords)
    notes, record = Notes(), panel.reading
    if record is None:
        later = _without_a_record(panel, source, keywords)
    elif isinstance(source, Panel):
        is_bare = source.reading and source.reading.clock is None and source.times.dtype.kind == "M"
        stamps = in_zone(Stamps(source.times), record.timezone) if is_bare and record.clock == "utc" else None
        later = source if stamps is None else replace(source, times=stamps.utc)
    else:
        options = {name: value for name, value in keywords.items() if name not in ("sites", "units")}
        later = read_through(source, keywords.get("sites"), options, notes, panel)
        later = replace(later, units=keywords.get("units") or later.units)
    _refuse_another_quantity(panel, later, keywords.get("value") is not None)
    notes.warn()
    coords = in_panels_system(later.coords, later.geographic, later.reading and later.reading.crs, panel)
    return replace(later, coords=coords, geographic=panel.geographic)


def in_panels_system(coords: Array, geographic: bool, crs: Any, panel: Panel) -> Array:
    """Return ``coords`` (site, 2) as the panel gives its own, or raise."""
    if (found := converted(coords, geographic, crs, panel)) is None:
        wanted = "lon and lat, in degrees" if panel.geographic else "x and y, in the same units"
        raise ValueError(f"The new sites are in other units than the fitted ones. Give them columns {wanted}.")
    return found


def columns_named(panel: Panel, names: pd.Index) -> NDArray[np.intp]:
    """Return the panel's column for each of ``names``, or -1. Case, accents, spaces and leading zeros may differ."""
    of_row, distinct = pd.factorize(as_names(pd.Series(names)).astype(str))
    columns = panel.sites.astype(str).get_indexer(distinct)
    if (columns < 0).any():
        loose = pd.Series(range(len(panel.sites)), [folded(name).lstrip("0") for name in panel.sites])
        by_loose = loose[~loose.index.duplicated(keep=False)].to_dict()
        columns[columns < 0] = [by_loose.get(folded(name).lstrip("0"), -1) for name in distinct[columns < 0]]
    return columns[of_row]


def columns_at(panel: Panel, coords: Array) -> NDArray[np.intp]:
    """Return the panel's column for each position (site, 2), or -1 where it has no site."""
    ours, theirs = (
        np.column_stack([own[:, 0] % 360, own[:, 1]]) if panel.geographic else own for own in (panel.coords, coords)
    )
    apart, columns = (tree := KDTree(ours)).query(theirs)
    return np.where(apart <= 0.05 * tree.query(ours, [2])[0][columns, 0], columns, -1)


def asked_times(panel: Panel, times: Any) -> pd.Index:
    """Parse times that are asked for. Text is read as the source was, and other bare times are the panel's labels."""
    column, record = pd.Series(times if np.ndim(times) else [times], name="times"), panel.reading
    stamps = read_stamps(column, replace(record or Reading(), past=False))
    if stamps.local.dtype.kind != "M" or (stamps.offsets is None and column.dtype.kind == "M"):
        return stamps.local
    if record is None or record.clock is None:
        return stamps.local if (stamps.local == stamps.local.normalize()).all() else stamps.utc
    if stamps.offsets is None and record.timezone is None:
        return stamps.local
    return on_clock(in_zone(stamps, record.timezone), record, Notes())


class Labelled(NamedTuple):
    """A table of covariates or of places, with the record that applies to it, and any names and times (row,)."""

    table: pd.DataFrame
    reading: Reading
    sites: pd.Index | None
    times: pd.Index | None


def labelled(panel: Panel, source: Any, choose_rows: bool = False) -> Labelled:
    """Read a table that goes with ``panel``. If asked, keep only the rows that its ``where`` would."""
    notes, table = Notes(), read_table(source, record=panel.reading)
    reading = replace((panel.reading or Reading()).among(table.columns), past=False)
    table = chosen_rows(table, reading.where if choose_rows else {}, notes, True)
    site = reading.columns["site"] or [name for name in [find_column(table.columns, "site")] if name is not None]
    reading = replace(reading, columns={**reading.columns, "site": site or None})
    names = site_names(table, [find_column(table.columns, "site", name) for name in site]) if site else None
    reading, times = guesses.with_time_columns(table, reading, None, notes), None
    if reading.columns["time"]:
        stamps = row_stamps(table, reading, 0 if names is None else pd.factorize(names)[0], None, panel)
        if panel.reading is None:
            times = stamps.utc if usual_clock(stamps) == "utc" else stamps.local
        else:
            of_row, distinct = pd.factorize(pd.Index([""] * len(table)) if names is None else names)
            times = row_times(stamps, reading, (distinct, of_row), notes, panel, True).times
    notes.warn()
    return Labelled(table, reading, names, times)


def covariate_values(panel: Panel, name: str, cells: Any) -> NDArray[np.float64]:
    """Return later values (...) of a numeric covariate, or raise if one is a code for missing."""
    reading, column = panel.reading or Reading(), pd.Series(np.ravel(cells), name=name)
    numbers = as_numbers(column, reading.decimal, reading.na_values or ())
    if reading.checks_codes and (found := codes_among(numbers, panel.covariates[name], reading.keep_values)):
        codes = ", ".join(map(as_written, found))
        raise ValueError(
            f"Covariate {name!r} holds {codes}, far from its fitted values, like a code for missing. Give the true "
            f"value. If this one is real, read the fitted data with keep_values=[{codes}]."
        )
    return numbers.reshape(np.shape(cells))
