"""Measurements at sites over time."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from hamst_pymc.data.times import Calendar


@dataclass(frozen=True, repr=False, eq=False)
class Panel:
    """Measurements at sites over time, as returned by `read_panel`.

    Attributes
    ----------
    values : ndarray (time, site)
        NaN where nothing was measured.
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
        )

    def hide(self, sites: Iterable[Any]) -> "Panel":
        """Return a copy in which the named ``sites`` have no values, so that a fit can predict them."""
        names = [sites] if isinstance(sites, str) else list(sites)
        if unknown := [name for name in names if name not in self.sites]:
            raise ValueError(f"The panel has no site {unknown[0]!r}. Use names from panel.sites.")
        return replace(self, values=np.where(self.sites.isin(names), np.nan, self.values))

    def to_xarray(self) -> xr.Dataset:
        """Return the variable ``value`` and the covariates over (time, site), with the sites' positions."""
        variables = {name: (("time", "site"), values) for name, values in self.covariates.items()}
        value = (("time", "site"), self.values, {"long_name": self.name, "units": self.units})
        return xr.Dataset({**variables, "value": value}, labels(self.times, self.sites, self.coords, self.geographic))

    def __repr__(self) -> str:
        missing = np.isnan(self.values)
        first, last = self.times[[0, -1]].astype(str)
        low, high = self.coords.min(axis=0), self.coords.max(axis=0)
        axes = ("lon", "lat") if self.geographic else ("x", "y")
        lines = [
            f"Panel of {self.label}: {len(self.sites)} sites × {len(self.times)} times",
            f"  times    {first} to {last}, {self.calendar.describe()}",
            "  sites    " + ", ".join(f"{axis} {a:g} to {b:g}" for axis, a, b in zip(axes, low, high, strict=True)),
            f"  missing  {missing.mean():.1%}" + (f", {empty} empty sites" if (empty := missing.all(0).sum()) else ""),
        ]
        if not missing.all():
            lines.append(f"  values   {np.nanmin(self.values):.4g} to {np.nanmax(self.values):.4g}")
        if self.covariates:
            lines.append("  covariates  " + ", ".join(self.covariates))
        return "\n".join(lines)


def axis_names(geographic: bool) -> tuple[str, str]:
    """Name the coordinates in results, where ``x`` and ``y`` are the momentum and the value."""
    return ("lon", "lat") if geographic else ("easting", "northing")


def labels(times: pd.Index, sites: pd.Index, coords: NDArray[Any], geographic: bool) -> dict[str, Any]:
    """Return the xarray coordinates of an array over (time, site)."""
    positions = {name: ("site", coords[:, axis]) for axis, name in enumerate(axis_names(geographic))}
    return {"time": times.to_numpy(), "site": sites.to_numpy(), **positions}
