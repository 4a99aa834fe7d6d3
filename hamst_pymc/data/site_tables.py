"""Joining data, long or wide, to a separate table of sites."""

from typing import Any

import pandas as pd

from hamst_pymc.data.cells import as_names, is_row_key, numeric_share
from hamst_pymc.data.names import find_column, folded
from hamst_pymc.data.notes import Notes, listed
from hamst_pymc.data.places import site_candidates
from hamst_pymc.data.time_columns import time_columns
from hamst_pymc.data.wide import are_times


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


def join_sites(
    table: pd.DataFrame, sites: pd.DataFrame, given: dict[str, Any], notes: Notes
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return a long table with each site's position, and the columns that are now known."""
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
            if name not in kept and (is_row_key(rest[name]) or not numeric_share(rest[name]))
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
        candidates = [find_column(table.columns, "site", given["site"])] if given["site"] not in (None, key) else []
        candidates = candidates or [
            *([key] if key in table.columns else []),
            *site_candidates(table.columns),
            table.columns[0],
        ]
        own = next(
            (name for name in candidates if _matches(as_names(table[name].head(500)).unique(), names)), candidates[0]
        )
        if not time_columns(table, given["time"]) and are_times(table.columns.drop(own)):
            table, own = table.rename(columns={own: "site"}).melt("site", var_name="time", value_name="value"), "site"
    used = pd.Series(as_names(table[own]).astype(str))
    matches = _matches(used.unique(), names)
    if (matched := used.map(matches)).isna().any():
        raise ValueError(
            f"{used[matched.isna()].iloc[0]!r} is not in the table of sites, which has {listed(names, 5)}. "
            "Add its position there."
        )
    if loose := [f"{name!r} as {match!r}" for name, match in matches.items() if name != match]:
        notes.add(f"Matched with the table of sites: {', '.join(loose[:3])}{' and others' * (len(loose) > 3)}.")
    positions = sites.drop(columns=[key, *table.columns], errors="ignore").set_axis(names).loc[matched]
    joined = pd.concat([table.assign(**{str(own): matched.to_numpy()}), positions.reset_index(drop=True)], axis=1)
    joined.attrs = table.attrs
    return joined, given | {"site": str(own)}
