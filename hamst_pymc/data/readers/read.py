"""From a file, a table or an array to a panel."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import pandas as pd
import xarray as xr

from hamst_pymc.data.notes import Notes
from hamst_pymc.data.panel import Panel
from hamst_pymc.data.readers.cells import is_blank
from hamst_pymc.data.readers.layout import panel_of
from hamst_pymc.data.readers.names import USUAL_NAMES, plain_name
from hamst_pymc.data.readers.reshape import join_sites, months_to_rows, times_to_rows
from hamst_pymc.data.readers.rows import chosen_rows, without_summaries
from hamst_pymc.data.readers.sites import position_columns, site_candidates
from hamst_pymc.data.reading import Reading
from hamst_pymc.data.sources.arrays import long_table, with_counted_days
from hamst_pymc.data.sources.files import Opener, Piece, read_table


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
    header: int | None = None,
    weeks: str | None = None,
    period_ending: bool | None = None,
    min_coverage: float = 0.5,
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
        Such as "Europe/Berlin": the zone whose days are wanted, and whose clocks any times without a zone follow.
    keep_values : list, optional
        Numbers that look like codes for a missing value, but are real.
    detection_limit : float or str, optional
        The limit, or the column of limits, for cells such as ``ND`` that give none. ``<0.5`` and ``>99`` need none.
    header : int, optional
        The line of a file, or the row of a sheet, that names the columns, counted from 1.
    weeks : {"iso", "cdc"}, optional
        How numbered weeks are counted: from Monday as ISO does, or from Sunday as the CDC does.
    period_ending : bool, optional
        With ``freq``, whether each stamp is the end of the period that its value covers.
    min_coverage : float, default 0.5
        With ``freq``, a sum or a mean is missing if its rows cover less than this share of the step.

    Returns
    -------
    Panel
        Values over (time, site), with both sorted. Its printout says how the source was read, and a fit reads
        whatever comes later in the same way.
    """
    options = {name: option for name, option in locals().items() if name not in ("source", "sites", "units")}
    if isinstance(value, list | tuple):
        raise TypeError(f"A panel holds one variable. For several, call hamst.read_panels(source, values={value!r}).")
    if isinstance(source, Panel):
        return source
    panel = read_through(source, sites, options, notes := Notes())
    notes.warn()
    return replace(panel, units=panel.units if units is None else units)


def read_through(source: Any, sites: Any, options: Mapping[str, Any], notes: Notes, like: Panel | None = None) -> Panel:
    """Read ``source`` with a user's ``options``, and otherwise as a panel that it is ``like`` was read."""
    record, asked = (None if like is None else like.reading), Reading().with_options(options)
    opener = Opener(notes, asked, sites, record)
    try:
        pieces = opener.pieces(source)
        first = pieces[0].content
        names = [*first.variables, *first.dims] if isinstance(first, xr.Dataset) else first.columns
        reading = asked if record is None else record.among(names).with_options(options)
        table, reading = _long_rows(pieces, sites, reading, notes, like)
        panel = panel_of(table, reading, notes, like)
    except ValueError as error:
        raise ValueError(f"{error}{_way_on(str(error), opener)}") from error.__cause__
    return replace(panel, notes=tuple(notes.lines))


def _way_on(message: str, opener: Opener) -> str:
    """Return what else to try after a refusal."""
    if opener.likely_header is not None and "header=" not in message:
        return f" The file may hold several tables: header={opener.likely_header} reads the last."
    if opener.guessed_header and "header=" not in message and re.search("column|no time", message):
        return " If those are not the file's columns, give the line that names them with header=."
    if re.search(r"\w=|DataFrame", message):
        return ""
    return " Or read the data with pandas, put them right, and pass the DataFrame."


def _long_rows(
    pieces: list[Piece], sites: Any, reading: Reading, notes: Notes, like: Panel | None
) -> tuple[pd.DataFrame, Reading]:
    """Return a table with a row for each site and time, and the record with its columns."""
    given, remaining, later = dict(reading.columns), dict(reading.where), like is not None
    table = without_summaries(_one_table(pieces, reading, remaining, notes), notes)
    table = months_to_rows(chosen_rows(table, remaining, notes, later), given, notes)
    if like is not None and sites is None and position_columns(table.columns, given) is None:
        sites = pd.DataFrame(like.coords, columns=["lon", "lat"] if like.geographic else ["x", "y"])
        sites.insert(0, "site", like.sites)
    if isinstance(pieces[0].content, xr.Dataset):
        given = dict.fromkeys(given) | {"value": "value", "time": "time"}
        given |= {"x": "x", "y": "y"} if "x" in table and reading.columns["x"] else {}
        table, reading = with_counted_days(table, reading, notes)
    elif sites is not None:
        listing = read_table(sites, reading.encoding, notes)
        table, given = join_sites(_without_footnotes(table, False, notes), listing, given, notes)
        table.attrs |= {"crs": listing.attrs["crs"]} if "crs" in listing.attrs else {}
    if position_columns(table.columns, given) is not None:
        table = times_to_rows(_without_footnotes(table, True, notes), given, later)
    return table, replace(reading, columns=given)


def _one_table(pieces: list[Piece], reading: Reading, where: dict[Any, Any], notes: Notes) -> pd.DataFrame:
    """Join the files' tables. One that names no site is a site itself, named after its file."""
    tables, asked = [], dict(where)
    for name, content in pieces:
        if isinstance(content, xr.Dataset) != isinstance(pieces[0].content, xr.Dataset):
            raise ValueError(f"{name} and {pieces[0].name} are not of one kind. Pass a pattern such as 'folder/*.csv'.")
        where |= asked
        table = long_table(content, reading, where, notes) if isinstance(content, xr.Dataset) else content
        if len(pieces) > 1 and reading.columns["site"] is None and not site_candidates(table.columns):
            table = table.assign(site=PurePath(name).stem)
        tables.append(table)
    if len(tables) == 1:
        tables[0].attrs["file"] = pieces[0].name
        return tables[0]
    expected, units = set(map(plain_name, tables[0].columns)), tables[0].attrs.get("units", {})
    for piece, table in zip(pieces, tables, strict=True):
        shared, n_own = expected & set(map(plain_name, table.columns)), len(table.columns)
        few = n_own != len(expected) and len(shared) <= min(len(expected), n_own) / 2 + 0.5
        if few and not shared & set(USUAL_NAMES["time"]):
            raise ValueError(
                f"{piece.name} has other columns than {pieces[0].name}. Pass a pattern that leaves it out, such as "
                "'folder/station*.csv', or pass it as sites= if it lists the sites."
            )
        if any(units.get(name, unit) != unit for name, unit in table.attrs.get("units", {}).items()):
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
