"""Opening whatever holds the data: files, archives, folders and other libraries' data frames."""

import bz2
import glob
import gzip
import io
import lzma
import re
import zipfile
import zlib
from os import PathLike
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from hamst_pymc.data.dates.parsing import SERIALS, is_dated
from hamst_pymc.data.notes import Notes, listed
from hamst_pymc.data.readers.cells import sample
from hamst_pymc.data.readers.names import find_column
from hamst_pymc.data.reading import Reading
from hamst_pymc.data.sources.netcdf import merged_variables, open_netcdf
from hamst_pymc.data.sources.text import later_headers, table_of_cells, text_cells, tidy_frame
from hamst_pymc.runtime import memory

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_NETCDF = (b"CDF\x01", b"CDF\x02", b"\x89HDF")
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
_TEXT = (".csv", ".tsv", ".txt", ".dat", ".rdb", ".tab")
_DATA = {*_TEXT, *_WORKBOOKS, ".parquet", ".nc", ".nc4", ".gz", ".bz2", ".xz", ".zip"}
_ABOUT = re.compile(r"readme|licen[cs]e|metadat|^[._~]", re.I)
_GROWTH = 25  # bytes of memory for each byte of text, while it is cut into cells
_BYTES_A_CELL = 100
_DAYS_TO_1904 = 1462  # from the day zero of most workbooks to that of some from a Mac
_DEEPEST = 3  # archives within archives


class Piece(NamedTuple):
    """One file's content."""

    name: str
    content: pd.DataFrame | xr.Dataset


