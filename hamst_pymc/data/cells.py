"""Turning columns of cells, as people type them, into numbers, coordinates, names and times."""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_MISSING = {"", "na", "n/a", "n.a.", "nan", "nat", "null", "none", "#n/a", "#na", "<na>", "missing", "nd", "n.d."}
_MISSING |= {"-", "--", "---", "–", "—", ".", "?"}
_SENTINELS = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -32768.0, 9999.0, 99999.0)
_FILL_VALUE = 1e20  # NetCDF's fill values start here
_N = r"(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)"
_DEGREES = re.compile(rf"^([NSEW])?\s*([-+]?{_N})\s*°?\s*(?:({_N})\s*['′]\s*)?(?:({_N})\s*[\"″]\s*)?([NSEW])?$")
_DAY_AND_MONTH = re.compile(r"^(\d{1,2})[/.\- ](\d{1,2})[/.\- ](\d{4}|\d{2})(?!\d)(.*)$")


def as_text(column: pd.Series) -> pd.Series:
    """Return stripped text, with "" for an empty cell."""
    return column.astype(object).where(column.notna(), "").astype(str).str.strip()


def is_blank(column: pd.Series) -> NDArray[np.bool_]:
    """Mark the cells that are empty or spell "not available"."""
    if column.dtype.kind in "iufbM":
        return column.isna().to_numpy()
    return as_text(column).str.lower().isin(_MISSING).to_numpy()


def _decimal_mark(text: pd.Series, name: str) -> str:
    with_comma = text[text.str.contains(",", regex=False)]
    if with_comma.empty:
        return "."
    if not with_comma.str.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?").all():
        return ","
    if text.str.contains(".", regex=False).any() or (with_comma.str.count(",") > 1).any():
        return "."
    raise ValueError(
        f"In column {name!r}, {with_comma.iloc[0]!r} could have a decimal comma or a thousands separator. "
        "Pass decimal=',' or decimal='.'."
    )


def as_numbers(column: pd.Series, decimal: str | None = None, na_values: tuple[Any, ...] = ()) -> NDArray[np.float64]:
    """Parse numbers, with NaN for blanks and for ``na_values``."""
    if column.dtype.kind in "iufb":
        numbers = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        raw = as_text(column)
        blank = is_blank(column) | raw.isin([str(value) for value in na_values]).to_numpy()
        text = (
            raw.where(~blank, "")
            .str.replace("−", "-")
            .str.replace("(?:\\s|[\u00a0\u202f'’])(\\d{3})", r"\1", regex=True)
        )
        if (decimal or _decimal_mark(text, str(column.name))) == ",":
            grouped = text.str.contains(",", regex=False) | (decimal == ",") & text.str.fullmatch(
                r"[-+]?[1-9]\d{0,2}(\.\d{3})+"
            )
            text = text.where(~grouped, text.str.replace(".", "", regex=False)).str.replace(",", ".")
        else:
            text = text.str.replace(",", "")
        unreadable = pd.to_numeric(text, errors="coerce").isna().to_numpy() & ~blank
        if unreadable.any():
            cell = raw[unreadable].iloc[0]
            raise ValueError(
                f"Column {column.name!r} holds {cell!r}, which is not a number. "
                f"Correct it, or pass na_values=[{cell!r}] if it marks a missing value."
            )
        # NumPy rounds decimal text correctly; pandas' fast parser can be one bit off.
        numbers = np.array(text.where(~blank, "nan").tolist(), dtype=float)
    codes = pd.to_numeric(pd.Series(list(na_values), dtype=object), errors="coerce").to_numpy(dtype=float)
    numbers[np.isin(numbers, codes) | np.isin(numbers, codes.astype(np.float32))] = np.nan
    return numbers


