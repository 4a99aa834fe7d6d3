"""From a file, a table or an array to a panel."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hamst_pymc.data.arrays import long_table
from hamst_pymc.data.cells import is_blank
from hamst_pymc.data.layout import Reading, panel_of
from hamst_pymc.data.measurements import Rules
from hamst_pymc.data.names import plain_name
from hamst_pymc.data.notes import Notes
from hamst_pymc.data.panel import Panel
from hamst_pymc.data.places import position_columns, site_candidates
from hamst_pymc.data.rows import AGGREGATES, chosen_rows, without_summaries
from hamst_pymc.data.site_tables import join_sites
from hamst_pymc.data.sources import Opener, Piece, read_table
from hamst_pymc.data.stamps import TimeRules
from hamst_pymc.data.wide import months_to_rows, times_to_rows


def read_panel(
    source: Any,
    *,
    site: str | list[str] | None = None,
    time: str | list[str] | None = None,
    value: str | None = None,
    lon: str | None = None,
    lat: str | None = None,
    x: str | None = None,
    y: str | None = None,
    sites: Any = None,
    units: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    na_values: Any = None,
    irregular: bool | None = None,
    encoding: str | None = None,
    where: Mapping[str, Any] | None = None,
    aggregate: str | None = None,
    freq: str | float | None = None,
    sheet: str | int | None = None,
    date_format: str | None = None,
    timezone: str | None = None,
    keep_values: Any = None,
    detection_limit: float | str | None = None,
) -> Panel:
    """Read measurements at sites over time.

    Parameters
    ----------
    source : path, data frame, DataArray or Dataset
        A long table (a row for each site and time), a wide one (with ``sites``), or an array over
        time and stations or a grid. Files may be text, Excel, Parquet or NetCDF, plain, compressed or zipped.
        A folder, or a pattern such as ``"stations/*.csv"``, is read as one table.
    site, time, value, lon, lat, x, y : str, optional
        The columns, where they do not have their usual names. ``x`` and ``y`` are planar coordinates.
        ``site`` and ``time`` may be lists of columns to join. Other columns become covariates that a fit can ask for.
    sites : path or DataFrame, optional
        A row for each site, with its name, its position and any static covariates.
    units : str, optional
        The units of the values, for labels.
    dayfirst : bool, optional
        Whether 01/02/2006 is in February. Needed only if the dates do not settle it.
    decimal : {".", ","}, optional
        The decimal mark. Needed only if the numbers do not settle it.
    na_values : list, optional
        Codes for a missing value, such as ``[-999]``. With ``[]`` every number is kept.
    irregular : bool, optional
        By default, times on a regular grid get a missing row for each absent period, and other
        times are irregular.
    encoding : str, optional
        Of text files that are neither Unicode nor Windows-1252.
    where : dict, optional
        Keeps the rows in which each named column has the given value, or one of a list of values. For an
        array, it chooses one level of a further dimension.
    aggregate : {"mean", "median", "min", "max", "sum", "first", "last"}, optional
        How to combine rows that share a site and a time.
    freq : str or float, optional
        A common step, such as "1h", "1D", "W", "MS" or "YS". Each time moves to the start of its step.
    sheet : str or int, optional
        Of a workbook; by default the first that holds a table.
    date_format : str, optional
        Such as "%y%m%d", for dates that could be read in several ways.
    timezone : str, optional
        Such as "Europe/Berlin": the zone whose clocks the times follow, or whose dates are wanted.
    keep_values : list, optional
        Numbers that look like codes for a missing value, but are real.
    detection_limit : float or str, optional
        The limit, or the column of limits, for cells such as ``ND`` that give none. ``<0.5`` needs no option.

    Returns
    -------
    Panel
        Values over (time, site), with both sorted. Its printout says how the source was read.
    """
    given = {"site": site, "time": time, "value": value, "lon": lon, "lat": lat, "x": x, "y": y}
    if isinstance(source, Panel):
        return source
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if aggregate not in (None, *AGGREGATES):
        raise ValueError(f"aggregate={aggregate!r} is unknown. Choose from {AGGREGATES}.")
    if not isinstance(where, Mapping | None):
        raise TypeError("where= takes a dict from columns to values, such as where={'parameter': 'o3'}.")
    given = {role: list(name) if isinstance(name, tuple) else name for role, name in given.items()}
    notes, remaining = Notes(), dict(where or {})
    pieces = Opener(notes, encoding, sheet, sites).pieces(source)
    table = without_summaries(_one_table(pieces, given, remaining, notes), notes)
    table = months_to_rows(chosen_rows(table, remaining, notes), given, notes)
    if isinstance(pieces[0].content, xr.Dataset):
        given = {"value": "value", "time": "time"}
    elif sites is not None:
        table = _without_footnotes(table, False, notes)
        table, given = join_sites(table, read_table(sites, encoding, notes), given, notes)
    if position_columns(table.columns, given) is not None:
        table = times_to_rows(_without_footnotes(table, True, notes), given)
    rules = Rules(decimal, _as_tuple(na_values), _as_tuple(keep_values) or (), detection_limit)
    reading = Reading(
        given, rules, TimeRules(dayfirst, date_format, True), dict(where or {}), aggregate, freq, timezone, irregular
    )
    panel = panel_of(table, reading, notes)
    notes.warn(2)
    return replace(panel, units=panel.units if units is None else units, notes=tuple(notes.lines))


def _as_tuple(codes: Any) -> tuple[Any, ...] | None:
    return None if codes is None else tuple(np.atleast_1d(np.array(codes, dtype=object)))


def _one_table(pieces: list[Piece], given: Mapping[str, Any], where: dict[Any, Any], notes: Notes) -> pd.DataFrame:
    """Join the files' tables. One that names no site is a site itself, named after its file."""
    tables, asked = [], dict(where)
    for name, content in pieces:
        if isinstance(content, xr.Dataset) != isinstance(pieces[0].content, xr.Dataset):
            raise ValueError(f"{name} and {pieces[0].name} are not of one kind. Pass a pattern such as 'folder/*.csv'.")
        where |= asked
        table = long_table(content, given, where, notes) if isinstance(content, xr.Dataset) else content
        if len(pieces) > 1 and given["site"] is None and not site_candidates(table.columns):
            table = table.assign(site=PurePath(name).stem)
        tables.append(table)
    if len(tables) == 1:
        return tables[0]
    expected = set(map(plain_name, tables[0].columns))
    for piece, table in zip(pieces, tables, strict=True):
        n_shared, n_own = len(expected & set(map(plain_name, table.columns))), len(table.columns)
        if n_own != len(expected) and n_shared <= min(len(expected), n_own) / 2 + 0.5:
            raise ValueError(
                f"{piece.name} has other columns than {pieces[0].name}. Pass a pattern that leaves it out, such as "
                "'folder/station*.csv', or pass it as sites= if it lists the sites."
            )
        if table.attrs.get("units", {}) != tables[0].attrs.get("units", {}):
            raise ValueError(f"{piece.name} has other units than {pieces[0].name}. Convert one, or leave it out.")
    notes.add(f"Joined {len(tables)} files.")
    by_case = {str(name).casefold(): name for name in tables[0].columns}
    joined = pd.concat(
        [table.rename(columns=lambda name: by_case.get(str(name).casefold(), name)) for table in tables],
        ignore_index=True,
    )
    joined.attrs = tables[0].attrs
    return joined


def _without_footnotes(table: pd.DataFrame, has_positions: bool, notes: Notes) -> pd.DataFrame:
    """Drop rows with one filled cell. Without positions, in a wide table, that cell could be a time."""
    if has_positions:
        first = table[table.columns[0]]
        suspects = table[is_blank(table[table.columns[-1]]) | is_blank(first)]
        notes_at = suspects.index[sum(~is_blank(suspects[name]) for name in table.columns) <= 1]
    else:
        last = table.tail(5)
        lone = sum(~is_blank(last[name]) for name in table.columns) <= 1
        notes_at = last.index[
            lone & last.iloc[:, 0].astype(str).str.contains(r"[^\W\d]{4}\W+\w*[^\W\d]{2}|^[*#]").to_numpy()
        ]
    if len(notes_at) == len(table):
        raise ValueError("There are no values: everything is missing. Check the file and value=.")
    if len(notes_at):
        notes.add(f"Skipped {len(notes_at)} row{'s' * (len(notes_at) > 1)} with a single cell, such as a footnote.")
    return table.drop(notes_at).reset_index(drop=True)
