"""Finding the columns that hold each row's time, by their content as well as their names, and joining them."""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hamst_pymc.data.dates.parsing import CLOCK, WEEK, Stamps, full_years, read_stamps, week_starts
from hamst_pymc.data.readers.cells import as_numbers, as_text, numeric_share, sample
from hamst_pymc.data.readers.names import find_column, only_one, plain_name, words
from hamst_pymc.data.reading import Reading
from hamst_pymc.runtime.types import Array, Label

_PARTS = {
    "year": ("year", "yr", "yyyy", "yy", "isoyear", "epiyear", "mmwryear"),
    "month": ("month", "mon", "mo", "mm", "monthname"),
    "day": ("day", "dy", "da", "dd", "dayofmonth"),
    "day of year": ("doy", "dayofyear", "yday", "jday", "julianday", "yearday"),
    "week": ("week", "wk", "isoweek", "weekofyear", "weeknumber", "epiweek", "mmwrweek", "cdcweek"),
    "quarter": ("quarter", "qtr"),
    "hour": ("hour", "hr", "hh", "hhmm", "hourofday", "hourending", "hourlocal", "hourutc"),
    "minute": ("minute", "mi", "mn", "min"),
    "second": ("second", "sec", "ss"),
}
_HIGHEST = {
    "month": 12,
    "day": 366,
    "day of year": 366,
    "week": 53,
    "quarter": 4,
    "hour": 2400,
    "minute": 59,
    "second": 60,
}
_DATE = re.compile(
    r"\d{4}[-/.]\d\d?([-/.]\d\d?|$)|\d\d?[-/.]\d\d?[-/.]\d\d|\d{8}T|"
    r"\d\d?[-/ ][^\W\d]{3,}[-/ ,.]+\d\d|[^\W\d]{3,9}\.? \d\d?, \d{4}"
)
_DATE_WORDS = {"date", "datetime", "time", "timestamp", "datum", "fecha", "yyyymmdd", "yyyymmddhh", "yyyymm", "yyyyddd"}
_BOOKKEEPING = {"change", "changed", "update", "updated", "modified", "created"}
_BOOKKEEPING |= {"analysis", "analyzed", "analysed", "end", "to"}
_WITHIN_A_YEAR = (("month", "day"), ("day of year",), ("month",), ("day",), ("week",), ("quarter",))
_ZONES = {"local", "utc", "gmt"}


def _holds_weeks(column: pd.Series) -> bool:
    """Say whether cells such as 2021-W01, or under a week's name 2021-01 and 202101, number weeks."""
    if column.dtype.kind == "M" or not len(cells := sample(column.head(200))) or not cells.str.match(WEEK).all():
        return False
    return bool(re.search("week|wk|yyyyww", plain_name(column.name)) or cells.str.contains("[Ww]").all())


def numbered_weeks(table: pd.DataFrame, columns: list[Label]) -> NDArray[np.int64] | None:
    """Return the distinct years and weeks (2, week) in the ``columns`` of times, if they number weeks."""
    if len(columns) == 1 and _holds_weeks(table[columns[0]]):
        return as_text(table[columns[0]].drop_duplicates()).str.extract(WEEK).dropna().astype(int).to_numpy().T
    parts = _parts(table[columns]) if len(columns) > 1 else {}
    if {"year", "week"} != parts.keys():
        return None
    years, weeks = (pd.Series(as_numbers(table[parts[part]])) for part in ("year", "week"))
    return pd.concat([full_years(years), weeks], axis=1).dropna().drop_duplicates().astype(int).to_numpy().T


def _holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype) or _holds_weeks(column):
        return True
    cells = sample(column)
    if len(cells) and cells.str.match(_DATE).mean() > 0.8 and numeric_share(column, strict=True) < 0.5:
        return True
    if not words(column.name) & _DATE_WORDS or not len(cells) or cells.str.fullmatch(CLOCK).any():
        return False
    try:
        return read_stamps(cells, Reading(dayfirst=True, past=False)).local.dtype.kind == "M"
    except ValueError:
        return False


