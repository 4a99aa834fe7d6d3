"""Filling in what a user's options leave open in the record. Nothing here reads a panel, or overrules the record."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hamst_pymc.data.dates.columns import numbered_weeks, time_columns
from hamst_pymc.data.dates.parsing import Stamps, day_comes_first, weeks_in_year
from hamst_pymc.data.dates.periods import DAY, alignment, is_daily_or_slower, just_miss, own_steps, step_of
from hamst_pymc.data.dates.zones import HOUR, usual_clock
from hamst_pymc.data.notes import Notes, listed
from hamst_pymc.data.readers.cells import decimal_mark, is_row_key, numeric_share, sample
from hamst_pymc.data.readers.names import USUAL_NAMES, find_column, plain_name, words
from hamst_pymc.data.readers.providers import provider_of
from hamst_pymc.data.readers.sites import Places, position_columns
from hamst_pymc.data.reading import DECIMAL_COMMA, Reading
from hamst_pymc.runtime.types import Label

_MEASUREMENT_WORDS = {"concentration", "measurement", "mean", "result"}  # these only order the candidates
_SAMPLED_ROWS = 2000


def with_degrees(table: pd.DataFrame, reading: Reading, notes: Notes) -> Reading:
    """Take x and y for longitude and latitude where their provider means them so, and elsewhere ask if they might."""
    found = position_columns(table.columns, reading.columns)
    if found is None or found[2] or reading.columns["x"] is not None or table.attrs.get("crs"):
        return reading
    coords = np.array([pd.to_numeric(table[name].head(_SAMPLED_ROWS), errors="coerce") for name in found[:2]], float).T
    coords, named = coords[np.isfinite(coords).all(axis=1)], f"{found[0]!r} and {found[1]!r}"
    if not len(coords) or (np.abs(coords).max(axis=0) > (360, 90)).any():
        return reading
    if (provider := provider_of(table)).degrees:
        notes.add(f"{named} are longitude and latitude, as in the files of {provider.name}.")
        return replace(reading, columns={**reading.columns, "lon": found[0], "lat": found[1]})
    # A local frame starts near its sites.
    if plain_name(found[0]) == "x" and np.hypot(*np.abs(coords).min(axis=0)) > max(np.ptp(coords, axis=0).max(), 10):
        notes.add(
            f"Are {named} degrees? They were read as planar. "
            f"Pass lon={found[0]!r}, lat={found[1]!r} if they are, and x={found[0]!r}, y={found[1]!r} if not.",
            True,
        )
    return reading


def _value_column(table: pd.DataFrame, places: Places, notes: Notes) -> Any:
    """Return the column to model, among those that play no other role."""
    named = [name for name in table.columns if plain_name(name) in USUAL_NAMES["value"]]
    keys = [name for name in table.columns if plain_name(name) != "value" and is_row_key(table[name])]
    if (name := find_column([name for name in named if name not in keys], "value")) is not None:
        return name
    others = [name for name in table.columns if name not in keys]
    candidates = [name for name in others if numeric_share(table[name]) >= 0.5] or others
    if len(candidates) == 1:
        for key in keys:
            notes.add(f"Column {key!r} only numbers the rows.")
        return candidates[0]
    if not len(table.columns):
        raise ValueError("No column is left to hold the measurements. Add one, or check the other columns' roles.")
    varies = table[candidates].astype(str).groupby(places.of_row).nunique().max() > 1
    candidates.sort(key=lambda name: (not varies[name], not words(name) & _MEASUREMENT_WORDS))
    remedy = f"The candidates are {listed(candidates)}" if candidates else f"Left are only the row keys {listed(keys)}"
    raise ValueError(f"Say which column to model, as with value={(candidates or keys)[0]!r}. {remedy}.")


def _weeks(table: pd.DataFrame, when: list[Label], notes: Notes) -> str | None:
    """Say how any numbered weeks are counted. The two rules give a 53rd week to different years."""
    if (numbered := numbered_weeks(table, when)) is None:
        return None
    rule, seen = provider_of(table).weeks, set(zip(*numbered, strict=True))
    for year in {year for year, _ in seen if rule is None and weeks_in_year(year, "iso") != weeks_in_year(year, "cdc")}:
        if (year, 53) in seen or {(year, 52), (year + 1, 1)} <= seen:
            rule = "cdc" if weeks_in_year(year, "cdc") == 52 + ((year, 53) in seen) else "iso"
    start = "the CDC's, from Sunday" if rule == "cdc" else "ISO's, from Monday"
    notes.add(f"The weeks are {start}; weeks= chooses.")
    return rule or "iso"


def with_time_columns(table: pd.DataFrame, reading: Reading, site_of_row: Any, notes: Notes) -> Reading:
    """Find the columns of times, which may be none, and how their dates are written."""
    local = is_daily_or_slower(reading.freq) and reading.timezone is None
    when = time_columns(table, reading.columns["time"], site_of_row, local)
    reading = replace(reading, columns={**reading.columns, "time": when})
    if not when or reading.date_format is not None:
        return reading
    dayfirst = day_comes_first(table[when[0]]) if reading.dayfirst is None else reading.dayfirst
    return replace(reading, dayfirst=dayfirst, weeks=reading.weeks or _weeks(table, when, notes))


def with_columns(table: pd.DataFrame, places: Places, reading: Reading, notes: Notes) -> Reading:
    """Give the columns their roles, and find how their numbers are written."""
    given = reading.columns
    taken = [*places.columns, *([given["value"]] if given["value"] in table.columns else [])]
    reading = with_time_columns(table.drop(columns=[] if given["time"] else taken), reading, places.of_row, notes)
    if not (when := reading.columns["time"]):
        raise ValueError(f"Found no time among the columns {listed(table.columns, 200)}. Name it with time=.")
    rest = table.drop(columns=places.columns + when)
    value = _value_column(rest, places, notes) if given["value"] is None else find_column(rest, "value", given["value"])
    axes = zip(("lon", "lat") if places.geographic else "xy", places.columns, strict=False)
    columns = dict.fromkeys(given) | {"site": places.columns[2:], "time": when, "value": value} | dict(axes)
    return replace(reading, columns=columns, decimal=reading.decimal or _decimal(rest[value]))


def _decimal(column: pd.Series) -> str | None:
    """Return what the values' commas are, if they have any and settle it."""
    cells = sample(column) if column.dtype.kind == "O" else pd.Series([], dtype=object)
    cells = cells[cells.str.fullmatch(r"[-+]?[\d.,]+")]
    try:
        return DECIMAL_COMMA if decimal_mark(cells, "") == "," else None
    except ValueError:
        return None


