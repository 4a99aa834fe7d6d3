"""Periods: putting stamps on a common step, and how much of each step a site's rows cover."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hamst_pymc.data.notes import Notes
from hamst_pymc.data.reading import Reading
from hamst_pymc.runtime.types import Array

DAY, _HOUR, _SECOND = pd.Timedelta("1D"), pd.Timedelta("1h"), pd.Timedelta("1s")
_LADDER = ("1D", "12h", "6h", "3h", "2h", "1h", "30min", "20min", "15min", "10min", "5min", "1min", "10s", "1s")
_PERIODS = {"W": "W", "WEEK": "W", "M": "M", "MS": "M", "ME": "M", "MONTH": "M", "Q": "Q", "QS": "Q", "QE": "Q"}
_PERIODS |= dict.fromkeys(["Y", "YS", "YE", "A", "YEAR"], "Y")
_VISITS = (("YS", 300), ("QS", 75), ("MS", 24), ("W", 6))  # each step, and the days between visits that suggest it
_REGULAR, _ALIKE = 0.6, 0.11  # a site has a step if this share of its gaps lie this close to their median
_FEWEST_GAPS = 3


def is_daily_or_slower(freq: Any) -> bool:
    """Whether ``freq`` groups whole days."""
    return isinstance(freq, str) and bool(re.fullmatch(rf"\d*\s*(D|DAY|{'|'.join(_PERIODS)})", freq.upper()))


def step_of(freq: Any, times: pd.Index) -> float | pd.Timedelta | tuple[int, str]:
    """Return ``freq`` as a number, as a fixed length, or as a count of some calendar period."""
    try:
        if times.dtype.kind != "M":
            if not float(freq) > 0:
                raise ValueError
            return float(freq)
        count, unit = re.fullmatch(r"([1-9]\d*)?\s*([A-Za-z]+)", freq).groups()  # type: ignore[union-attr]
        if unit.upper() in _PERIODS and unit not in ("m", "ms"):
            return int(count or 1), _PERIODS[unit.upper()]
        return pd.Timedelta(int(count or 1), {"d": "D", "day": "D", "H": "h", "T": "min"}.get(unit, unit))
    except (ValueError, TypeError, AttributeError):
        raise ValueError(
            f"freq={freq!r} is no step for these times. Give one such as '1h', '1D', 'W', 'MS' or 'YS' for dates, "
            "or a number for times that are numbers."
        ) from None


def just_miss(times: pd.Index, step: pd.Timedelta) -> bool:
    """Say whether stamps lie so near to the steps that they were meant for them."""
    return bool(np.abs(times - times.round(step)).max() <= min(step / 10, 3 * _HOUR))


def snapped(times: pd.Index, step: pd.Timedelta, rounded: bool | None) -> pd.Index:
    """Move stamps to the nearest step, or to the one that they fall in."""
    return (times.round(step) if rounded else times.floor(step)).as_unit("ns")


def on_step(times: pd.Index, reading: Reading, origin: Any = None) -> tuple[pd.Index, NDArray[np.float64]]:
    """Return the start of the step ``freq`` of each of ``times``, and its length, for dates in seconds."""
    step = step_of(reading.freq, times)
    if isinstance(step, tuple):
        periods = times.to_period(step[1])
        periods -= periods.asi8 % step[0]
        starts = periods.to_timestamp().as_unit("ns")
        return starts, (((periods + step[0]).to_timestamp() - starts) / _SECOND).to_numpy()
    if isinstance(step, float):
        steps = np.floor(times.to_numpy() / step + 0.02) * step
        return pd.Index(steps.astype("int64") if np.all(steps % 1 == 0) else steps.round(10)), np.full(len(times), step)
    first = times.min().normalize() if origin is None else origin
    starts = snapped(times, step, reading.rounded) if step < DAY else first + (times - first).floor(step)
    return starts.as_unit("ns"), np.full(len(times), step / _SECOND)


def _own_intervals(times: pd.Index, site_of_row: Array) -> pd.Series:
    """Return the gaps between each site's distinct times, labelled by the site."""
    rows = pd.DataFrame({"site": site_of_row, "time": times}).drop_duplicates().sort_values(["site", "time"])
    return rows.set_index("site")["time"].diff()[rows["site"].duplicated().to_numpy()]


def own_steps(times: pd.Index, site_of_row: Array, names: pd.Index) -> dict[str, float]:
    """Return the step of most sites under "", and that of any other under its name. Rows that keep none get 0."""
    intervals = _own_intervals(times, site_of_row)
    intervals = intervals / _SECOND if times.dtype.kind == "M" else intervals
    usual = intervals.groupby(level=0).median()
    alike = (np.abs(intervals / usual[intervals.index].to_numpy() - 1) <= _ALIKE).groupby(level=0)
    steps = usual.where(alike.mean() >= _REGULAR, 0.0)[alike.count() >= _FEWEST_GAPS]
    most = float(steps.quantile(0.5, interpolation="lower")) if len(steps) else 0.0
    return {"": most} | {str(names[site]): float(own) for site, own in steps.items() if abs(own - most) > _ALIKE * most}


def steps_at(steps: Mapping[str, float], names: pd.Index) -> NDArray[np.float64]:
    """Look up the `own_steps` of the sites with these ``names``."""
    return np.array([steps.get(str(name), steps[""]) for name in names])


def alignment(times: pd.Index, site_of_row: Array, notes: Notes) -> str | None:
    """Return the step that rids ``times`` of differences between sites that are far below each site's own step."""
    distinct, freq = times.unique().sort_values(), None
    if times.dtype.kind != "M" or len(distinct) < 2 or (own := _own_intervals(times, site_of_row)).empty:
        return None
    closest, step, clocks = (distinct[1:] - distinct[:-1]).min(), own.quantile(0.1), distinct - distinct.normalize()
    if closest >= DAY - _HOUR and clocks.nunique() == 2 and np.ptp(clocks) in (_HOUR, DAY - _HOUR):
        notes.add("The time of day shifts with a change of the clocks, so only the dates were kept.")
        return "1D"
    if closest < min(step / 1.9, DAY):
        freq = next((freq for freq in _LADDER if pd.Timedelta(freq) <= 1.25 * step), _LADDER[-1])
        moved = snapped(times, pd.Timedelta(freq), just_miss(times, pd.Timedelta(freq)))
        if len(_own_intervals(moved, site_of_row)) < len(own):
            notes.add(
                "The sites' stamps differ, and make a needlessly short step. "
                f"Round them, with freq={freq!r} and aggregate='mean'.",
                True,
            )
            return None
        shift = np.abs(moved - times).max()
        notes.add(
            f"The sites' stamps differ, so they were rounded to {freq}, by up to {shift.total_seconds():g} s. "
            "Choose another step with freq=, or keep them with irregular=True.",
            shift > own.median() / 10,
        )
        distinct = moved.unique().sort_values()
    usual = (distinct[1:] - distinct[:-1]).median()
    if len(distinct) > 1 and own.median() > 6.5 * usual >= 6.5 * DAY:
        visits = next(visits for visits, days in _VISITS if own.median() >= days * DAY)
        notes.add(
            "The sites were visited on different days, so most cells are empty. "
            f"Put the visits on one step, with freq={visits!r} and aggregate='mean'.",
            True,
        )
    return freq
