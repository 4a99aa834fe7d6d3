"""From text or a sheet's cells to a table: encodings, separators, titles, comments and rows of units."""

import codecs
import csv
import io
import re
from collections import Counter

import pandas as pd

from hamst_pymc.data.cells import as_text, numeric_share
from hamst_pymc.data.names import USUAL_NAMES, plain_name
from hamst_pymc.data.notes import Notes

_LINES_INSPECTED = 200
_USUAL = {name for names in USUAL_NAMES.values() for name in names} | {"yy", "yyyy", "stn", "yyyymmdd"}
_COMMENTS = re.compile(r"(?:[ \t]*(?:#.*)?\n)*")
_NUMERAL = re.compile(r"[-+]?[.,]?\d")
_OTHER_FILES = {
    b"%PDF": "a PDF",
    b"GRIB": "GRIB",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"SQLite": "a database",
}
_OTHER_FILES |= {b"7z\xbc": "a 7z archive", b"Rar!": "a RAR archive", b"\x28\xb5\x2f\xfd": "a Zstandard archive"}


def _decode(raw: bytes, encoding: str | None, notes: Notes) -> str:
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
        if not raw.decode("utf-8", "ignore").isascii() or re.search(rb"[\x81\x8d\x8f\x90\x9d]", raw):
            raise ValueError("it is not all UTF-8; name its code page with encoding=") from None
    # Western words have few such letters in a row; those of other alphabets have nothing else.
    garbled = re.search(rb"[\x80-\xff]{3}", raw) is not None
    notes.add("The text is not UTF-8, and Windows-1252 is a guess. If names look garbled, pass encoding=.", garbled)
    return raw.decode("cp1252")