def _holds_clocks(column: pd.Series) -> bool:
    cells = sample(column)
    return bool(len(cells) and cells.str.fullmatch(CLOCK).all())


def part_named(name: Label) -> str | None:
    """Say which part of a date or a clock a column of this name holds."""
    return next((part for part, names in _PARTS.items() if plain_name(name) in names), None)


def _parts(table: pd.DataFrame) -> dict[str, Any]:
    """Return the column of each part of a date or a clock that the table has."""
    parts: dict[str, Any] = {}
    for name in table.columns:
        part = part_named(name)
        part = "minute" if plain_name(name) == "mm" and {"month", "hour"} <= parts.keys() else part
        if part is None or part in parts:
            continue
        numbers = pd.to_numeric(sample(table[name]), errors="coerce")
        whole = ((numbers % 1 == 0) & (numbers >= 0) & (numbers <= _HIGHEST.get(part, 9999))).all()
        if whole or plain_name(name) in ("year", "month", "monthname"):
            parts[part] = name
    return {part: name for part, name in parts.items() if "hour" in parts or part not in ("minute", "second")}


def _repeats(table: pd.DataFrame, columns: list[Label], site_of_row: Array | None) -> bool:
    keys = table[columns].set_axis(range(len(columns)), axis=1).assign(site=0 if site_of_row is None else site_of_row)
    return bool(keys.duplicated().any())


def _date_column(table: pd.DataFrame, named: Any, local: bool) -> Any:
    """Choose among the columns that hold dates."""
    if named is not None and _holds_dates(table[named]):
        return named
    dated = [name for name in table.columns if _holds_dates(table[name])]
    if len(dated) > 1:
        dated = [name for name in dated if not words(name) & _BOOKKEEPING] or dated
    if len(dated) > 1 and len({frozenset(words(name) - _ZONES) for name in dated}) == 1:
        # Local dates suit daily data, and UTC a separate clock, which local time would repeat once a year.
        clocked = any(_holds_clocks(table[name]) for name in table.columns)
        zoned = [
            name for name in dated if "local" in words(name) and sample(table[name]).str.contains(r":\d\d[-+]\d").all()
        ]
        timed = not local and (clocked or any(sample(table[name]).str.contains(":").any() for name in dated))
        dated = zoned or [name for name in dated if ("local" in words(name)) != timed][:1] or dated
    return find_column(dated, "time") or only_one(dated, "time")


def time_columns(table: pd.DataFrame, given: Any = None, site_of_row: Any = None, local: bool = False) -> list[Label]:
    """Return the columns that together give each row's time, if any; ``local`` ones where there is a choice."""
    if given is not None:
        return [find_column(table.columns, "time", name) for name in (given if isinstance(given, list) else [given])]
    named, parts = find_column(table.columns, "time"), _parts(table)
    clock = [parts[part] for part in ("hour", "minute", "second") if part in parts]
    clocks = [name for name in table.columns if _holds_clocks(table[name])]
    date = _date_column(table, named, local)
    if date is None and "year" in parts and (named is None or named in parts.values() or named in clocks):
        finer = next((own for own in _WITHIN_A_YEAR if parts.keys() >= set(own)), ())
        columns = [parts[part] for part in ("year", *finer)]
        return columns + (clock or clocks[:1] if {"day", "day of year"} & set(finer) else [])
    if date is None:
        if named is not None and plain_name(named) == "t" and site_of_row is not None and site_of_row.max() > 0:
            return [] if table[named].nunique() > 0.6 * len(table) else [named]  # a temperature, say
        return [] if named is None else [named]
    if (
        named not in (None, date, *clocks)
        and table.groupby([named, date]).ngroups == table[named].nunique() == table[date].nunique()
    ):
        return [named]  # it counts the same dates
    if sample(table[date]).str.contains(r"\d:\d\d").any() and not sample(table[date]).str.endswith("00:00:00").all():
        return [date]
    if named is not None and plain_name(named) == "time" and named != date:
        return [date, named]
    if not _repeats(table, [date], site_of_row):
        return [date]
    closest = max((len(words(name) & words(date)) for name in clocks), default=0)
    clocks = [name for name in clocks if len(words(name) & words(date)) == closest and not words(name) & _BOOKKEEPING]
    return [date, *(clocks if len(clocks) == 1 else clock)]


