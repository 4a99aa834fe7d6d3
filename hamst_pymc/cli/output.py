"""Writing results as tidy CSV, or as NetCDF."""

import codecs
import io
import os
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hamst_pymc.model.values.transforms import NO_MEAN, capped, has_mean
from hamst_pymc.prediction.conventions import for_netcdf
from hamst_pymc.runtime.files import replacing

FIGURE_DPI = 160
_IN_ASCII = {"√": "sqrt ", "×": "x", "²": "^2", "°": "deg ", "α": "alpha", "β": "beta", "μ": "u", "…": "...", "━": "-"}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_output(path: Path | None, *inputs: Path | None) -> None:
    """Raise now, and not after the work, if ``path`` cannot be written or is one of the ``inputs``."""
    if path is None:
        return
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"Cannot write {path}. Name a file in a folder that exists and is writable.")
    if path.exists() and any(source and source.exists() and path.samefile(source) for source in inputs):
        raise ValueError(f"The output {path} would overwrite an input. Choose another name.")


def summarised(draws: xr.Dataset, level: float, threshold: float | None) -> xr.Dataset:
    """Return each cell's mean, median, central interval, and any chance of lying above a ``threshold``."""
    y = draws["y"].to_numpy()
    name = draws["y"].attrs["long_name"]
    method: Any = "inverted_cdf" if "rate" in draws else "linear"  # a count's quantiles are whole
    lower, median, upper = np.quantile(y, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=(0, 1), method=method)
    averaged = y.reshape(-1, *y.shape[2:])
    what = name
    if not has_mean(draws["y"].attrs):
        averaged = capped(averaged)
        what = f"{name}, capped at its 99% quantile"
    statistics = {
        "mean": (np.where(lower == upper, median, averaged.mean(axis=0)), f"mean of {what}"),
        "median": (median, f"median of {name}"),
        "lower": (lower, f"lower end of the {level:.0%} interval of {name}"),
        "upper": (upper, f"upper end of the {level:.0%} interval of {name}"),
    }
    cell = draws["y"].isel(chain=0, draw=0, drop=True)
    about = {key: text for key, text in cell.attrs.items() if key not in NO_MEAN}
    variables = {key: (cell.dims, values, about | {"long_name": text}) for key, (values, text) in statistics.items()}
    if "rate" in draws:
        rates = np.quantile(draws["rate"], [0.5, (1 - level) / 2, (1 + level) / 2], axis=(0, 1))
        for key, values in zip(("median", "lower", "upper"), rates, strict=True):
            text = statistics[key][1].removesuffix(name) + draws["rate"].attrs["long_name"]
            variables[f"rate_{key}"] = cell.dims, values, {"long_name": text}
    if threshold is not None:
        chance = np.where(np.isnan(median), np.nan, (y > threshold).mean(axis=(0, 1)))
        variables["chance_above"] = cell.dims, chance, {"long_name": f"chance of {name} > {threshold:g}", "units": "1"}
    return xr.Dataset(variables, cell.coords, draws.attrs)


def joined(summaries: list[xr.Dataset], variables: xr.DataArray) -> xr.Dataset:
    """Stack the ``summaries`` of some ``variables``. A statistic that one of them lacks is missing there."""
    summary = xr.concat(
        summaries, "variable", data_vars="all", coords="minimal", compat="override", combine_attrs="drop_conflicts"
    )
    summary.coords["variable"] = variables.to_numpy()
    if "units" in variables.coords:
        summary.coords["units"] = "variable", variables["units"].to_numpy()
    return summary


def tidy(summary: xr.Dataset) -> pd.DataFrame:
    """Return a row for each place and time; masked cells of a grid have none."""
    places = [dim for dim in summary["mean"].dims if dim != "time"]
    table = summary.to_dataframe([*places, "time"]).reset_index().dropna(subset="median")
    if summary["time"].attrs.get("timezone") == "UTC":
        table["time"] = table["time"].dt.tz_localize("UTC")
    positions = [name for name in table if name not in (*places, "time", *summary.data_vars)]
    return table[[*places, *positions, "time", *summary.data_vars]].rename(columns={"easting": "x", "northing": "y"})


def _as_spreadsheet_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def write_csv(table: pd.DataFrame, path: Path | None) -> None:
    """Write to ``path``, or to standard output. Text that a spreadsheet would run gets a leading apostrophe."""
    text = {name: table[name].map(_as_spreadsheet_text) for name in table if table[name].dtype.kind in "OU"}
    if path is None and isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")  # as in a file; a code page would lose the sites' names
    with nullcontext(sys.stdout) if path is None else replacing(path) as target:
        table.assign(**text).to_csv(target, index=False, float_format="%.10g")


def write_netcdf(summary: xr.Dataset, path: Path) -> None:
    """Write a summary of draws to ``path``."""
    with replacing(path) as target:
        for_netcdf(summary).to_netcdf(target, engine="h5netcdf")


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letters = error.object[error.start : error.end]
    return "".join(_IN_ASCII.get(letter, ascii(letter)[1:-1]) for letter in letters), error.end


def survive_code_pages() -> None:
    """Let the standard streams spell out the letters that their encoding lacks."""
    codecs.register_error("hamst_spell", _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="hamst_spell")


def as_text(table: pd.DataFrame) -> str:
    """Lay a table out for reading."""
    return table.to_string(index=False, na_rep="", float_format=lambda number: f"{number:.4g}")


def show(table: pd.DataFrame) -> None:
    """Print a table for reading."""
    print(as_text(table))
