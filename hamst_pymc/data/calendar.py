"""The calendar of a panel: its step, where each time lies on it, and what comes next."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hamst_pymc.runtime.types import Array

_DAY = 86400.0
_YEAR_DAYS = 365.2425
_TOLERANCE = 0.02  # of a step: times such as 1990.083 are rounded
_MOST_ROWS_PER_TIME = 20  # a finer grid than this is a coincidence of rounding, not a calendar


@dataclass(frozen=True)
class Calendar:
    """Times counted in steps from ``origin``.

    ``unit`` is "number", "second" or "month", and ``step`` is in that unit. Monthly times fall on
    ``day`` of the month, or on its last day if that is earlier.
    """

    origin: Any
    unit: str
    step: float
    regular: bool
    day: int = 1

    def positions(self, times: pd.Index) -> NDArray[np.float64]:
        """Count the steps from the origin to each of ``times``."""
        if self.unit == "number":
            steps = (times.to_numpy(dtype=float) - float(self.origin)) / self.step
        elif self.unit == "month":
            steps = (_month_numbers(times) - 12 * self.origin.year - self.origin.month) / self.step
        else:
            steps = ((times - self.origin) / pd.Timedelta(seconds=1)).to_numpy(dtype=float) / self.step
        on_grid = self.regular & (np.abs(steps - np.round(steps)) <= _TOLERANCE)
        return np.where(on_grid, np.round(steps), steps)

    def times(self, positions: Array) -> pd.Index:
        """Return the times at ``positions``."""
        if self.unit == "second":
            offsets = pd.to_timedelta(np.round(positions * self.step * 1e6).astype("int64"), unit="us")
            return pd.DatetimeIndex(self.origin + offsets).as_unit("ns")
        if self.unit == "month":
            months = [pd.DateOffset(months=round(position * self.step), day=self.day) for position in positions]
            return pd.DatetimeIndex([self.origin + month for month in months]).as_unit("ns")
        numbers = self.origin + np.asarray(positions) * self.step
        whole = isinstance(self.origin, int | np.integer) and np.all(numbers == np.round(numbers))
        return pd.Index(numbers.astype("int64") if whole else np.round(numbers, 10))

    def steps_in(self, period: str) -> float:
        """Return the length of a "year", "week" or "day" in steps."""
        days = {"year": _YEAR_DAYS, "week": 7.0, "day": 1.0}.get(period)
        if days is None or self.unit == "number":
            raise ValueError(
                f"season={period!r} needs times that are dates and one of 'year', 'week' or 'day'. "
                "Otherwise give the period as a number of time steps, such as season=12."
            )
        return days * (12 / _YEAR_DAYS if self.unit == "month" else _DAY) / self.step

    def time_unit(self) -> tuple[str, float]:
        """Return the largest unit of which the step is a whole number, and that number."""
        units = {"number": [("time unit", 1.0)], "month": [("year", 12.0), ("month", 1.0)]}.get(
            self.unit, [("day", _DAY), ("hour", 3600.0), ("minute", 60.0), ("second", 1.0)]
        )
        name, size = next((unit for unit in units if self.step % unit[1] == 0), units[-1])
        return name, self.step / size

    def describe(self) -> str:
        """Say what the step is."""
        name, count = self.time_unit()
        step = f"{count:g}" if self.unit == "number" else f"{count:g} {name}{'s' * (count != 1)}"
        return f"step {step}" if self.regular else f"irregular, usual step {step}"


def _month_numbers(times: pd.Index) -> NDArray[np.float64]:
    return (12 * times.year + times.month).to_numpy(dtype=float)


def _is_monthly(times: pd.DatetimeIndex) -> bool:
    """Recognise one stamp a month, at its start, middle or end, but not a step of exactly 28 or 30 days."""
    if np.any(np.diff(_month_numbers(times)) == 0):
        return False
    if times.day.nunique() == 1 or times.is_month_end.all():
        return True
    return bool(np.ptp(times.day.to_numpy()) <= 3 and len(np.unique(np.diff(times.to_numpy()))) > 1)


def infer_calendar(times: pd.Index, irregular: bool | None = None) -> Calendar:
    """Find the calendar of sorted, distinct ``times``; ``irregular`` overrules the guess.

    Times are regular if all gaps are whole multiples of the smallest one.
    """
    unit, day, origin = "number", 1, times[0]
    if isinstance(times, pd.DatetimeIndex):
        unit = "month" if _is_monthly(times) else "second"
        day = 31 if times.is_month_end.all() else int(np.median(times.day))
    else:
        origin = origin.item()
    offsets = Calendar(origin, unit, 1.0, False).positions(times)
    if len(times) < 2:
        return Calendar(origin, unit, 1.0, True, day)
    intervals = np.diff(offsets)
    multiples = np.round(intervals / np.median(intervals[intervals < 1.5 * intervals.min()])).clip(1)
    step = offsets[-1] / multiples.sum()
    on_grid = np.abs(offsets[1:] / step - np.cumsum(multiples)).max() <= _TOLERANCE
    if irregular is False and not on_grid:
        raise ValueError("The times are not on a regular grid. Round them to one, or pass irregular=True.")
    if irregular is None:
        irregular = not on_grid or multiples.sum() > _MOST_ROWS_PER_TIME * len(times)
    return Calendar(origin, unit, float(np.median(intervals) if irregular else step), not irregular, day)
