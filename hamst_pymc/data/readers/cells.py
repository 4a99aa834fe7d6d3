"""Turning columns of cells, as people type them, into numbers, coordinates and names."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hamst_pymc.data.readers.names import words
from hamst_pymc.data.reading import DECIMAL_COMMA
from hamst_pymc.runtime.types import Label

_MISSING = {"", "na", "n/a", "n.a.", "nan", "nat", "null", "none", "#n/a", "#na", "<na>", "missing", "nd", "n.d."}
_MISSING |= {"-", "--", "---", "–", "—", ".", "?"}
_SAMPLED = 500
_KEY_WORDS = {"id", "index", "key", "row", "rowid", "rownames", "record", "unnamed", "column"}
_KEY_WORDS |= {"objectid", "fid", "uuid"}
_N = r"(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)"
_DEGREES = re.compile(rf"^([NSEW])?\s*([-+]?{_N})\s*°?\s*(?:({_N})\s*['′]\s*)?(?:({_N})\s*[\"″]\s*)?([NSEW])?$")


def as_text(column: pd.Series) -> pd.Series:
    """Return stripped text, with "" for an empty cell."""
    return column.astype(object).where(column.notna(), "").astype(str).str.strip()


def is_blank(column: pd.Series) -> NDArray[np.bool_]:
    """Mark the cells that are empty or spell "not available"."""
    if column.dtype.kind in "iufbM":
        return column.isna().to_numpy()
    return as_text(column).str.lower().isin(_MISSING).to_numpy()


def decimal_mark(text: pd.Series, name: str, guess: str | None = None) -> str:
    """Return the decimal mark of some numbers. A ``guess`` from other cells decides only if they do not."""
    with_comma = text[text.str.contains(",", regex=False)]
    if with_comma.empty:
        return "."
    if not with_comma.str.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?").all():
        return ","
    if text.str.contains(".", regex=False).any() or (with_comma.str.count(",") > 1).any():
        return "."
    if guess == DECIMAL_COMMA:
        return ","
    raise ValueError(
        f"In column {name!r}, {with_comma.iloc[0]!r} could have a decimal comma or a thousands separator. "
        "Pass decimal=',' or decimal='.'."
    )


def as_numbers(column: pd.Series, decimal: str | None = None, na_values: tuple[Label, ...] = ()) -> NDArray[np.float64]:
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
        if (decimal if decimal in (".", ",") else decimal_mark(text, str(column.name), decimal)) == ",":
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
    numbers[numeric_codes(numbers, na_values)] = np.nan
    return numbers


def numeric_codes(numbers: NDArray[np.float64], codes: tuple[Label, ...]) -> NDArray[np.bool_]:
    """Mark the ``numbers`` that equal one of ``codes``, in double or in single precision."""
    values = pd.to_numeric(pd.Series(list(codes), dtype=object), errors="coerce").to_numpy(dtype=float)
    return np.isin(numbers, values) | np.isin(numbers, values.clip(-3e38, 3e38).astype(np.float32))


def sample(column: pd.Series) -> pd.Series:
    """Return the text of some cells that are not blank, from all along a column."""
    cells = column.iloc[:: max(1, len(column) // _SAMPLED) | 1]
    return as_text(cells)[~is_blank(cells)].astype(object)


def numeric_share(column: pd.Series, strict: bool = False) -> float:
    """Return the share of filled cells that are numbers or, unless ``strict``, a laboratory's marks on one."""
    if column.dtype.kind in "iufb":
        return float(column.notna().any())
    cells = sample(column) if column.dtype.kind != "M" else pd.Series([], dtype=object)
    number = r"[-+−]?(?:\d[\d\s.,'’]*|[.,]\d+)(?:[eE][-+]?\d+)?"
    pattern = (
        r"[-+]?\d*[.,]?\d+"
        if strict
        else rf"(?i:(?:nd)?\s*[<>≤≥=~]*\s*{number}\s*[a-z*%]{{0,2}}|bdl|t|tr|trace|<\s*[a-z]+)"
    )
    return float(cells.str.fullmatch(pattern).mean()) if len(cells) else 0.0


def is_row_key(column: pd.Series) -> bool:
    """Whether a column only tells the rows apart, as their numbers or a database's keys do."""
    if len(column) < 4 or column.dtype.kind == "M" or column.head(200).duplicated().any() or column.duplicated().any():
        return False
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    named = bool(words(column.name) & _KEY_WORDS)
    if not np.all(np.isfinite(numbers)) or np.any(numbers % 1):
        return named and numeric_share(column) < 0.5
    return named or np.ptp(numbers) == len(numbers) - 1 or (len(numbers) >= 12 and bool(np.all(np.diff(numbers) > 0)))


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