def _rows(text: str, separator: str) -> list[list[str]]:
    lines = io.StringIO(re.sub(r" +\n", "\n", text) if separator == " " else text)
    return list(csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t"))


def _split_text(text: str, notes: Notes) -> list[list[str]]:
    """Split on the separator that gives the most lines the same number of fields."""
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    end = _COMMENTS.match(text).end()  # type: ignore[union-attr]
    comments, head = text[:end].splitlines(), "\n".join(text[end : end + 1_000_000].split("\n")[:_LINES_INSPECTED])

    def agreement(separator: str) -> int:
        return max(Counter(len(row) for row in _rows(head, separator) if len(row) > 1).values(), default=0)

    separator = max("\t;|,", key=agreement)
    separator = separator if agreement(separator) else " "
    rows = _rows(text[end:], separator)
    if (
        rows
        and comments
        and sum(plain_name(cell) in _USUAL for cell in rows[0]) < 2
        and any(map(_NUMERAL.match, rows[0]))
    ):
        split = [row for line in comments[::-1] for row in _rows(line.strip().lstrip("#").strip(), separator)]
        headers = [row for row in split if len(row) == len(rows[0]) and not _NUMERAL.match(row[0])]
        if headers:
            notes.add("The header is a comment line.")
            rows.insert(0, max(headers[:3], key=lambda row: sum(plain_name(cell) in _USUAL for cell in row)))
            comments.pop()
    return [[]] * len(comments) + rows


def text_cells(name: str, raw: bytes, encoding: str | None, notes: Notes) -> pd.DataFrame:
    """Return the cells of a text file."""
    kind = next((kind for magic, kind in _OTHER_FILES.items() if raw.startswith(magic)), None)
    kind = "a tar archive" if raw[257:262] == b"ustar" else kind
    kind = "a web page" if re.match(rb"\s*<(!doctype|html)", raw[:200], re.I) else kind
    if kind is not None:
        raise ValueError(f"{name} is {kind}, which cannot be read. Unpack or export its data as CSV, Excel or NetCDF.")
    try:
        rows = _split_text(_decode(raw, encoding, notes), notes)
    except (ValueError, LookupError, csv.Error) as error:
        raise ValueError(f"{name} cannot be read as a table ({error}). Save it as CSV, .xlsx or NetCDF.") from error
    width = max(map(len, rows), default=0)
    return pd.DataFrame([row + [""] * (width - len(row)) for row in rows], dtype=object)


def _header_row(filled: pd.DataFrame, cells: pd.DataFrame) -> int:
    """Skip titles: take the first row that names two usual columns, or else the first nearly full row."""
    counts = filled.head(_LINES_INSPECTED).sum(axis=1).to_numpy()
    first_full = int((counts >= max(counts.max() - 1, min(counts.max(), 2))).argmax())
    for row in range(min(first_full + 5, len(counts))):
        if sum(plain_name(cell) in _USUAL for cell in cells.iloc[row]) >= 2 and counts[row] >= counts.max() / 2:
            return row
    return first_full


def _without_unit_rows(table: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """Drop a first row of formats, as in an RDB file, or of units, which are kept in ``attrs``."""
    if len(table) < 2:
        return table
    first = table.iloc[0]
    if first.str.fullmatch(r"\d*[sdn]").all():
        notes.add("Skipped the row of formats under the header.")
        return _without_unit_rows(table.iloc[1:], notes)
    numeric = [name for name in table.columns if numeric_share(table[name].iloc[1:50]) > 0.9]
    if numeric and (first[numeric] != "").any() and not first[first != "1"].str.contains(r"^[-+<]?[.,]?\d|\d{4}").any():
        notes.add("Skipped the row of units under the header.")
        table = _without_unit_rows(table.iloc[1:], notes).copy()
        table.attrs["units"] = first.str.strip("()[]").to_dict()
    return table


def table_of_cells(cells: pd.DataFrame, name: str, notes: Notes) -> pd.DataFrame:
    """Return a file's table, without titles, empty rows or repeats of the header."""
    cells = cells.apply(as_text)
    if len(cells.columns):
        cells = cells[(cells != "").any(axis=1) & ~cells.iloc[:, 0].str.match(r"#(\s|#|$)")]
    if len(cells) < 2:
        raise ValueError(f"{name} has no rows of data. It needs a header and at least one row.")
    row = _header_row(cells.head(_LINES_INSPECTED) != "", cells)
    header, body = cells.iloc[row], cells.iloc[row + 1 :]
    if row:
        notes.add(f"Skipped {row} line{'s' * (row > 1)} above the header.")
    body = body[(body != header).any(axis=1)]
    unnamed = (header == "") & (body != "").any()
    if unnamed.iloc[1:].any() and unnamed.iloc[-1]:
        line = body.index[body.iloc[:, -1] != ""][0] + 1
        raise ValueError(f"Row {line} of {name} has more fields than the header. Quote text that holds commas.")
    kept = (header != "") | unnamed
    table = body.loc[:, kept].set_axis([title or f"column {i + 1}" for i, title in header[kept].items()], axis=1)
    return _without_unit_rows(_checked(table), notes).reset_index(drop=True)


def tidy_frame(source: pd.DataFrame) -> pd.DataFrame:
    """Return a user's DataFrame with any labels of its rows as columns."""
    if isinstance(source.columns, pd.MultiIndex):
        raise ValueError("The table has several levels of column names. Keep one, as with .droplevel(0, axis=1).")
    labelled = any(source.index.names) or source.index.dtype.kind not in "iu"
    repeated = set(source.index.names) & set(source.columns)
    return _checked(source.reset_index(drop=not labelled or bool(repeated)).dropna(how="all"))


def _checked(table: pd.DataFrame) -> pd.DataFrame:
    table = table.rename(columns=lambda name: name.strip() if isinstance(name, str) else name)
    if table.columns.has_duplicates:
        raise ValueError(f"Two columns are named {table.columns[table.columns.duplicated()][0]!r}. Rename one.")
    if table.empty:
        raise ValueError("The table has no rows of data. It needs at least one.")
    return table.reset_index(drop=True)
