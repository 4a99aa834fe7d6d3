"""Writing results as tidy CSV."""

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_output(path: Path | None, *inputs: Path | None) -> None:
    """Raise now, and not after the work, if ``path`` cannot be written or is one of the ``inputs``."""
    if path is None:
        return
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"Cannot write {path}. Name a file in a folder that exists and is writable.")
    if path.exists() and any(source and source.exists() and path.samefile(source) for source in inputs):
        raise ValueError(f"The output {path} would overwrite an input. Choose another name.")


def tidy(draws: xr.Dataset, level: float) -> pd.DataFrame:
    """Return a row for each site and time, with the mean, the median and the central interval."""
    y = draws["y"]
    lower, median, upper = np.quantile(y.to_numpy(), [(1 - level) / 2, 0.5, (1 + level) / 2], axis=(0, 1))
    mean = np.where(lower == upper, median, y.mean(["chain", "draw"]))
    columns = {"mean": mean, "median": median, "lower": lower, "upper": upper}
    summary = xr.Dataset({name: (("time", "site"), values) for name, values in columns.items()}, y[0, 0].coords)
    table = summary.drop_vars(["chain", "draw"]).to_dataframe(["site", "time"]).reset_index()
    positions = [name for name in table if name not in ("site", "time", *columns)]
    return table[["site", *positions, "time", *columns]].rename(columns={"easting": "x", "northing": "y"})


def _as_spreadsheet_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def write_csv(table: pd.DataFrame, path: Path | None) -> None:
    """Write to ``path``, or to standard output. Text that a spreadsheet would run gets a leading apostrophe."""
    text = {name: table[name].map(_as_spreadsheet_text) for name in table if table[name].dtype.kind in "OU"}
    table.assign(**text).to_csv(sys.stdout if path is None else path, index=False, float_format="%.10g")


def show(table: pd.DataFrame) -> None:
    """Print a table for reading."""
    print(table.to_string(index=False, na_rep="", float_format=lambda number: f"{number:.4g}"))
