"""Turning one column of cells into times."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hamst_pymc.data.readers.cells import as_numbers, as_text
from hamst_pymc.data.readers.names import words
from hamst_pymc.data.reading import Reading
from hamst_pymc.runtime.quiet import warn
from hamst_pymc.runtime.types import Array, Label

_NUMBER = r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?"
_DAY_AND_MONTH = re.compile(r"^(\d{1,2})[/.\- ](\d{1,2})[/.\- ](\d{4}|\d{2})(?!\d)(.*)$")
_NAMED_MONTH = re.compile(
    r"^(?:(\d{1,2})[/.\- ]?([^\W\d]{3,})\.?|([^\W\d]{3,})\.?(?:[/.\- ](\d{1,2}),?)?)"  # the day and month, either way
    r"[/.\- ]*(?<!\d)(\d\d)(?![\d:]|,? \d{4})(.*)$"  # a year of two digits, and the rest
)
_OFFSET = re.compile(r"(?<=\d)\s*(?:Z|UTC|GMT|(?:UTC|GMT)?([-+])(\d\d):?(\d\d)?)$")
CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:[AaPp]\.?[Mm]\.?)?\s*(?:Z|UTC|GMT|[-+]\d\d:?(?:\d\d)?)?"
# Digits in all, with the format of the date and the number of its digits; hours, minutes and seconds follow.
_PACKED = {6: ("%Y%m", 6), 7: ("%Y%j", 7), 8: ("%Y%m%d", 8), 10: ("%Y%m%d", 8), 12: ("%Y%m%d", 8), 14: ("%Y%m%d", 8)}
WEEK = r"^((?:1[89]|2[01])\d\d)(?:[-/_ ]?[Ee]?[Ww]|[-/_ ]|(?=\d\d$))([0-5]?\d)$"
_LAST_SHORT_YEAR = 2039  # in which data with two-digit years can end
SERIALS = (10_000, 60_000)  # a spreadsheet's days from 1927 to 2064


class Stamps(NamedTuple):
    """Times as they are written, and for those with a zone, their offsets from UTC."""

    local: pd.Index
    offsets: pd.TimedeltaIndex | None = None

    @property
    def utc(self) -> pd.Index:
        """The instants, if there are offsets."""
        return self.local if self.offsets is None else (self.local - self.offsets.to_numpy()).as_unit("ns")


def _first_week(years: Any, rule: str | None) -> pd.DatetimeIndex:
    """Both rules' first week holds the fourth of January."""
    fourth = pd.DatetimeIndex(
        (np.asarray(years, dtype="int64") - 1970).astype("datetime64[Y]") + np.timedelta64(3, "D")
    )
    return fourth - pd.to_timedelta((fourth.day_of_week + (rule == "cdc")) % 7, "D")


def weeks_in_year(year: int, rule: str) -> int:
    """Count a year's weeks by ISO's rule or by the CDC's."""
    first, following = _first_week([year, year + 1], rule)
    return (following - first).days // 7


def week_starts(years: Array, weeks: Array, rule: str | None) -> pd.DatetimeIndex:
    """Return the first day of each numbered week."""
    starts = _first_week(years, rule) + pd.to_timedelta(7 * (weeks - 1), "D")
    if (bad := (weeks < 1) | (starts >= _first_week(years + 1, rule))).any():
        name, other = ("The CDC's", "iso") if rule == "cdc" else ("ISO's", "cdc")
        suits = all(1 <= week <= weeks_in_year(year, other) for year, week in set(zip(years, weeks, strict=True)))
        remedy = f"read all the data with weeks={other!r}" if suits else "give each week's first day as a date"
        raise ValueError(f"{name} year {years[bad][0]} has no week {weeks[bad][0]}. Correct the row, or {remedy}.")
    return starts.as_unit("ns")


def full_years(years: pd.Series, past: bool = True) -> pd.Series:
    """Give two-digit ``years`` their century. Those of data form one run, which begins after their widest gap."""
    seen = np.unique(years[years < 100])
    if not past or not len(seen):
        return years.where(years >= 100, years + np.where(years < 69, 2000, 1900))
    last = seen[np.diff(seen, append=seen[0] + 100).argmax()]
    century = 2000 if 2000 + last <= _LAST_SHORT_YEAR else 1900
    if century + last > pd.Timestamp.today().year:
        warn(f"The year {last:02.0f} was read as {century + last:.0f}. For another century, write four digits.")
    return years.where(years >= 100, years + century - 100 * (years > last))


def _refuse_year_first(text: pd.Series, day: pd.Series, month: pd.Series, year: pd.Series) -> None:
    """Raise if dates such as 21-03-01 lie closer together with the year first."""
    parts = text.str.extract(_DAY_AND_MONTH).dropna().iloc[:, :3].astype(int)
    other = pd.to_datetime({"year": 2000 + parts[0], "month": parts[1], "day": parts[2]}, errors="coerce")
    if (
        other.notna().all()
        and np.ptp(other.to_numpy()) / np.timedelta64(1, "D") < np.ptp(365 * year + 30 * month + day) / 2
    ):
        mark = re.search(r"\D", example := text[parts.index[0]])[0]  # type: ignore[index]
        raise ValueError(
            f"Dates such as {example!r} could have the year first or last. "
            f"Pass date_format='%y{mark}%m{mark}%d' if it is first, or else dayfirst=True or dayfirst=False."
        )


