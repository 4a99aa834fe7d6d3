"""Tables whose column names are times, turned into a row for each site and time."""

import calendar
from collections.abc import Mapping
from typing import Any

import pandas as pd

from hamst_pymc.data.names import plain_name
from hamst_pymc.data.notes import Notes, listed
from hamst_pymc.data.stamps import TimeRules, read_stamps
from hamst_pymc.data.time_columns import time_columns

_MONTHS = {
    name.casefold(): k for names in (calendar.month_abbr, calendar.month_name) for k, name in enumerate(names) if k
}
_MONTHS["sept"] = 9
_FEWEST_TIMES, _FEWEST_MONTHS = 3, 6  # columns, before their names are taken so


def are_times(headers: pd.Index) -> bool:
    """Say whether every one of ``headers`` is a date or a number."""
    try:
        read_stamps(pd.Series(list(headers)), TimeRules())
    except ValueError as error:
        return "dayfirst" in str(error)
    return len(headers) > 0


def months_to_rows(table: pd.DataFrame, given: Mapping[str, Any], notes: Notes) -> pd.DataFrame:
    """Unfold a table with a column of years and one for each month. Any other is returned as it is."""
    months = {name: _MONTHS[plain_name(name)] for name in table.columns if plain_name(name) in _MONTHS}
    others = {plain_name(name) for name in table.columns}
    if len(months) < _FEWEST_MONTHS or given["value"] is not None or not others & {"year", "yr"} or "month" in others:
        return table
    notes.add(f"The columns {listed(list(months))} are months.")
    return _unfolded(table.rename(columns=months), list(months.values()), "month", {})


def times_to_rows(table: pd.DataFrame, given: Mapping[str, Any]) -> pd.DataFrame:
    """Unfold a table with no column of times, but one for each time. Any other is returned as it is."""
    numbered = [name for name in table.columns if str(name)[:1].isdigit()]
    if len(numbered) < _FEWEST_TIMES or given["value"] is not None or given["time"] is not None:
        return table
    if time_columns(table.drop(columns=numbered)) or not are_times(pd.Index(numbered)):
        return table
    return _unfolded(table, numbered, "time", {"time": "the column names"})


def _unfolded(table: pd.DataFrame, columns: list[Any], name: str, roles: dict[str, str]) -> pd.DataFrame:
    kept = [column for column in table.columns if column not in columns and plain_name(column) != "value"]
    long = table.melt(kept, columns, var_name=name, value_name="value")
    long.attrs = table.attrs | {"roles": roles | {"value": "the cells"}}
    return long