def _ends_periods(table: pd.DataFrame, when: list[Label]) -> bool:
    if provider_of(table).period_ending or any(words(name) & {"ending", "hourending"} for name in when):
        return True
    hours = pd.to_numeric(table[when[-1]], errors="coerce") if len(when) > 1 and "hour" in words(when[-1]) else None
    return hours is not None and hours.min() == 1 and hours.max() == 24


def with_steps(table: pd.DataFrame, stamps: Stamps, places: Places, reading: Reading, notes: Notes) -> Reading:
    """Choose the panel's clock, and find the steps that the rows keep."""
    if stamps.offsets is not None:
        clock = "local" if is_daily_or_slower(reading.freq) else usual_clock(stamps)
        reading = replace(reading, clock=clock, offsets=tuple(np.unique(stamps.offsets / HOUR).tolist()))
        notes.add("Times are local." if clock == "local" else "Times are in UTC.")
    times = stamps.utc if reading.clock == "utc" else stamps.local
    if reading.freq is None:
        freq = None if reading.irregular else alignment(times, places.of_row, notes)
        return replace(reading, aligned_to=freq, rounded=just_miss(times, pd.Timedelta(freq)) if freq else None)
    notes.add(f"Times were put on the step {reading.freq}.")
    step, steps = step_of(reading.freq, times), own_steps(times, places.of_row, places.names)
    ending = reading.period_ending
    if ending is None:
        within_days = times.dtype.kind == "M" and 0 < steps[""] < DAY.total_seconds()
        ending = within_days and _ends_periods(table, reading.columns["time"])
    if ending:
        notes.add("Each stamp is the end of its period; period_ending=False says that it is not.")
    rounded = isinstance(step, pd.Timedelta) and step < DAY and just_miss(times, step)
    return replace(reading, own_steps=steps, period_ending=bool(ending), rounded=rounded)