def _clock(table: pd.DataFrame, columns: list[Label]) -> pd.TimedeltaIndex:
    """Return the time of day from hours (or HHMM), then any minutes and seconds."""
    hours, *finer = (as_numbers(table[name]) for name in columns)
    if not finer and hours.max() > 24:
        hours, finer = hours // 100, [hours % 100]
    seconds = sum(part * size for part, size in zip([hours, *finer], (3600, 60, 1), strict=False))
    if not np.all((hours >= 0) & (seconds <= 86400) & (finer[0] < 60 if finer else True)):
        raise ValueError(f"Column {columns[0]!r} does not hold hours from 0 to 24. Name the time's columns with time=.")
    return pd.to_timedelta(seconds, unit="s")


def _dates_from_parts(table: pd.DataFrame, parts: dict[str, Any], rules: Reading) -> pd.DatetimeIndex:
    def number(part: str) -> Any:
        if part not in parts:
            return 1
        if part == "month" and numeric_share(table[parts[part]]) < 0.5:
            return pd.to_datetime(as_text(table[parts[part]]).str[:3], format="%b", errors="coerce").dt.month.to_numpy()
        return as_numbers(table[parts[part]])

    year = full_years(pd.Series(number("year")), past=rules.past)
    if "month" in parts or "quarter" in parts:
        month = number("month") if "month" in parts else 3 * number("quarter") - 2
        dates = pd.to_datetime(pd.DataFrame({"year": year, "month": month, "day": number("day")}), errors="coerce")
    else:
        part = next(part for part in ("day of year", "day", "week") if part in parts)
        if part == "week" and np.isfinite(year + number(part)).all():
            return week_starts(year.to_numpy(dtype=int), number(part).astype(int), rules.weeks)
        text = year.astype("Int64").astype(str) + " " + pd.Series(number(part)).astype("Int64").astype(str)
        dates = pd.to_datetime(text, format="%Y %j", errors="coerce")
        dates = dates.where(dates.dt.year == year)
    if (bad := ~dates.dt.year.between(1678, 2261)).any():
        cells = ", ".join(f"{name} {table[name].iloc[bad.argmax()]}" for name in parts.values())
        raise ValueError(f"There is no date with {cells}. Correct the row, or name the time's column with time=.")
    return pd.DatetimeIndex(dates).as_unit("ns")


def join_times(table: pd.DataFrame, columns: list[Label], rules: Reading) -> Stamps:
    """Return each row's time from ``columns``: a date or its parts, then a clock or its parts."""
    if len(columns) == 1:
        return read_stamps(table[columns[0]], rules)
    parts = {part: name for part, name in _parts(table[columns]).items() if part not in ("hour", "minute", "second")}
    if "year" in parts and len(parts) > 1:
        dates, rest = _dates_from_parts(table, parts, rules), [name for name in columns if name not in parts.values()]
    else:
        dates, rest = read_stamps(table[columns[0]], rules).local, columns[1:]
    if dates.dtype.kind != "M":
        raise ValueError(f"Column {columns[0]!r} holds no dates to join {rest[0]!r} to. Name the dates first in time=.")
    if rest and _holds_clocks(table[rest[0]]):
        codes, days = pd.factorize(dates)
        text = (days.strftime("%Y-%m-%d ").to_numpy(dtype=object)[codes] + as_text(table[rest[0]])).rename(rest[0])
        return read_stamps(text, Reading())
    return Stamps((dates + _clock(table, rest)).as_unit("ns") if rest else dates)