def day_comes_first(column: pd.Series) -> bool | None:
    """Say whether dates such as 31/01/06 have the day first; None if there are none, or if it makes no difference."""
    if column.dtype.kind != "O":
        return None
    text = as_text(pd.Series(column.unique(), dtype=object))
    if (parts := text.str.extract(_DAY_AND_MONTH).dropna()).empty:
        return None
    first, second, year = (parts[k].astype(int) for k in range(3))
    dayfirst = bool((first > 12).any())
    if (year < 100).all():
        _refuse_year_first(text, *((first, second) if dayfirst else (second, first)), year)
    if dayfirst == (second > 12).any() and (first != second).any():
        raise ValueError(
            f"Dates such as {text[parts.index[first != second][0]]!r} could have the day or the month first. "
            "Pass dayfirst=True or dayfirst=False."
        )
    return dayfirst if (first != second).any() else None


def _year_first(text: pd.Series, rules: Reading) -> pd.Series:
    """Rewrite dates such as 31/01/06 and 31-Jan-06 with the whole year first."""
    named = text.str.extract(_NAMED_MONTH).dropna(subset=[4])
    if not named.empty:
        day = named[0].where(named[0].notna(), named[3].where(named[3].notna(), "1"))
        month = named[1].where(named[1].notna(), named[2])
        year = full_years(named[4].astype(int), rules.past)
        text = (day + " " + month + " " + year.astype(str) + named[5]).combine_first(text)
    parts = text.str.extract(_DAY_AND_MONTH).dropna()
    if parts.empty:
        return text
    first, second, year = (parts[k].astype(int) for k in range(3))
    dayfirst = day_comes_first(text) if rules.dayfirst is None else rules.dayfirst
    day, month = (first, second) if dayfirst else (second, first)
    if (month > 12).any():
        raise ValueError(
            f"The date {text[parts.index[month > 12][0]]!r} cannot have the {'day' if dayfirst else 'month'} first. "
            f"Pass dayfirst={not dayfirst}, or correct it."
        )
    year = full_years(year, rules.past)
    written = year.astype(str) + "-" + month.astype(str).str.zfill(2) + "-" + day.astype(str).str.zfill(2)
    return (written + parts[3]).combine_first(text)


def _packed(whole: NDArray[np.int64]) -> pd.DatetimeIndex | None:
    """Read whole numbers such as 200607, 2006212 and 2006073124 as dates, if all of them are."""
    digits = len(str(whole.max()))
    if digits not in _PACKED or whole.min() < 1700 * 10 ** (digits - 4) or whole.max() >= 2200 * 10 ** (digits - 4):
        return None
    pattern, length = _PACKED[digits]
    day, rest = np.divmod(whole, 10 ** (digits - length))
    clock = rest * 10 ** (14 - digits) if digits > 8 else 0 * rest
    hour, minute, second = clock // 10_000, clock // 100 % 100, clock % 100
    dates = pd.to_datetime(pd.Index(day).astype(str), format=pattern, errors="coerce")
    if dates.hasnans or (dates.strftime(pattern) != day.astype(str)).any() or hour.max() > 24 or minute.max() > 59:
        return None
    return (dates + pd.to_timedelta(3600 * hour + 60 * minute + second, unit="s")).as_unit("ns")


def is_dated(name: Label) -> bool:
    """Say whether a column's name makes its plain numbers dates."""
    return bool(words(name) & {"date", "datetime", "datum", "fecha", "epoch", "unix"})


def _numbers_as_times(numbers: NDArray[np.float64], name: Label) -> Stamps:
    if not np.isfinite(numbers).all():
        raise ValueError("A time is missing or infinite. Give every row a time, or delete the row.")
    whole = numbers.astype("int64") if np.all((numbers == np.round(numbers)) & (np.abs(numbers) < 1e18)) else None
    dated = is_dated(name)
    if whole is not None and len(whole):
        short = pd.to_datetime(pd.Index(whole).astype(str).str.zfill(6), format="%y%m%d", errors="coerce")
        packed, six_digits = _packed(whole), 100_000 <= whole.max() < 1_000_000
        if six_digits and not short.hasnans and (dated if packed is None else packed.year.min() > 2100):
            raise ValueError(
                f"Column {name!r} holds {whole[0]}, which could be a date in several ways. Say which, as with "
                "date_format='%y%m%d' or date_format='%Y%m'."
            )
        if packed is not None:
            return Stamps(packed)
    if dated and SERIALS[0] < numbers.min() and numbers.max() < SERIALS[1]:
        return Stamps((pd.Timestamp("1899-12-30") + pd.to_timedelta(np.round(numbers * 86400), "s")).as_unit("ns"))
    for unit, size in (("s", 1.0), ("ms", 1e3)) if dated else ():
        if numbers.min() > 1e8 * size and numbers.max() < 4e9 * size:
            instants = pd.DatetimeIndex(pd.to_datetime(numbers, unit=unit)).as_unit("ns")
            return Stamps(instants, instants - instants if (instants != instants.normalize()).any() else None)
    return Stamps(pd.Index(numbers if whole is None else whole))


