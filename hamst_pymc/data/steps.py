"""Putting the stamps of different sites on one step."""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hamst_pymc.data.notes import Notes
from hamst_pymc.data.stamps import Stamps

_DAY, _HOUR = pd.Timedelta("1D"), pd.Timedelta("1h")
_LADDER = ("1D", "12h", "6h", "3h", "2h", "1h", "30min", "20min", "15min", "10min", "5min", "1min", "10s", "1s")
_PERIODS = {"W": "W", "WEEK": "W", "M": "M", "MS": "M", "ME": "M", "MONTH": "M", "Q": "Q", "QS": "Q", "QE": "Q"}
_PERIODS |= dict.fromkeys(["Y", "YS", "YE", "A", "YEAR"], "Y")
_VISITS = (("YS", 300), ("QS", 75), ("MS", 24), ("W", 6))  # each step, and the days between visits that suggest it


def in_zone(stamps: Stamps, zone: str | None, site_of_row: NDArray[Any]) -> Stamps:
    """Return the stamps in a named ``zone``. Of an hour that its clocks repeat, a site's first row is the earlier."""
    if zone is not None:
        if stamps.local.dtype.kind != "M":
            raise ValueError("timezone= needs times that are dates. Leave it out.")
        try:
            pd.Timestamp("2000-01-01").tz_localize(zone)
        except (KeyError, ValueError, TypeError):
            raise ValueError(f"timezone={zone!r} is unknown. Name one such as 'Europe/Berlin'.") from None
        if stamps.offsets is None:
            first = ~pd.DataFrame({"site": site_of_row, "time": stamps.local}).duplicated().to_numpy()
            zoned = stamps.local.tz_localize(zone, ambiguous=first, nonexistent="NaT")
            if zoned.hasnans:
                raise ValueError(f"The clocks of {zone} skip {stamps.local[zoned.isna()][0]}. Check timezone=.")
        else:
            zoned = (stamps.local - stamps.offsets.to_numpy()).tz_localize("UTC").tz_convert(zone)
        stamps = Stamps(zoned.tz_localize(None), zoned.tz_localize(None) - zoned.tz_convert(None))
    return stamps


def _snapped(times: pd.DatetimeIndex, step: pd.Timedelta) -> pd.DatetimeIndex:
    """Round stamps that just miss the steps; give others the step that they fall in."""
    near = np.abs(times - times.round(step)).max() <= min(step / 10, 3 * _HOUR)
    return times.round(step) if near else times.floor(step)


def is_daily_or_slower(freq: Any) -> bool:
    """Whether ``freq`` groups whole days."""
    return isinstance(freq, str) and bool(re.fullmatch(rf"\d*(D|DAY|{'|'.join(_PERIODS)})", freq.upper()))


def on_step(times: pd.Index, freq: Any) -> pd.Index:
    """Move each of ``times`` to the start of its step ``freq``."""
    remedy = "Give one such as '1h', '1D', 'W', 'MS' or 'YS' for dates, or a number for times that are numbers."
    try:
        if times.dtype.kind != "M":
            if not float(freq) > 0:
                raise ValueError
            steps = np.floor(times.to_numpy() / float(freq) + 0.02) * float(freq)
            return pd.Index(steps.astype("int64") if np.all(steps % 1 == 0) else steps.round(10))
        count, unit = re.fullmatch(r"(\d*)\s*([A-Za-z]+)", freq).groups()  # type: ignore[union-attr]
        if unit.upper() in _PERIODS and unit not in ("m", "ms"):
            periods = times.to_period(_PERIODS[unit.upper()])
            return (periods - periods.asi8 % int(count or 1)).to_timestamp().as_unit("ns")
        step = pd.Timedelta(int(count or 1), {"d": "D", "day": "D", "H": "h", "T": "min"}.get(unit, unit))
        first = times.min().normalize()
        return (_snapped(times, step) if step < _DAY else first + (times - first).floor(step)).as_unit("ns")
    except (ValueError, TypeError, AttributeError, ZeroDivisionError):
        raise ValueError(f"freq={freq!r} is no step for these times. {remedy}") from None


def _own_gaps(times: pd.Index, site_of_row: NDArray[Any]) -> pd.Series:
    rows = pd.DataFrame({"site": site_of_row, "time": times}).drop_duplicates().sort_values(["site", "time"])
    return rows["time"].diff()[rows["site"].duplicated()]


def aligned(times: pd.Index, site_of_row: NDArray[Any], notes: Notes) -> pd.Index:
    """Return ``times`` without the differences between sites that are far below each site's own step."""
    distinct = times.unique().sort_values()
    if times.dtype.kind != "M" or len(distinct) < 2 or (own := _own_gaps(times, site_of_row)).empty:
        return times
    closest, step, clocks = (distinct[1:] - distinct[:-1]).min(), own.quantile(0.1), distinct - distinct.normalize()
    if closest >= _DAY - _HOUR and clocks.nunique() == 2 and np.ptp(clocks) in (_HOUR, _DAY - _HOUR):
        notes.add("The time of day shifts with a change of the clocks, so only the dates were kept.")
        return _snapped(times, _DAY)
    if closest < min(step / 1.9, _DAY):
        freq = next((freq for freq in _LADDER if pd.Timedelta(freq) <= 1.25 * step), _LADDER[-1])
        moved = _snapped(times, pd.Timedelta(freq)).as_unit("ns")
        if len(_own_gaps(moved, site_of_row)) < len(own):
            notes.add(
                "The sites' stamps differ, and make a needlessly short step. "
                f"Round them, with freq={freq!r} and aggregate='mean'.",
                True,
            )
            return times
        shift = np.abs(moved - times).max()
        notes.add(
            f"The sites' stamps differ, so they were rounded to {freq}, by up to {shift.total_seconds():g} s. "
            "Choose another step with freq=, or keep them with irregular=True.",
            shift > own.median() / 10,
        )
        times, distinct = moved, moved.unique().sort_values()
    usual = (distinct[1:] - distinct[:-1]).median()
    if len(distinct) > 1 and own.median() > 6.5 * usual >= 6.5 * _DAY:
        freq = next(freq for freq, days in _VISITS if own.median() >= days * _DAY)
        notes.add(
            "The sites were visited on different days, so most cells are empty. "
            f"Put the visits on one step, with freq={freq!r} and aggregate='mean'.",
            True,
        )
    return times
