"""From a file, a table or an array to a panel."""

import re
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import xarray as xr
from numpy.typing import NDArray

from hamst_pymc.data import arrays
from hamst_pymc.data.cells import as_names, as_numbers, as_text, as_times, is_blank, refuse_sentinels, sentinels
from hamst_pymc.data.panel import Panel
from hamst_pymc.data.places import position_columns, read_places
from hamst_pymc.data.tables import find_column, plain_name, read_table
from hamst_pymc.data.times import infer_calendar


def read_panel(
    source: Any,
    *,
    site: str | None = None,
    time: str | None = None,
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
) -> Panel:
    """Read measurements at sites over time.

    Parameters
    ----------
    source : path, DataFrame, DataArray or Dataset
        A long table (a row for each site and time), a wide one (with ``sites``), or an array over
        time and stations or a grid. Files may be CSV, TSV, Excel or NetCDF.
    site, time, value, lon, lat, x, y : str, optional
        The columns, where they do not have their usual names. ``x`` and ``y`` are planar coordinates.
        Other numeric columns become covariates that a fit can ask for.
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

    Returns
    -------
    Panel
        Values over (time, site), with both sorted.
    """
    given = {"site": site, "time": time, "value": value, "lon": lon, "lat": lat, "x": x, "y": y}
    if isinstance(source, Panel):
        return source
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if isinstance(source, str | PathLike):
        if not Path(source).is_file():
            raise FileNotFoundError(f"There is no file {source}. Check the path.")
        source = arrays.open_netcdf(Path(source)) if arrays.is_netcdf(Path(source)) else source
    elif not isinstance(source, pd.DataFrame | xr.DataArray | xr.Dataset):
        raise TypeError(f"Cannot read a {type(source).__name__}. Pass a path, a DataFrame or an xarray object.")
    described = {}
    if isinstance(source, xr.DataArray | xr.Dataset):
        table, described["name"], described["units"] = arrays.long_table(source, given)
        given = {}
    else:
        table = read_table(source, encoding)
        if sites is not None:
            table, given = _join_sites(table, read_table(sites, encoding), given)
    codes = None if na_values is None else tuple(np.atleast_1d(np.array(na_values, dtype=object)))
    panel = _from_long(table, given, dayfirst, decimal, codes, irregular)
    name, found_units = described.get("name", panel.name), described.get("units", panel.units)
    return replace(panel, name=name, units=found_units if units is None else units)