class Opener:
    """Opens sources as a user ``asked``, or else as in a ``record``, and keeps count of what they unpack to."""

    def __init__(
        self, notes: Notes, asked: Reading | None = None, leave_out: Any = None, record: Reading | None = None
    ) -> None:
        self.notes, self.asked, self.record = notes, asked or Reading(), record or Reading()
        self.sheet, self.room = self.asked.sheet, memory.memory_limit() / _GROWTH
        self.likely_header: int | None = None  # the line of a further table, which a refusal may point to
        self.guessed_header = False
        self.leave_out = Path(leave_out).resolve() if isinstance(leave_out, str | PathLike) else None

    def pieces(self, source: Any) -> list[Piece]:
        """Return the tables or arrays in ``source``."""
        if self.asked.header is not None and not isinstance(source, str | PathLike):
            raise ValueError("header= counts the lines of a file. Leave it out for a table that is already read.")
        if isinstance(source, xr.DataArray):
            source = source.to_dataset(name=source.name or "value")
        if isinstance(source, xr.Dataset):
            return [Piece("", source)]
        if not isinstance(source, str | PathLike):
            return [Piece("", _with_positions(tidy_frame(_as_pandas(source)), self.notes))]
        pieces = [piece for path in self._paths(Path(source)) for piece in self._open(str(path), path.read_bytes(), 0)]
        whole = merged_variables([piece.content for piece in pieces])
        return pieces if whole is None else [Piece(pieces[0].name, whole)]

    def _table(self, cells: pd.DataFrame, name: str) -> pd.DataFrame:
        self.likely_header = None if self.asked.header else [None, *later_headers(cells)][-1]
        self.guessed_header = self.asked.header is None
        return table_of_cells(cells, name, self.asked.header, self.record, self.notes)

    def _paths(self, path: Path) -> list[Path]:
        if path.is_file():
            return [path]
        found = sorted(path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path), recursive=True)))
        files = [str(file) for file in found if file.is_file() and file.resolve() != self.leave_out]
        if not path.is_dir() and not files:
            raise FileNotFoundError(f"There is no file {path}. Check the path.")
        return [Path(file) for file in self._data_files(files, str(path))]

    def _data_files(self, names: list[str], where: str) -> list[str]:
        paths = {name: PurePath(name) for name in names if "__MACOSX" not in name}
        kept = [name for name, path in paths.items() if path.suffix.lower() in _DATA and not _ABOUT.search(path.name)]
        kept = kept or (list(paths) if len(paths) == 1 else [])
        if not kept:
            raise ValueError(f"{where} holds no file of data, such as CSV, Excel, Parquet or NetCDF. Check the path.")
        if skipped := [path.name for name, path in paths.items() if name not in kept]:
            self.notes.add(f"Skipped {listed(skipped, 5)}.")
        return kept

    def _take_room(self, size: float, name: str) -> None:
        self.room -= size
        if self.room < 0:
            raise MemoryError(
                f"{name} unpacks to more than can be read within the memory limit of "
                f"{memory.memory_limit() / 1e9:.1f} GB. Unpack it yourself, and keep only the rows that you need."
            )

    def _open(self, name: str, raw: bytes, depth: int) -> list[Piece]:
        module = next((module for magic, module in _COMPRESSIONS.items() if raw.startswith(magic)), None)
        if module is None and not raw.startswith(b"PK") and PurePath(name).suffix.lower() not in _WORKBOOKS:
            return [Piece(name, self._content(name, raw))]
        if depth > _DEEPEST:
            raise ValueError(f"{name} holds archives within archives. Unpack it yourself.")
        try:
            if module is not None:
                with module.open(io.BytesIO(raw)) as file:
                    while block := file.read(1 << 24):  # counted first, so that too much is never held
                        self._take_room(len(block), name)
                return self._open(re.sub(r"\.(gz|bz2|xz)$", "", name), module.decompress(raw), depth + 1)
            if raw.startswith(b"PK"):
                archive = zipfile.ZipFile(io.BytesIO(raw))
                self._take_room(sum(member.file_size for member in archive.infolist()), name)
                if not {"xl/workbook.xml", "content.xml"} & set(archive.namelist()):
                    members = self._data_files([m.filename for m in archive.infolist() if not m.is_dir()], name)
                    opened = (self._open(member, archive.read(member), depth + 1) for member in sorted(members))
                    return [piece for pieces in opened for piece in pieces]
        except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
            raise ValueError(f"{name} is a damaged or encrypted archive ({error}). Download it again.") from error
        return [Piece(name, _with_positions(self._sheet(name, raw), self.notes))]

    def _content(self, name: str, raw: bytes) -> pd.DataFrame | xr.Dataset:
        if self.sheet is not None:
            raise ValueError(f"{name} is no workbook, so it has no sheets. Leave out sheet=.")
        if raw.startswith(_NETCDF):
            return open_netcdf(name, raw)
        if raw.startswith(b"PAR1"):
            return _with_positions(tidy_frame(self._parquet(name, raw)), self.notes)
        cells = text_cells(name, raw, self.asked, self.record, self.notes)
        return _with_positions(self._table(cells, name), self.notes)

    def _parquet(self, name: str, raw: bytes) -> pd.DataFrame:
        try:
            import pyarrow
            from pyarrow import parquet
        except ImportError as error:
            raise ImportError(f"{name} is Parquet, which needs the extra parquet. Run: pip install pyarrow") from error
        try:
            file = parquet.ParquetFile(io.BytesIO(raw))
            self._take_room(file.metadata.num_rows * file.metadata.num_columns * _BYTES_A_CELL / _GROWTH, name)
            return file.read().to_pandas()
        except (OSError, pyarrow.ArrowException) as error:
            raise ValueError(f"{name} is a damaged Parquet file ({error}). Download or export it again.") from error

    def _sheet_name(self, book: pd.ExcelFile) -> Any:
        """Return the sheet that was asked for, or else the first that is more than a page of notes."""
        sheets = book.sheet_names
        if self.sheet is None and self.record.sheet in sheets:
            return self.record.sheet
        if self.sheet is None and isinstance(self.record.sheet, int) and self.record.sheet < len(sheets):
            return sheets[self.record.sheet]
        if self.sheet is None:
            tables = (name for name in sheets if pd.read_excel(book, name, header=None, nrows=50).shape[1] > 2)
            return next(tables, sheets[0]) if len(sheets) > 1 else sheets[0]
        by_number = self.sheet not in sheets and str(self.sheet) in map(str, range(len(sheets)))
        return sheets[int(self.sheet)] if by_number else self.sheet

    def _sheet(self, name: str, raw: bytes) -> pd.DataFrame:
        try:
            with pd.ExcelFile(io.BytesIO(raw)) as book:
                sheets = book.sheet_names
                chosen = self._sheet_name(book)
                from_1904 = getattr(getattr(book.book, "epoch", None), "year", 0) == 1904
                if chosen in sheets:
                    cells = pd.read_excel(book, chosen, header=None, dtype=object, keep_default_na=False)
        except (ValueError, ImportError, KeyError, OSError, zipfile.BadZipFile) as error:
            raise ValueError(f"{name} cannot be read as a workbook ({error}). Save it as CSV or .xlsx.") from error
        if chosen not in sheets:
            raise ValueError(f"{name} has no sheet {chosen!r}. Choose sheet= from {listed(sheets)}.")
        if len(sheets) > 1:
            self.notes.add(f"Read the sheet {chosen!r} of {listed(sheets)}; sheet= chooses another.")
        table = self._table(cells, f"{name}, sheet {chosen!r}," if len(sheets) > 1 else name)
        for column in (column for column in table.columns if from_1904 and is_dated(column)):
            days = pd.to_numeric(table[column], errors="coerce")
            table[column] = days + _DAYS_TO_1904 if days.between(*SERIALS).all() else table[column]
        return table


