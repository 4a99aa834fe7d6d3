"""Giving a table a row for each site and time: unfolding wide ones, and joining a separate table of sites."""

import calendar
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import pandas as pd

from hamst_pymc.data.dates.columns import time_columns
from hamst_pymc.data.dates.parsing import read_stamps
from hamst_pymc.data.notes import Notes, listed
from hamst_pymc.data.readers.cells import as_names, is_row_key, numeric_share
from hamst_pymc.data.readers.names import find_column, folded, plain_name
from hamst_pymc.data.readers.rows import SUMMARIES
from hamst_pymc.data.readers.sites import site_candidates, site_names
from hamst_pymc.data.reading import Reading
from hamst_pymc.runtime.types import Keywords, Label

_MONTHS = {
    name.casefold(): k for names in (calendar.month_abbr, calendar.month_name) for k, name in enumerate(names) if k
}
_MONTHS["sept"] = 9
_FEWEST_TIMES, _FEWEST_MONTHS = 3, 6  # columns, before their names are taken so


def are_times(headers: pd.Index) -> bool:
    """Say whether every one of ``headers`` is a date or a number."""
    try:
        read_stamps(pd.Series(list(headers)), Reading(past=False))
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


def times_to_rows(table: pd.DataFrame, given: Mapping[str, Any], later: bool) -> pd.DataFrame:
    """Unfold a table with no column of times, but one for each time. Any other is returned as it is."""
    numbered = [name for name in table.columns if str(name)[:1].isdigit()]
    if len(numbered) < (1 if later else _FEWEST_TIMES) or given["value"] is not None or given["time"] is not None:
        return table
    if time_columns(table.drop(columns=numbered)) or not are_times(pd.Index(numbered)):
        return table
    return _unfolded(table, numbered, "time", {"time": "the column names"})


def _unfolded(table: pd.DataFrame, columns: list[Label], name: str, roles: dict[str, str]) -> pd.DataFrame:
    kept = [column for column in table.columns if column not in columns and plain_name(column) != "value"]
    long = table.melt(kept, columns, var_name=name, value_name="value")
    long.attrs = table.attrs | {"roles": roles | {"value": "the cells"}}
    return long


def _matches(used: Any, names: pd.Index) -> dict[str, str]:
    """Match names exactly, or else where only case, accents, spaces or leading zeros differ and no other is as near."""
    loose = pd.Series(names, [folded(name).lstrip("0") for name in names])
    by_loose, exact = loose[~loose.index.duplicated(keep=False)].to_dict(), set(names)
    found = {name: name if name in exact else by_loose.get(folded(name).lstrip("0")) for name in map(str, used)}
    return {name: match for name, match in found.items() if match is not None}


def _key(sites: pd.DataFrame, table: pd.DataFrame, given: Any) -> Any:
    """Choose the table of sites' column of names: the first that the data use."""
    keys = [name for name in sites.columns if given is not None and folded(name) == folded(given)]
    keys += [*site_candidates(sites.columns), sites.columns[0]]
    columns = [find_column(table.columns, "site", given)] if given in table.columns else site_candidates(table.columns)
    used = [
        *table.columns,
        *(name for column in columns or table.columns[:1] for name in as_names(table[column].head(500)).unique()),
    ]
    return next((key for key in keys if _matches(used, as_names(sites[key]).astype(str))), keys[0])


def _with_site_column(table: pd.DataFrame, given: Any, key: Any, names: pd.Index) -> tuple[pd.DataFrame, Any]:
    """Return the column that holds the sites' ``names``. A file that has none is one site, named after itself."""
    if given not in (None, key):
        return table, find_column(table.columns, "site", given)
    usual = [*([key] if key in table.columns else []), *site_candidates(table.columns)]
    for name in [*usual, *table.columns]:
        used = as_names(table[name].head(500)).unique()
        if (matched := _matches(used, names)) and (name in (*usual, table.columns[0]) or len(matched) == len(used)):
            return table, name
    stem = PurePath(table.attrs.get("file", "")).stem
    if not usual and (_matches([stem], names) or len(names) == 1):
        return table.assign(site=stem if len(names) > 1 else names[0]), "site"
    return table, [*usual, table.columns[0]][0]


def join_sites(
    table: pd.DataFrame, sites: pd.DataFrame, given: Keywords, notes: Notes
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return a long table with each site's position, and the columns that are now known."""
    if isinstance(several := given["site"], list):
        joined = "-".join(map(str, several))
        table = table.assign(**{joined: site_names(table, [find_column(table, "site", name) for name in several])})
        given = given | {"site": joined}
    key, units = _key(sites, table, given["site"]), table.attrs.get("units", {})
    names = as_names(sites[key]).astype(str)
    if names.has_duplicates:
        raise ValueError(f"Site {names[names.duplicated()][0]!r} is in the table of sites twice. Keep one row.")
    if headed := _matches(table.columns, names):
        rest = table[[name for name in table.columns if str(name) not in headed]]
        kept = time_columns(rest, given["time"]) or list(rest.columns[:1])
        if not kept:
            raise ValueError(
                "Every column is a site, so there is no time. Add a column of times, or an index of dates."
            )
        extra = [
            name
            for name in rest.columns
            if name not in kept
            and (is_row_key(rest[name]) or not numeric_share(rest[name]) or SUMMARIES.fullmatch(str(name)))
        ]
        if extra:
            notes.add(f"Skipped the columns {listed(extra)}, which are no sites.")
        site, value = (
            next(name + "_" * k for k in range(99) if name + "_" * k not in table) for name in ("site", "value")
        )
        table = table.drop(columns=extra).melt(kept, var_name=site, value_name=value)
        table.attrs = {
            "units": {value: units.get(next(iter(headed)), "")},
            "name": "value",
            "roles": {"site": "the column names", "value": "the cells"},
        }
        given, own = given | {"time": kept, "value": value}, site
    else:
        table, own = _with_site_column(table, given["site"], key, names)
        if not time_columns(table, given["time"]) and are_times(table.columns.drop(own)):
            table, own = table.rename(columns={own: "site"}).melt("site", var_name="time", value_name="value"), "site"
    used = pd.Series(as_names(table[own]).astype(str))
    matches = _matches(used.unique(), names)
    if (matched := used.map(matches)).isna().any():
        raise ValueError(
            f"{used[matched.isna()].iloc[0]!r} is not in the table of sites, which has {listed(names, 5)}. "
            "Add its position there, or name the column of sites with site=."
        )
    if loose := [f"{name!r} as {match!r}" for name, match in matches.items() if name != match]:
        notes.add(f"Matched with the table of sites: {', '.join(loose[:3])}{' and others' * (len(loose) > 3)}.")
    positions = sites.drop(columns=[key, *table.columns], errors="ignore").set_axis(names).loc[matched]
    joined = pd.concat([table.assign(**{str(own): matched.to_numpy()}), positions.reset_index(drop=True)], axis=1)
    joined.attrs = table.attrs | {"by site": list(map(str, positions.columns))}
    return joined, given | {"site": str(own)}
