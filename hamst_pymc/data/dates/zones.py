"""Instants and clock readings. A panel's times carry no zone: its record says whether they are in UTC or local."""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hamst_pymc.data.dates.parsing import Stamps
from hamst_pymc.data.notes import Notes
from hamst_pymc.data.readers.cells import as_text
from hamst_pymc.data.readers.names import plain_name
from hamst_pymc.data.readers.providers import ZONES
from hamst_pymc.data.reading import Reading

HOUR = pd.Timedelta("1h")
_ZONE_COLUMN = re.compile(r"tz(cd|code|name|id)?|.*timezone(code|name|id)?|(utc|gmt)offset")
_IN_UTC = re.compile(r"(?<![A-Za-z])(?i:utc|gmt)(?![A-Za-z+\-]|\s[+\-]\d)|[a-z](Utc|UTC|GMT)$")
_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([-+]?)(\d\d?(?:\.\d+)?):?(\d\d)?")
_FARTHEST_FROM_THE_SUN = 4.5  # hours between a zone and its sites' solar time


def _localised(local: pd.DatetimeIndex, zone: str, is_earlier: Any) -> pd.DatetimeIndex:
    zoned = local.tz_localize(zone, ambiguous=is_earlier, nonexistent="NaT")
    if zoned.hasnans:
        raise ValueError(f"The clocks of {zone} skip {local[zoned.isna()][0]}. Check timezone=.")
    return zoned


def _is_zone(name: str) -> bool:
    try:
        pd.Timestamp("2000-01-01").tz_localize(name)
    except (KeyError, ValueError, TypeError):
        return False
    return True


def _first_of_two(local: pd.Index, site_of_row: Any) -> NDArray[np.bool_]:
    """Of an hour that the clocks repeat, a site's first row is the earlier."""
    return ~pd.DataFrame({"time": local}).assign(site=site_of_row).duplicated().to_numpy()


def in_zone(stamps: Stamps, zone: str | None, site_of_row: Any = 0, known_until: Any = None) -> Stamps:
    """Return the stamps on the clocks of a named ``zone``, which any bare ones are taken to follow.

    Rows that begin with a repeated hour follow on from the instant ``known_until``.
    """
    if zone is None:
        return stamps
    if stamps.local.dtype.kind != "M":
        raise ValueError("timezone= needs times that are dates. Leave it out.")
    if not _is_zone(zone):
        raise ValueError(f"timezone={zone!r} is unknown. Name one such as 'Europe/Berlin'.")
    if stamps.offsets is not None:
        zoned = stamps.utc.tz_localize("UTC").tz_convert(zone)
    else:
        first = _first_of_two(stamps.local, site_of_row)
        zoned = _localised(stamps.local, zone, first)
        repeated = zoned != _localised(stamps.local, zone, ~first)
        if known_until is not None and first.all() and repeated[stamps.local.argmin()]:
            zoned = _localised(stamps.local, zone, zoned.tz_convert(None) > known_until)
    return Stamps(zoned.tz_localize(None), zoned.tz_localize(None) - zoned.tz_convert(None))


def _offsets_of(column: pd.Series, local: pd.Index, site_of_row: Any, longitudes: Any) -> pd.TimedeltaIndex:
    """Return the offsets that a column names: as EDT, as -04:00, or as America/New_York."""
    (of_row, labels), hours, first = pd.factorize(as_text(column)), np.zeros(len(local)), None
    for k, label in enumerate(labels):
        rows, hours_known = of_row == k, ZONES.get(label.upper())
        if hours_known and longitudes is not None:
            apart = np.abs((longitudes[rows] / 15 - hours_known + 12) % 24 - 12)
            hours_known = hours_known if apart.min() <= _FARTHEST_FROM_THE_SUN else None
        if hours_known is not None:
            hours[rows] = hours_known
        elif (match := _OFFSET.fullmatch(label)) and float(match[2]) <= 14:
            hours[rows] = float(f"{match[1]}1") * (float(match[2]) + int(match[3] or 0) / 60)
        elif "/" in label and _is_zone(label):
            first = _first_of_two(local, site_of_row) if first is None else first
            hours[rows] = (local[rows] - _localised(local[rows], label, first[rows]).tz_convert(None)) / HOUR
        else:
            raise ValueError(
                f"Column {column.name!r} names the zone {label!r}, which is unknown or ambiguous here. "
                "Name the zone of all the rows, as with timezone='Asia/Shanghai'."
            )
    return pd.to_timedelta(hours, "h")


def are_dates(local: pd.Index, reading: Reading) -> bool:
    """Say whether stamps name days or longer periods, which no zone shifts."""
    clocks = (local - local.normalize()).unique()
    return len(clocks) == 1 and clocks[0] in (0 * HOUR, 12 * HOUR) and (reading.clock != "utc" or not reading.offsets)


def as_the_source_says(
    stamps: Stamps, table: pd.DataFrame, reading: Reading, site_of_row: Any = 0, longitudes: Any = None
) -> Stamps:
    """Give bare stamps the zone that their format, their column's name or a column of zones states."""
    local = stamps.local
    if stamps.offsets is not None or local.dtype.kind != "M" or are_dates(local, reading):
        return stamps
    if table.attrs.get("utc") or any(_IN_UTC.search(str(name)) for name in reading.columns["time"]):
        return Stamps(local, local - local)
    for name in (name for name in table.columns if _ZONE_COLUMN.fullmatch(plain_name(name))):
        try:
            return Stamps(local, _offsets_of(table[name], local, site_of_row, longitudes))
        except ValueError:
            if reading.timezone is None:
                raise
    return stamps


def usual_clock(stamps: Stamps) -> str | None:
    """Choose UTC, but for daily or slower times whose date or regular step would suffer."""
    if stamps.offsets is None:
        return None
    local, utc = stamps.local, stamps.utc
    clocks = [(times - times.normalize()).nunique() for times in (local, utc)]
    return "local" if clocks[0] == 1 and (clocks[1] > 1 or (utc.normalize() != local.normalize()).any()) else "utc"


def on_clock(stamps: Stamps, reading: Reading, notes: Notes) -> pd.Index:
    """Return ``stamps``, which are in any ``timezone`` of the record, as the panel's times are kept."""
    if stamps.offsets is None:
        if reading.clock == "utc" and any(reading.offsets) and stamps.local.dtype.kind == "M":
            notes.add("These times have no zone, though the fitted ones had. They count as UTC; see timezone=.", True)
        return stamps.local
    if reading.clock == "utc":
        return stamps.utc
    hours = np.unique(stamps.offsets / HOUR)
    if reading.clock is None and hours.any() and not are_dates(stamps.local, reading):
        raise ValueError(
            "These times have a zone, and the fitted ones had none, so they cannot be lined up. "
            "Pass a DataFrame with the times on the fitted clock and no zone, or read both with timezone=."
        )
    foreign = reading.clock and np.abs(hours[:, None] - reading.offsets).min(axis=1).max() > 1
    if foreign and reading.timezone is None and not are_dates(stamps.local, reading):
        raise ValueError(
            f"These times are {hours[0]:+g} h from UTC, and the fit has the days of {reading.offsets[0]:+g} h. "
            "Say whose days are wanted, with timezone=."
        )
    return stamps.local