def _as_pandas(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    import narwhals

    frame: Any = narwhals.from_native(source, pass_through=True)
    if not isinstance(frame, narwhals.DataFrame | narwhals.LazyFrame):
        raise TypeError(f"Cannot read a {type(source).__name__}. Pass a path, a data frame or an xarray object.")
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    try:
        return frame.to_pandas()
    except ImportError:  # of pyarrow
        return pd.DataFrame(frame.to_dict(as_series=False))


def _with_positions(table: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """Turn a column of points, as geometries or as text such as POINT (7.1 50.2), into two of coordinates."""
    names = [
        name
        for name in table.columns
        if str(table[name].dtype) == "geometry"
        or (table[name].dtype.kind == "O" and sample(table[name].head(3)).str.match(r"POINT ?Z? ?\(").any())
    ]
    if not names:
        return table
    column, rest = table[names[0]], pd.DataFrame(table.drop(columns=names))
    if any(all(find_column(rest.columns, role) is not None for role in pair) for pair in (("lon", "lat"), ("x", "y"))):
        return rest
    if hasattr(column, "geom_type"):
        if not (column.geom_type == "Point").all():
            raise ValueError("The geometry holds shapes that are not points. Give each site one, as with .centroid.")
        coords = np.column_stack([column.x, column.y])
    else:
        coords = column.astype(str).str.extract(r"\(\s*([-+.\deE]+)\s+([-+.\deE]+)").astype(float).to_numpy()
    crs = getattr(column, "crs", None)
    degrees = crs.is_geographic if crs is not None else bool((np.nanmax(np.abs(coords), axis=0) <= (360, 90)).all())
    notes.add(f"Positions come from the points in {names[0]!r}.")
    rest = rest.assign(**dict(zip(("lon", "lat") if degrees else ("x", "y"), coords.T, strict=True)))
    rest.attrs |= {} if crs is None or degrees else {"crs": crs.to_wkt()}
    return rest


def read_table(
    source: Any, encoding: str | None = None, notes: Notes | None = None, record: Reading | None = None
) -> pd.DataFrame:
    """Return the one table in ``source``, such as a table of sites or of places to predict."""
    pieces = Opener(notes or Notes(), Reading(encoding=encoding), None, record).pieces(source)
    tables = [piece.content for piece in pieces if isinstance(piece.content, pd.DataFrame)]
    if len(tables) != len(pieces):
        raise ValueError("Expected a table, not an array or NetCDF. Convert it with .to_dataframe().")
    return pd.concat(tables, ignore_index=True)