def _offsets(text: pd.Series) -> pd.TimedeltaIndex:
    sign, hours, minutes = (part.fillna("0") for _, part in text.str.extract(_OFFSET).items())
    return pd.to_timedelta((np.where(sign == "-", -1, 1) * (60 * hours.astype(int) + minutes.astype(int))).array, "min")


def _by_format(text: pd.Series, rules: Reading) -> Stamps:
    try:
        dates = pd.to_datetime(text, format=rules.date_format, utc=True, errors="coerce").dt.tz_localize(None)
    except (ValueError, re.error) as error:
        raise ValueError(f"date_format={rules.date_format!r} is no format. Write one such as '%d.%m.%Y'.") from error
    if "%y" in str(rules.date_format) and dates.notna().all():
        years = full_years(dates.dt.year % 100, rules.past)
        dates = pd.Series([date.replace(year=year) for date, year in zip(dates, years, strict=True)])
    if not re.search(r"%[zZ]|(Z|UTC|GMT)$", str(rules.date_format)):
        return Stamps(pd.DatetimeIndex(dates))
    return Stamps(pd.DatetimeIndex(dates) + (offsets := _offsets(text)), offsets)


def _parse_text(text: pd.Series, rules: Reading) -> Stamps:
    """Parse distinct cells; what is not a time becomes NaT."""
    if rules.date_format is not None:
        stamps = _by_format(text, rules)
        if stamps.local.notna().any() or not text.str.match(r"\d{4}-\d\d-\d\d").all():  # ISO's needs no format
            return stamps
    if (clocks := text.str.fullmatch(CLOCK)).any():
        raise ValueError(
            f"Column {text.name!r} holds {text[clocks].iloc[0]!r}, a time of day without a date. "
            f"Name the column of dates too, as with time=['date', {text.name!r}]."
        )
    has_clock, offsets = text.str.contains(r"\d:\d\d|\dT\d"), None
    zoned = has_clock & text.map(lambda cell: bool(_OFFSET.search(cell))).astype(bool)
    if zoned.any():
        offsets = _offsets(text.where(zoned, ""))
        text = text.where(~zoned, text.str.replace(_OFFSET, "", regex=True))
    midnight = text.str.contains(r"[ T]24:00(?::00)?$")
    text = _year_first(text.str.replace(r"([ T])24:00(:00)?$", r"\g<1>00:00", regex=True), rules)
    text = text.str.replace(r"^(\d{4})[Mm](\d\d)$", r"\1-\2", regex=True).where(text.str.contains(r"\d{4}"), "")
    dates = pd.to_datetime(text, format="mixed", utc=True, errors="coerce").dt.tz_localize(None)
    if text.str.fullmatch(r"\d{4}[-/]\d{3}").all():
        dates = pd.to_datetime(text.str.replace("/", "-"), format="%Y-%j", errors="coerce")
    return Stamps(pd.DatetimeIndex(dates + pd.to_timedelta(midnight.astype(int), "D")), offsets)


def read_stamps(column: pd.Series, rules: Reading) -> Stamps:
    """Parse dates, or plain numbers such as years."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        dates = pd.DatetimeIndex(column)
        local = dates.tz_localize(None)
        offsets = None if dates.tz is None else local - dates.tz_convert(None)
    else:
        numeric = column.dtype.kind in "iuf" and rules.date_format is None
        of_row, distinct = pd.factorize(column if numeric else as_text(column), use_na_sentinel=False)
        text = pd.Series(distinct, name=column.name, dtype=None if numeric else object)
        weeks = as_text(text).str.extract(WEEK) if rules.weeks or not numeric else pd.DataFrame([None])
        if weeks.notna().all(axis=None) and (rules.weeks or text.str.contains("[Ww]").all()):
            years, numbers = weeks.astype(int).to_numpy().T
            return Stamps(week_starts(years, numbers, rules.weeks)[of_row])
        if numeric or (rules.date_format is None and text.str.fullmatch(_NUMBER).all()):
            local, offsets = _numbers_as_times(as_numbers(text if numeric else text.str.replace(",", ".")), column.name)
            return Stamps(local[of_row], None if offsets is None else offsets[of_row])
        local, offsets = _parse_text(text, rules)
        local, offsets = local[of_row], None if offsets is None else offsets[of_row]
    if (unreadable := local.isna() | (local.year < 1678) | (local.year > 2261)).any():
        raise ValueError(
            f"Column {column.name!r} holds {as_text(column)[unreadable].iloc[0]!r}, which is not a time. Write times "
            "as numbers, or as dates such as 2006-07-31 between the years 1678 and 2261, or give their date_format=."
        )
    return Stamps(local.as_unit("ns").rename(None), offsets)
