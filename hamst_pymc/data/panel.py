"""Measurements at sites over time."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from html import escape
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from hamst_pymc.data.calendar import Calendar
from hamst_pymc.data.reading import Reading
from hamst_pymc.runtime.types import Label

AXES = {
    True: (
        {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"},
        {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"},
    ),
    False: ({"long_name": "easting"}, {"long_name": "northing"}),
}


class Category(NamedTuple):
    """A covariate that is one of a few ``levels``; ``codes`` count them from 0, with NaN where it is unknown."""

    codes: NDArray[np.float64]
    levels: tuple[str, ...]


@dataclass(frozen=True, repr=False, eq=False)
class Panel:
    """Measurements at sites over time, as returned by `read_panel`.

    Attributes
    ----------
    values : ndarray (time, site)
        NaN where nothing was measured, or where only a limit is known.
    times, sites : pandas.Index
        The labels of the rows and columns.
    coords : ndarray (site, 2)
        Longitude and latitude in degrees if ``geographic``, otherwise planar coordinates.
    geographic : bool
    calendar : Calendar
        The time step.
    covariates : dict of ndarray (time, site)
    name, units : str
        What was measured, for labels.
    limits : ndarray (time, site) or None
        For each censored cell, the limit that its value lies below, or beyond; NaN elsewhere.
    categories : dict
        Covariates that are text, each with its ``codes`` (time, site) and its ``levels``.
    notes : tuple of str
        How the source was read, in words.
    reading : Reading or None
        The same as a record, through which a fit reads later rows, covariates, places and times.
    above : ndarray (time, site) or None
        True in the censored cells whose value lies above their limit.
    totals : dict of ndarray (time, site)
        If rows were summed, each covariate's sum over them. A fit takes its exposure or trials from here.
    """

    values: NDArray[np.float64]
    times: pd.Index
    sites: pd.Index
    coords: NDArray[np.float64]
    geographic: bool
    calendar: Calendar
    covariates: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)
    name: str = "value"
    units: str = ""
    limits: NDArray[np.float64] | None = None
    categories: Mapping[str, Category] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    reading: Reading | None = None
    above: NDArray[np.bool_] | None = None
    totals: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)

    @property
    def censored(self) -> NDArray[np.bool_]:
        """Which cells (time, site) are known only to lie below their limit, or above it."""
        return np.isnan(self.values) & (False if self.limits is None else np.isfinite(self.limits))

    @property
    def label(self) -> str:
        """The name with its units."""
        return f"{self.name} ({self.units})" if self.units else self.name

    def isel(self, time: Any = slice(None), site: Any = slice(None)) -> "Panel":
        """Select by position.

        Parameters
        ----------
        time : slice
            Consecutive rows.
        site : slice, or array of integers or booleans

        Returns
        -------
        Panel
        """
        if not isinstance(time, slice) or time.step not in (None, 1):
            raise ValueError("Select consecutive times with a slice, such as time=slice(0, 100).")
        return replace(
            self,
            values=self.values[time][:, site].copy(),
            times=self.times[time],
            sites=self.sites[site],
            coords=self.coords[site],
            covariates={name: values[time][:, site] for name, values in self.covariates.items()},
            totals={name: values[time][:, site] for name, values in self.totals.items()},
            limits=None if self.limits is None else self.limits[time][:, site].copy(),
            above=None if self.above is None else self.above[time][:, site].copy(),
            categories={name: Category(c.codes[time][:, site], c.levels) for name, c in self.categories.items()},
        )

    def sel(self, time: Any = slice(None), site: Any = slice(None)) -> "Panel":
        """Select by label.

        Parameters
        ----------
        time : label, or slice of labels
            Such as ``"2006-07"`` or ``slice("1990", "1999")``. A slice includes both its ends.
        site : label, list of labels, or slice of labels

        Returns
        -------
        Panel
        """
        if isinstance(site, slice):
            columns = np.arange(len(self.sites))[self.sites.slice_indexer(site.start, site.stop, site.step)]
        else:
            names = list(site) if np.ndim(site) else [site]
            columns = np.flatnonzero(self._named(names))
        period = time if isinstance(time, slice) else slice(time, time)
        try:
            rows = pd.Series(np.arange(len(self.times)), self.times).loc[period].to_numpy()
        except (KeyError, TypeError, ValueError):
            rows = np.zeros(0, dtype=int)
        if not len(rows) or not len(columns) or np.any(np.diff(rows) != 1):
            first, last = self.times[[0, -1]].astype(str)
            raise ValueError(f"Select one or more sites, and a time or a slice of times between {first} and {last}.")
        return self.isel(slice(rows[0], rows[-1] + 1), columns)

    def _named(self, names: list[Label]) -> NDArray[np.bool_]:
        return self.sites.isin(site_labels(self.sites, names))

    def hide(self, sites: Iterable[Label]) -> "Panel":
        """Return a copy in which the named ``sites`` have no values, so that a fit can predict them."""
        hidden = self._named([sites] if isinstance(sites, str) else list(sites))
        limits = None if self.limits is None else np.where(hidden, np.nan, self.limits)
        return replace(self, values=np.where(hidden, np.nan, self.values), limits=limits)

    def to_xarray(self) -> xr.Dataset:
        """Return the variable ``value`` and the covariates over (time, site), with the sites' positions."""
        variables = {name: (("time", "site"), values) for name, values in self.covariates.items()}
        for name, (codes, levels) in self.categories.items():
            variables[name] = (("time", "site"), np.array([*levels, ""])[np.nan_to_num(codes, nan=-1).astype(int)])
        attributes = {"long_name": self.name, "units": self.units}
        if self.limits is not None:
            variables["limit"] = (("time", "site"), np.where(self.censored, self.limits, np.nan))
            attributes["limit"] = "limit"
        if self.above is not None:
            variables["above_limit"] = (("time", "site"), self.above.astype(float))
            attributes["above_limit"] = "above_limit"
        value = (("time", "site"), self.values, attributes)
        return xr.Dataset({**variables, "value": value}, self.labels())

    def labels(self) -> dict[str, xr.Variable]:
        """Return the xarray coordinates of an array over (time, site), described as the CF conventions ask."""
        crs = {"crs_wkt": self.reading.crs} if self.reading and self.reading.crs else {}
        found = {"site": xr.Variable("site", self.sites.to_numpy(), {"long_name": "site", "cf_role": "timeseries_id"})}
        for axis, (name, about) in enumerate(zip(axis_names(self.geographic), AXES[self.geographic], strict=True)):
            found[name] = xr.Variable("site", self.coords[:, axis], about | crs)
        about = {"long_name": "time"} | ({"standard_name": "time"} if self.times.dtype.kind == "M" else {})
        about |= {"timezone": "UTC"} if self.reading and self.reading.clock == "utc" else {}
        return {"time": xr.Variable("time", self.times.to_numpy(), about), **found}

    def _described(self) -> tuple[str, list[tuple[str, str]]]:
        """Return a title, and lines that each have a heading."""
        missing = np.isnan(self.values) & ~self.censored
        empty = missing.all(axis=0).sum()
        first, last = self.times[[0, -1]].astype(str)
        low, high = self.coords.min(axis=0), self.coords.max(axis=0)
        axes = ("lon", "lat") if self.geographic else ("x", "y")
        lines = [
            ("times", f"{first} to {last}, {self.calendar.describe()}"),
            ("sites", ", ".join(f"{axis} {a:g} to {b:g}" for axis, a, b in zip(axes, low, high, strict=True))),
            ("missing", f"{missing.mean():.1%}" + (f", {empty} empty sites" if empty else "")),
        ]
        if not np.isnan(self.values).all():
            lines.append(("values", f"{np.nanmin(self.values):.4g} to {np.nanmax(self.values):.4g}"))
        for side, cells in {"below": sides(self) > 0, "above": sides(self) < 0}.items():
            if self.limits is not None and cells.any():
                lowest, highest = self.limits[cells].min(), self.limits[cells].max()
                limits = f"a limit of {lowest:g}" if lowest == highest else f"limits from {lowest:g} to {highest:g}"
                lines.append(("censored", f"{cells.mean():.1%}, {side} {limits}"))
        for title, names in (("covariates ", self.covariates), ("categories ", self.categories)):
            lines += [(title, ", ".join(names))] if names else []
        lines += [("" if index else "read", note) for index, note in enumerate(self.notes)]
        return f"Panel of {self.label}: {len(self.sites)} sites × {len(self.times)} times", lines

    def __repr__(self) -> str:
        title, lines = self._described()
        return "\n".join([title, *(f"  {heading:<8} {text}" for heading, text in lines)])

    def _repr_html_(self) -> str:
        title, lines = self._described()
        left = ' style="text-align: left"'
        rows = "".join(f"<tr><th{left}>{heading}</th><td{left}>{escape(text)}</td></tr>" for heading, text in lines)
        return f"<p><b>{escape(title)}</b></p><table>{rows}</table>"


def site_labels(sites: pd.Index, names: Iterable[Label]) -> list[Label]:
    """Return the labels of the named ``sites``. A code such as 8111 may be given as a number or as text."""
    by_text = {str(site): site for site in sites}
    if unknown := [name for name in names if name not in sites and str(name) not in by_text]:
        raise ValueError(f"The panel has no site {unknown[0]!r}. Use names from panel.sites.")
    return [by_text.get(str(name), name) for name in names]


def has_data(panel: Panel) -> NDArray[np.bool_]:
    """Mark the cells (time, site) that have a value or a limit."""
    return ~np.isnan(panel.values) | panel.censored


def sides(panel: Panel) -> NDArray[np.float64]:
    """Return 1 in the cells (time, site) that lie below a limit, -1 in those above one, and 0 in the others."""
    return np.where(panel.censored, np.where(False if panel.above is None else panel.above, -1.0, 1.0), 0.0)


def axis_names(geographic: bool) -> tuple[str, str]:
    """Name the coordinates in results, where ``x`` and ``y`` are the momentum and the value."""
    return ("lon", "lat") if geographic else ("easting", "northing")
