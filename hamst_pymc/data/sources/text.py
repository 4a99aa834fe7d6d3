"""From text or a sheet's cells to a table: encodings, separators, titles, comments and rows of units."""

import csv
import io
import re
from collections import Counter

import pandas as pd
from charset_normalizer import from_bytes

from hamst_pymc.data.notes import Notes
from hamst_pymc.data.readers.cells import as_text, numeric_share
from hamst_pymc.data.readers.names import USUAL_NAMES, plain_name
from hamst_pymc.data.reading import Reading

_LINES_INSPECTED = 200
_UNICODE = ("ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32")
_USUAL = {name for names in USUAL_NAMES.values() for name in names} | {"yy", "yyyy", "stn", "yyyymmdd"}
_COMMENTS = re.compile(r"(?:[ \t]*(?:#.*)?\n)*")
_NUMERAL = re.compile(r"[-+]?[.,]?\d")
_POSITION = re.compile(
    r"\blat(?:itude)?[\s:=]+(-?\d+\.\d+)[\s,;]+lon(?:g|gitude)?[\s:=]+(-?\d+\.\d+)(?!\d|\s*°?\s*W\b)", re.I
)
_USUAL_POSITIONS = {name for role in ("site", "lon", "lat", "x", "y") for name in USUAL_NAMES[role]}
_OTHER_FILES = {
    b"%PDF": "a PDF",
    b"GRIB": "GRIB",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"SQLite": "a database",
    b"7z\xbc": "a 7z archive",
    b"Rar!": "a RAR archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"CDF\x05": "NetCDF in the format CDF-5 (convert it with: nccopy -k nc4)",
}


def _decode(raw: bytes, encoding: str | None, usual: str | None, notes: Notes) -> str:
    """Decode in the given ``encoding``, or else in Unicode or the ``usual`` code page, whichever fits better."""
    if encoding:
        return raw.decode(encoding).removeprefix("\ufeff")
    # A table is no prose, so the library's threshold for gibberish is lifted.
    match = from_bytes(
        raw, cp_isolation=[*_UNICODE, usual or "cp1252"], threshold=10, preemptive_behaviour=False
    ).best()
    guessed = match is not None and match.encoding == "cp1252" and not usual
    if match is None or (guessed and not raw.decode("utf-8", "ignore").isascii()):
        raise ValueError("it is not in one known encoding; name its code page with encoding=")
    if guessed:  # Western words have few such letters in a row; those of other alphabets have nothing else
        garbled = re.search(rb"[\x80-\xff]{3}", raw) is not None
        notes.add("The text is not UTF-8, and Windows-1252 is a guess. If names look garbled, pass encoding=.", garbled)
    return str(match)