def sentinels(numbers: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Mark the usual codes for "missing" that lie far outside the other values."""
    suspect = np.isin(numbers.clip(-_FILL_VALUE, _FILL_VALUE).astype(np.float32), np.array(_SENTINELS, np.float32))
    suspect |= np.isfinite(numbers) & (np.abs(numbers) >= _FILL_VALUE)
    others = numbers[np.isfinite(numbers) & ~suspect]
    if not len(others):
        return np.zeros_like(suspect)
    margin = 0.25 * np.ptp(others)
    return suspect & ((numbers < others.min() - margin) | (numbers > others.max() + margin))


def refuse_sentinels(numbers: NDArray[np.float64], name: str) -> None:
    """Raise if ``numbers`` hold what looks like a code for "missing"."""
    if (found := sentinels(numbers)).any():
        code = numbers[found][0]
        raise ValueError(
            f"{name!r} holds {code:g} ({found.sum()} times), far from its other values: it looks like a code "
            f"for missing. Pass na_values=[{code:g}] if so, or na_values=[] to keep it."
        )


def as_degrees(column: pd.Series, hemispheres: str) -> NDArray[np.float64]:
    """Parse angles such as ``-156.8``, ``156.8W`` or ``71°18'N``; ``hemispheres`` is "NS" or "EW"."""
    if column.dtype.kind in "iuf":
        return as_numbers(column)

    def parse(cell: str) -> float:
        if re.fullmatch(r"[-+]?\d+([.,]\d*)?[eE][-+]?\d+", cell):
            return float(cell.replace(",", "."))
        match = _DEGREES.match(cell.upper().replace("−", "-").replace("º", "°"))
        letter = (match[1] or match[5] or hemispheres[0]) if match else "?"
        if not match or letter not in hemispheres:
            raise ValueError(
                f"Column {column.name!r} holds {cell!r}, which is not an angle such as 71.3 or "
                f"71.3{hemispheres[0]}. Correct it, or check that lon= and lat= are not swapped."
            )
        degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.group(2, 3, 4))
        sign = -1 if letter == hemispheres[1] or match[2].startswith("-") else 1
        return sign * (abs(degrees) + minutes / 60 + seconds / 3600)

    text = as_text(column).where(~is_blank(column), "")
    return text.map({cell: parse(cell) if cell else np.nan for cell in text.unique()}).to_numpy(dtype=float)


def as_names(column: pd.Series) -> pd.Index:
    """Parse site names. Codes become integers only if that loses nothing, so 007 stays text."""
    if column.dtype.kind == "f" and (column == column.round()).all():
        column = column.astype("int64")
    text = as_text(column)
    if text.str.fullmatch(r"0|-?[1-9]\d{0,17}").all():
        return pd.Index(text.astype("int64").to_numpy())
    return pd.Index(text.to_numpy(dtype=object), dtype=object)


def _reorder_dates(text: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Rewrite dates such as 31/01/2006 with the year first."""
    parts = text.str.extract(_DAY_AND_MONTH).dropna()
    if parts.empty:
        return text
    first, second = parts[0].astype(int), parts[1].astype(int)
    if dayfirst is None:
        if (first > 12).any() == (second > 12).any() and (first != second).any():
            example = text[parts.index[first != second][0]]
            raise ValueError(
                f"Dates such as {example!r} could have the day or the month first. "
                "Pass dayfirst=True or dayfirst=False."
            )
        dayfirst = bool((first > 12).any())
    year = parts[2].astype(int)
    year = year.where(year >= 100, year + np.where(year < 69, 2000, 1900))
    day, month = (parts[0], parts[1]) if dayfirst else (parts[1], parts[0])
    return (year.astype(str) + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + parts[3]).combine_first(text)


def _numbers_as_times(numbers: NDArray[np.float64]) -> pd.Index:
    if not np.isfinite(numbers).all():
        raise ValueError("A time is missing or infinite. Give every row a time, or delete the row.")
    if np.any(numbers != np.round(numbers)):
        return pd.Index(numbers)
    whole = pd.Index(numbers.astype("int64"))
    for pattern, scale in (("%Y%m%d", 10_000), ("%Y%m", 100)):
        if whole.min() >= 1700 * scale and whole.max() < 2200 * scale:
            dates = pd.to_datetime(whole.astype(str), format=pattern, errors="coerce")
            if not dates.hasnans:
                return dates.as_unit("ns")
    return whole


def as_times(column: pd.Series, dayfirst: bool | None = None) -> pd.Index:
    """Parse dates, or plain numbers such as years. Times with a zone are converted to UTC."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind in "iuf":
        return _numbers_as_times(as_numbers(column))
    if column.dtype.kind == "M":
        dates = pd.DatetimeIndex(pd.to_datetime(column, utc=True))
    else:
        codes, distinct = pd.factorize(as_text(column))
        text = pd.Series(distinct, name=column.name)
        if text.str.fullmatch(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?").all():
            return _numbers_as_times(as_numbers(text.str.replace(",", ".")))[codes]
        spelled = _reorder_dates(text, dayfirst).str.replace(r"^(\d{4})[Mm](\d\d)$", r"\1-\2", regex=True)
        dates = pd.DatetimeIndex(pd.to_datetime(spelled, format="mixed", utc=True, errors="coerce"))[codes]
    if (unreadable := dates.isna() | (dates.year < 1678) | (dates.year > 2261)).any():
        raise ValueError(
            f"Column {column.name!r} holds {as_text(column)[unreadable].iloc[0]!r}, which is not a time. "
            "Write times as numbers, or as dates such as 2006-07-31 between the years 1678 and 2261."
        )
    return dates.tz_localize(None).as_unit("ns").rename(None)
