"""Grids of places: making one over the sites, reading a user's, and putting draws back on its axes."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from hamst_pymc.data.notes import Notes
from hamst_pymc.data.panel import AXES, axis_names, has_data
from hamst_pymc.data.readers.names import find_column
from hamst_pymc.data.sources.arrays import crs_of, position_names
from hamst_pymc.data.sources.files import Opener
from hamst_pymc.data.sources.netcdf import decoded_times, period_starts, unrotated
from hamst_pymc.data.variables import Data, whole_network
from hamst_pymc.numerics.geometry import continuous_longitudes, on_sphere
from hamst_pymc.prediction.conventions import for_netcdf
from hamst_pymc.runtime.memory import require_memory
from hamst_pymc.runtime.types import Array

NETCDF_SUFFIXES = (".nc", ".nc4", ".netcdf")
_POLAR = 45.0  # the latitude beyond which sites on all sides of a pole surround it


def _surround_a_pole(coords: Array) -> bool:
    longitudes = np.sort(coords[np.abs(coords[:, 1]) < 90, 0] % 360)
    widest = np.diff(longitudes, append=longitudes[:1] + 360).max(initial=0.0)
    return bool(np.abs(coords[:, 1]).min() > _POLAR and np.ptp(np.sign(coords[:, 1])) == 0 and widest < 180)


def _polar_axes(latitudes: Array, size: int, step: float | None, margin: float) -> tuple[Array, Array]:
    """Return the whole circle of longitudes, and latitudes from the pole to beyond the farthest site."""
    radius = (90 - np.abs(latitudes).min()) * (1 + 2 * margin)
    counts = (size, max(size // 2, 2)) if step is None else (round(360 / step), int(np.ceil(radius / step)) + 1)
    require_memory(8.0 * counts[0] * counts[1], f"A grid of {counts[0]:,} × {counts[1]:,}", "Take a larger step.")
    from_the_pole = np.arange(counts[1]) * (step or radius / (counts[1] - 1))
    return (np.arange(counts[0]) + 0.5) * 360 / counts[0] - 180, np.sort(np.sign(latitudes[0]) * (90 - from_the_pole))


def _box_axes(coords: Array, geographic: bool, size: int, step: float | None, margin: float) -> tuple[Array, Array]:
    spans = np.ptp(coords, axis=0) + 2 * margin * np.ptp(coords, axis=0).max()
    step = spans.max() / (size - 1) if step is None else step
    counts = np.ceil(spans / step - 1e-9).astype(int) + 1
    require_memory(8.0 * counts.prod(dtype=float), f"A grid of {counts[0]:,} × {counts[1]:,}", "Take a larger step.")
    middles = (coords.min(axis=0) + coords.max(axis=0)) / 2
    first, second = (middle + step * (np.arange(n) - (n - 1) / 2) for middle, n in zip(middles, counts, strict=True))
    return (first[first < first[0] + 360], np.unique(second.clip(-90, 90))) if geographic else (first, second)


def make_grid(
    panel: Data, size: int = 40, *, step: float | None = None, margin: float = 0.05, within: float | None = None
) -> xr.Dataset:
    """Make a grid over a panel's sites, for `Fit.predict`.

    Parameters
    ----------
    panel : Panel or dict of Panel
    size : int, default 40
        The number of cells along the longer side.
    step : float, optional
        The distance between cells, in degrees or in the coordinates' unit. It replaces ``size``.
    margin : float, default 0.05
        How far the grid reaches beyond the sites, as a share of the longer side.
    within : float, optional
        Masks the cells that are farther from every site with data, in km or in the coordinates' unit.

    Returns
    -------
    xarray.Dataset
        With the axes ``lat`` and ``lon``, or ``northing`` and ``easting``, and a boolean ``mask`` of the cells
        to predict. Add any covariates as further variables. Round a pole, it spans every longitude.
    """
    panel = whole_network(panel)
    coords = panel.coords.copy()
    if panel.geographic:
        coords[:, 0] = continuous_longitudes(coords[:, 0], coords[:, 0])
    side = np.ptp(coords, axis=0).max()
    if not (size >= 2 and margin >= 0 and side > 0 and (step is None or step > 0)):
        raise ValueError("A grid needs sites at two places or more, a size of 2 or more, and a positive step.")
    if panel.geographic and _surround_a_pole(coords):
        first, second = _polar_axes(coords[:, 1], size, step, margin)
    else:
        first, second = _box_axes(coords, panel.geographic, size, step, margin)
    cells = np.stack(np.meshgrid(first, second), axis=-1)
    measured = on_sphere if panel.geographic else np.asarray
    apart = KDTree(measured(coords[has_data(panel).any(axis=0)])).query(measured(cells.reshape(-1, 2)))[0]
    mask = apart.reshape(cells.shape[:2]) <= (np.inf if within is None else within)
    names = axis_names(panel.geographic)
    axes = zip(names, (first, second), AXES[panel.geographic], strict=True)
    return xr.Dataset({"mask": (names[::-1], mask)}, {name: (name, values, about) for name, values, about in axes})


def opened_grid(source: Any) -> xr.Dataset | None:
    """Return ``source`` as a Dataset if it is an xarray object or a NetCDF file. A lone array masks where it is NaN."""
    if isinstance(source, str | PathLike) and Path(source).suffix.lower() in NETCDF_SUFFIXES:
        source = Opener(Notes()).pieces(source)[0].content
        if (time := find_column(source.coords, "time")) is not None:
            source = source.assign_coords({time: decoded_times(period_starts(source, time), time, Notes())})
    if isinstance(source, xr.DataArray):
        if source.dtype == bool or source.name == "mask":
            return source.to_dataset(name="mask")
        return source.to_dataset(name=source.name or "value").assign(mask=source.notnull())
    return source if isinstance(source, xr.Dataset) else None


class Grid:
    """The unmasked cells of ``data`` as a ``table`` of places, with those of the ``wanted`` variables that it has.

    A cell is masked where the variable ``mask`` is false or NaN, or where a wanted variable never has a value.
    """

    def __init__(self, data: xr.Dataset, wanted: Iterable[str], needs_time: bool) -> None:
        data = unrotated(data)
        if (found := position_names(data, {})) is None:
            raise ValueError("The grid has no positions. Name its axes lon and lat, or x and y, as make_grid does.")
        *self.names, self.geographic = found
        second, first = xr.broadcast(data[self.names[1]], data[self.names[0]])
        self.dims, self.shape = first.dims, first.shape
        self.coords = {name: data[name].variable for name in [*self.names, *self.dims] if name in data.variables}
        time = find_column(data.coords, "time")
        time_dims = () if time is None else data[time].dims
        variables = {name: data[name] for name in wanted if name in data.variables and name not in self.names}
        kept = first.notnull() & second.notnull()
        for name, variable in (variables | ({"mask": data["mask"]} if "mask" in data else {})).items():
            if extra := set(variable.dims) - {*self.dims, *time_dims}:
                raise ValueError(f"The grid's {name!r} also varies along {extra.pop()!r}. Select one level first.")
            present = variable.fillna(0).astype(bool) if name == "mask" else variable.notnull()
            kept = kept & present.any([dim for dim in time_dims if dim in present.dims])
        self.kept = np.flatnonzero(kept.transpose(*self.dims))
        if not len(self.kept):
            raise ValueError("Every cell of the grid is masked or lacks a covariate. A mask is true where to predict.")
        columns = dict(zip(("lon", "lat") if self.geographic else "xy", (first, second), strict=True)) | variables
        columns["site"] = first.copy(data=np.arange(first.size).reshape(self.shape))
        if time is not None and (time_dims or needs_time):
            columns["time"] = data[time]
        spread = (array.transpose(*time_dims, *self.dims).to_numpy() for array in xr.broadcast(*columns.values()))
        cells = (values.reshape(-1, first.size)[:, self.kept].ravel() for values in spread)
        self.table = pd.DataFrame(dict(zip(columns, cells, strict=True)))
        self.table.attrs = {"utc": True} | crs_of(data)

    def on_axes(self, draws: xr.Dataset) -> xr.Dataset:
        """Return ``draws`` at the table's places over the grid's own dimensions, with CF attributes."""
        first = next(iter(draws.data_vars.values()))
        size = int(np.prod(self.shape))
        leading = first.shape[:-1]
        variables = {}
        require_memory(2.0 * np.prod(leading) * size, "The whole grid", "Pass a smaller draws=, or fewer times.")
        # The values and the momentum are called y and x, so planar axes cannot be.
        renamed = dict(zip("xy", axis_names(False), strict=True))
        dims = [renamed.get(str(dim), dim) for dim in self.dims]
        for name, variable in draws.data_vars.items():
            values = variable.to_numpy()
            if len(self.kept) < size:
                values = np.full((*leading, size), np.nan)
                values[..., self.kept] = variable
            about = {key: text for key, text in variable.attrs.items() if text}
            variables[name] = (*variable.dims[:-1], *dims), values.reshape(*leading, *self.shape), about
        coords: dict[Any, Any] = {name: draws[name].variable for name in first.dims[:-1]}
        described = dict(zip(self.names, AXES[self.geographic], strict=True))
        for name, variable in self.coords.items():
            own_dims = [renamed.get(str(dim), dim) for dim in variable.dims]
            about = variable.attrs.copy()
            about.pop("bounds", None)
            coords[renamed.get(name, name)] = own_dims, variable.to_numpy(), described.get(name, {}) | about
        return for_netcdf(xr.Dataset(variables, coords))
