"""Opening text and Excel files as tables of cells, and finding columns by their usual names."""

import codecs
import csv
import io
import re
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from hamst_pymc.data.cells import as_text

USUAL_NAMES = {
    "site": ("site", "siteid", "station", "stationid", "sitecode", "stationcode", "sitename", "stationname",
             "location", "locationid", "sensor", "sensorid", "id", "name", "code", "place"),
    "time": ("time", "datetime", "timestamp", "date", "yearmonth", "period", "year", "month", "day", "t"),
    "value": ("value", "values", "measurement", "observation", "obs", "reading", "val"),
    "lon": ("lon", "longitude", "long", "lng"),
    "lat": ("lat", "latitude"),
    "x": ("x", "easting", "utmx", "xcoord", "east"),
    "y": ("y", "northing", "utmy", "ycoord", "north"),
}  # fmt: skip
_LINES_INSPECTED = 200


def plain_name(name: Any) -> str:
    """Drop letter case, punctuation and a unit in brackets."""
    return re.sub(r"[\W_]", "", re.sub(r"[(\[].*[)\]]", "", str(name)).casefold())


def find_column(names: Any, role: str, given: Any = None) -> Any:
    """Return the one of ``names`` that was ``given``, or else that usually plays ``role``, or None."""
    names = list(names)
    if given is not None and given in names:
        return given
    for wanted in USUAL_NAMES[role] if given is None else [plain_name(given)]:
        matches = [name for name in names if plain_name(name) == wanted]
        if len(matches) > 1:
            raise ValueError(f"Both {matches[0]!r} and {matches[1]!r} could be the {role}. Choose with {role}=.")
        if matches:
            return matches[0]
    if given is not None:
        raise ValueError(f"There is no column {given!r} for {role}. Choose from {', '.join(map(str, names[:20]))}.")
    return None


def _decode(raw: bytes, encoding: str | None) -> str:
    if encoding:
        return raw.decode(encoding).removeprefix("\ufeff")
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if raw[:200].count(0) > len(raw[:200]) / 4:
        return raw.decode("utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        if not raw.decode("utf-8", "ignore").isascii():
            raise ValueError("it is not all UTF-8; name its code page with encoding=") from None
        return raw.decode("cp1252")


def _split_text(text: str) -> list[list[str]]:
    """Split on the separator that gives the most lines the same number of fields."""

    def rows(source: str, separator: str) -> list[list[str]]:
        lines = io.StringIO(source.replace("\r\n", "\n").replace("\r", "\n"))
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t"))

    head = "\n".join(text.splitlines()[:_LINES_INSPECTED])

    def agreement(separator: str) -> int:
        widths = Counter(len(row) for row in rows(head, separator) if len(row) > 1)
        return max(widths.values(), default=0)

    separator = max("\t;|,", key=agreement)
    return rows(text.rstrip("\x1a"), separator if agreement(separator) else " ")


def _read_cells(path: Path, encoding: str | None) -> pd.DataFrame:
    try:
        if path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods"):
            return pd.read_excel(path, header=None, dtype=object, keep_default_na=False)
        rows = _split_text(_decode(path.read_bytes(), encoding))
        width = max(map(len, rows), default=0)
        return pd.DataFrame([row + [""] * (width - len(row)) for row in rows], dtype=object)
    except (ValueError, ImportError, LookupError, csv.Error, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} cannot be read as a table ({error}). Save it as CSV, .xlsx or NetCDF.") from error


def _header_row(filled: pd.DataFrame, cells: pd.DataFrame) -> int:
    """Skip titles: take the first row that names two usual columns, or else the first nearly full row."""
    usual = {name for names in USUAL_NAMES.values() for name in names}
    counts = filled.head(_LINES_INSPECTED).sum(axis=1).to_numpy()
    first_full = int((counts >= max(counts.max() - 1, min(counts.max(), 2))).argmax())
    for row in range(min(first_full + 5, len(counts))):
        if sum(plain_name(cell) in usual for cell in cells.iloc[row]) >= 2 and counts[row] >= counts.max() / 2:
            return row
    return first_full


def read_table(source: Any, encoding: str | None = None) -> pd.DataFrame:
    """Return a DataFrame or a file's table, without titles, empty rows or repeats of the header."""
    if isinstance(source, pd.DataFrame):
        labelled = any(source.index.names) or source.index.dtype.kind not in "iu"
        repeated = set(source.index.names) & set(source.columns)
        table = source.reset_index(drop=not labelled or bool(repeated)).dropna(how="all")
    else:
        cells = _read_cells(Path(source), encoding).apply(as_text)
        if len(cells.columns):
            cells = cells[(cells != "").any(axis=1) & ~cells.iloc[:, 0].str.match(r"#(\s|#|$)")]
        if len(cells) < 2:
            raise ValueError(f"{source} has no rows of data. It needs a header and at least one row.")
        row = _header_row(cells != "", cells)
        header, body = cells.iloc[row], cells.iloc[row + 1 :]
        body = body[(body != header).any(axis=1)]
        unnamed = (header == "") & (body != "").any()
        if unnamed.iloc[1:].any() and unnamed.iloc[-1]:
            line = body.index[body.iloc[:, -1] != ""][0] + 1
            raise ValueError(f"Row {line} of {source} has more fields than the header. Quote text that holds commas.")
        kept = (header != "") | unnamed
        table = body.loc[:, kept].set_axis([name or f"column {i + 1}" for i, name in header[kept].items()], axis=1)
    table = table.rename(columns=lambda name: name.strip() if isinstance(name, str) else name)
    if table.columns.has_duplicates:
        raise ValueError(f"Two columns are named {table.columns[table.columns.duplicated()][0]!r}. Rename one.")
    if table.empty:
        raise ValueError("The table has no rows of data. It needs at least one.")
    return table.reset_index(drop=True)