def _join_sites(table: pd.DataFrame, sites: pd.DataFrame, given: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return a long table with each site's position, from a wide or long table and a table of sites."""
    key = find_column(sites.columns, "site", given["site"])
    key = sites.columns[0] if key is None else key
    names = as_names(sites[key]).astype(str)
    if names.has_duplicates:
        raise ValueError(f"Site {names[names.duplicated()][0]!r} is in the table of sites twice. Keep one row.")
    by_case = dict(zip(names.str.casefold(), names, strict=True)) | dict(zip(names, names, strict=True))
    if any(str(column).casefold() in by_case for column in table.columns):
        time = find_column(table.columns, "time", given["time"])
        time = table.columns[0] if time is None else time
        table = table.rename(columns={time: "time"}).melt("time", var_name="site", value_name="value")
        given, own = given | {"time": "time", "value": "value"}, "site"
    else:
        own = find_column(table.columns, "site", given["site"])
        own = table.columns[0] if own is None else own
        if find_column(table.columns, "time", given["time"]) is None:
            table = table.rename(columns={own: "site"}).melt("site", var_name="time", value_name="value")
            own = "site"
    used = pd.Series(as_names(table[own]).astype(str))
    matched = used.map({name: by_case.get(name, by_case.get(name.casefold())) for name in used.unique()})
    if matched.isna().any():
        raise ValueError(f"{used[matched.isna()].iloc[0]!r} is not in the table of sites. Add its position there.")
    extra = sites.drop(columns=[key, *table.columns], errors="ignore").set_axis(names).loc[matched]
    joined = pd.concat([table.assign(**{own: matched.to_numpy()}), extra.reset_index(drop=True)], axis=1)
    return joined, given | {"site": own}


def read_times(table: pd.DataFrame, given: Any, dayfirst: bool | None) -> tuple[pd.Index, list[Any]] | None:
    """Return each row's time and the columns used, joining year, month, day and hour if they are apart."""
    time = find_column(table.columns, "time", given)
    if time is None:
        return None
    named = {plain_name(name): name for name in table.columns}
    if given is None and plain_name(time) == "year" and "month" in named:
        parts = {part: named[part] for part in ("year", "month", "day", "hour") if part in named}
        numbers = pd.DataFrame({"day": 1} | {part: as_numbers(table[name]) for part, name in parts.items()})
        return as_times(pd.to_datetime(numbers, errors="coerce").rename(time)), list(parts.values())
    if given is None and "date" in named and as_text(table[time]).str.match(r"\d{1,2}:\d\d").all():
        return as_times(as_text(table[named["date"]]) + " " + as_text(table[time]), dayfirst), [time, named["date"]]
    return as_times(table[time], dayfirst), [time]


def _numeric_columns(table: pd.DataFrame, decimal: str | None, codes: tuple[Any, ...]) -> dict[str, NDArray[Any]]:
    numeric = {}
    for name in table.columns:
        try:
            numbers = as_numbers(table[name], decimal, codes)
        except ValueError:
            continue  # text, such as a remark, is no covariate
        if not np.isnan(numbers).all():
            numeric[str(name)] = numbers
    return numeric


def _spread(numbers: NDArray[Any], cells: tuple[Any, Any], shape: tuple[int, int], is_covariate: bool) -> NDArray[Any]:
    """Lay rows out over (time, site), extending a covariate that depends on the site or the time alone."""
    grid = np.full(shape, np.nan)
    grid[cells] = numbers
    for axis in (0, 1) if is_covariate else ():
        low, high = np.fmin.reduce(grid, axis, keepdims=True), np.fmax.reduce(grid, axis, keepdims=True)
        if np.array_equal(low, high, equal_nan=True):
            return np.broadcast_to(low, shape).copy()
    return grid


def _from_long(
    table: pd.DataFrame,
    given: Mapping[str, Any],
    dayfirst: bool | None,
    decimal: str | None,
    codes: tuple[Any, ...] | None,
    irregular: bool | None,
) -> Panel:
    if position_columns(table.columns, given) is not None:
        # A footnote fills one cell of its row; a row of data fills at least two.
        table = table[sum(~is_blank(table[name]) for name in table.columns) > 1].reset_index(drop=True)
    if table.empty:
        raise ValueError("There are no values: everything is missing. Check the file and value=.")
    places = read_places(table, given, decimal)
    found = read_times(table, given.get("time"), dayfirst)
    if found is None:
        raise ValueError(f"Found no time among the columns {', '.join(map(str, table.columns))}. Name it with time=.")
    stamps, time_columns = found
    rest = table.drop(columns=places.columns + time_columns)
    value = find_column(rest.columns, "value", given.get("value"))
    covariates = _numeric_columns(rest.drop(columns=[] if value is None else [value]), decimal, codes or ())
    if value is None:
        candidates = list(covariates) or list(rest.columns)
        if len(candidates) != 1:
            raise ValueError(f"Say which column to model with value=. The candidates are {candidates}.")
        value = next(name for name in rest.columns if str(name) == str(candidates[0]))
        covariates = {}
    numbers = as_numbers(rest[value], decimal, codes or ())
    if np.isnan(numbers).all():
        raise ValueError(f"Column {value!r} has no values: everything is missing. Check the file and value=.")
    if codes is None:
        refuse_sentinels(numbers, str(value))
        # An unused column should not stop the reading; a fit that asks for it will report the hole.
        covariates = {name: np.where(sentinels(column), np.nan, column) for name, column in covariates.items()}

    def describe(row: Any) -> str:
        return f"site {places.names[places.of_row[row]]} at {stamps[[row]].astype(str)[0]}"

    if np.isinf(numbers).any():
        raise ValueError(
            f"The value of {describe(np.isinf(numbers).argmax())} is infinite. Correct it or leave it empty."
        )
    times = stamps.unique().sort_values()
    calendar = infer_calendar(times, irregular)
    rows = times.get_indexer(stamps)
    if calendar.regular:
        positions = calendar.positions(times).round().astype(int)
        _check_size(positions[-1] + 1, len(places.names), 1 + len(covariates))
        grid = calendar.times(np.arange(positions[-1] + 1)).to_numpy().astype(times.dtype)
        grid[positions] = times
        times, rows = pd.Index(grid), positions[rows]
    _check_size(len(times), len(places.names), 1 + len(covariates))
    named = len(places.columns) == 3
    order = places.names.argsort() if named else np.lexsort(places.coords.T)
    cells, shape = (rows, np.argsort(order)[places.of_row]), (len(times), len(order))
    if (repeated := pd.Index(np.ravel_multi_index(cells, shape)).duplicated()).any():
        raise ValueError(f"There are two rows for {describe(repeated.argmax())}. Keep one, or average them.")
    name, units = re.fullmatch(r"(.*?)\s*(?:[(\[](.*)[)\]])?", str(value), re.DOTALL).groups("")  # type: ignore[union-attr]
    return Panel(
        _spread(numbers, cells, shape, False),
        times,
        places.names[order] if named else places.names,
        places.coords[order],
        places.geographic,
        calendar,
        {key: _spread(column, cells, shape, True) for key, column in covariates.items()},
        "value" if plain_name(name) == "value" else name,
        units,
    )


def _check_size(n_times: int, n_sites: int, n_variables: int) -> None:
    needed, limit = 8 * int(n_times) * n_sites * n_variables, psutil.virtual_memory().total / 4
    if needed > limit:
        raise MemoryError(
            f"{n_sites:,} sites × {n_times:,} times need {needed / 1e9:.0f} GB; the limit is {limit / 1e9:.0f} GB, a "
            "quarter of this machine's memory. Round the times to a common step, or read fewer sites or times."
        )