def _rows(text: str, separator: str) -> list[list[str]]:
    lines = io.StringIO(re.sub(r" +\n", "\n", text) if separator == " " else text)
    return list(csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t"))


def _split_text(text: str, header: int | None, notes: Notes) -> list[list[str]]:
    """Split on the separator that gives the most lines the same number of fields."""
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if header is not None:
        *above, text = text.split("\n", header - 1)
        return [[line] for line in above] + _split_text(text.lstrip("# "), None, notes)
    end = _COMMENTS.match(text).end()  # type: ignore[union-attr]
    comments, head = text[:end].splitlines(), "\n".join(text[end : end + 1_000_000].split("\n")[:_LINES_INSPECTED])

    def agreement(separator: str) -> int:
        return max(Counter(len(row) for row in _rows(head, separator) if len(row) > 1).values(), default=0)

    separator = max("\t;|,", key=agreement)
    separator = separator if agreement(separator) > agreement(" ") / 3 else " "
    rows = _rows(text[end:], separator)
    if separator == " " and (widths := Counter(len(row) for row in rows[:_LINES_INSPECTED] if len(row) > 1)):
        width = max(widths, key=lambda width: (widths[width], width))  # lines of prose have any number of words
        first = next(k for k, row in enumerate(rows) if len(row) == width)
        first -= first > 0 and all(map(_NUMERAL.match, rows[first][-1:])) and len(rows[first - 1]) > 1
        rows[:first] = [[" ".join(row)] for row in rows[:first]]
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


def text_cells(name: str, raw: bytes, asked: Reading, record: Reading, notes: Notes) -> pd.DataFrame:
    """Return the cells of a text file, a row for each line."""
    kind = next((kind for magic, kind in _OTHER_FILES.items() if raw.startswith(magic)), None)
    kind = "a tar archive" if raw[257:262] == b"ustar" else kind
    kind = "a web page" if re.match(rb"\s*<(!doctype|html)", raw[:200], re.I) else kind
    if kind is not None:
        raise ValueError(f"{name} is {kind}, which cannot be read. Unpack or export its data as CSV, Excel or NetCDF.")
    try:
        rows = _split_text(_decode(raw, asked.encoding, record.encoding, notes), asked.header, notes)
    except (ValueError, LookupError, csv.Error) as error:
        raise ValueError(f"{name} cannot be read as a table ({error}). Save it as CSV, .xlsx or NetCDF.") from error
    width = max(map(len, rows), default=0)
    return pd.DataFrame([row + [""] * (width - len(row)) for row in rows], dtype=object)


def _header_row(filled: pd.DataFrame, cells: pd.DataFrame, record: Reading) -> int:
    """Skip titles: take the first row with the record's columns or two usual ones, or the first nearly full row."""
    expected = {plain_name(name) for name in [*(record.columns["time"] or ["?"]), record.columns["value"]]}
    for row in range(len(filled) * (record.columns["value"] is not None)):
        if expected <= set(map(plain_name, cells.iloc[row])):
            return row
    counts = filled.head(_LINES_INSPECTED).sum(axis=1).to_numpy()
    first_full = int((counts >= max(counts.max() - 1, min(counts.max(), 2))).argmax())
    for row in range(min(first_full + 5, len(counts))):
        if len(_USUAL.intersection(map(plain_name, cells.iloc[row]))) >= 2 and counts[row] >= counts.max() / 2:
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


def later_headers(cells: pd.DataFrame) -> list[int]:
    """List the early lines, counted from 1, that follow an empty one and look like the head of a table of numbers."""
    rows = [[str(cell).strip() for cell in row if str(cell).strip()] for row in cells.head(_LINES_INSPECTED).to_numpy()]
    numbered = [any(map(_NUMERAL.match, row)) for row in rows]
    heads = (k for k in range(2, len(rows) - 1) if not rows[k - 1] and len(rows[k]) > 1)
    return [k + 1 for k in heads if not numbered[k] and numbered[k + 1] and any(numbered[:k])]


def _with_stated_position(table: pd.DataFrame, titles: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """Give the table of one station the position that the lines above it state."""
    stated = _POSITION.search(" ".join(titles.astype(str).to_numpy().ravel()))
    if stated is None or any(plain_name(name) in _USUAL_POSITIONS for name in table.columns):
        return table
    notes.add(f"The position comes from {stated[0]!r}, above the header.")
    return table.assign(lon=stated[2], lat=stated[1])


def table_of_cells(cells: pd.DataFrame, name: str, line: int | None, record: Reading, notes: Notes) -> pd.DataFrame:
    """Return a file's table, from any given header ``line``, without titles, empty rows or repeats of the header."""
    cells = whole = cells.apply(as_text)
    if line is not None:
        if line >= len(cells) or not (cells.iloc[line - 1] != "").any():
            raise ValueError(f"{name} has no table that starts at line {line}. Check header=.")
        ends = [k for k in later_headers(cells) if k > line and cells.iloc[k - 1].ne(cells.iloc[line - 1]).any()]
        cells = cells.iloc[line - 1 : ends[0] - 1 if ends else None]
    if len(cells.columns):
        cells = cells[(cells != "").any(axis=1) & ~cells.iloc[:, 0].str.match(r"#(\s|#|$)")]
    if len(cells) < 2:
        raise ValueError(f"{name} has no rows of data. It needs a header and at least one row.")
    row = 0 if line else _header_row(cells.head(_LINES_INSPECTED) != "", cells, record)
    header, body = cells.iloc[row], cells.iloc[row + 1 :]
    if not line and header.iloc[0] and all(map(_NUMERAL.match, header[header != ""])):
        raise ValueError(
            f"{name} has no header, as line {cells.index[row] + 1} looks like data. Add a first line of names, or "
            "read the file with pandas and pass the DataFrame. If those are names, say so with header=."
        )
    if row:
        notes.add(f"Skipped {row} line{'s' * (row > 1)} above the header.")
    body = body[(body != header).any(axis=1)]
    unnamed = (header == "") & (body != "").any()
    # Words after the last column, on some rows only, are remarks such as "Provisional". They become a category.
    remarks = body.loc[:, header.index > header.index[header != ""][-1]]
    are_remarks = (
        line is not None and (remarks == "").all(axis=1).any() and not remarks.map(_NUMERAL.match).any(axis=None)
    )
    if unnamed.iloc[1:].any() and unnamed.iloc[-1] and not are_remarks:
        raise ValueError(
            f"Row {body.index[body.iloc[:, -1] != ''][0] + 1} of {name} has more fields than the header, which was "
            f"taken from line {cells.index[row] + 1}. Quote text that holds commas, or give its line, as with "
            f"header={[cells.index[row] + 1, *later_headers(whole)][-1]}."
        )
    kept = (header != "") | unnamed
    table = body.loc[:, kept].set_axis([title or f"column {i + 1}" for i, title in header[kept].items()], axis=1)
    table = _without_unit_rows(_checked(table), notes).reset_index(drop=True)
    return _with_stated_position(table, whole.iloc[: cells.index[row]], notes)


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
