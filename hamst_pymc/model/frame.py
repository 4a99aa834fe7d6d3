"""The data as a model sees them: transformed, standardised, and placed in space and time."""

from functools import cached_property

import numpy as np

from hamst_pymc.data.panel import Panel, has_data
from hamst_pymc.model.checks import check_panel, require_panel
from hamst_pymc.model.mean.covariates import static_covariates
from hamst_pymc.model.mean.regressors import Mean
from hamst_pymc.model.options import Options
from hamst_pymc.model.process.equations import Values
from hamst_pymc.model.setting import Setting
from hamst_pymc.model.values.censoring import transformed_limits, with_floor
from hamst_pymc.model.values.outliers import find_wild
from hamst_pymc.model.values.transforms import transformed
from hamst_pymc.numerics.kernels.compiled import Array


class Frame(Setting):
    """Sites without data play no part, so arrays are over the ``fitted`` sites. Distances are free of units.

    ``wild`` (time, site) marks readings to treat as gaps; by default they are found, if the options ask for that.
    A frame with a ``base`` holds other times of that one's sites, and keeps its scaling.
    """

    centre: float
    scale: float
    spread: float
    guess: dict[str, Array]

    def __init__(self, panel: Panel, options: Options, wild: Array | None = None, base: "Frame | None" = None) -> None:
        require_panel(panel)
        options = options.for_record(len(panel.times))
        floored = with_floor(panel, options.censored_below)
        if base is None:
            check_panel(floored)
        self.panel, self.base = panel, base
        self.fitted: Array = base.fitted if base else np.flatnonzero(has_data(panel).any(axis=0))
        self.data = data = floored.isel(site=self.fitted)
        self.censored, self.bounds = data.censored, transformed_limits(data, options.transform)
        self.readings = self.values = np.ascontiguousarray(transformed(data, options.transform))
        axes = base.axes if base else static_covariates(data, options.axes)
        super().__init__(options, data.coords, data.geographic, axes, data.calendar.positions(data.times))
        self.site_points = self.space.site_points(data.coords, axes)
        self.mean: Mean = base.mean.over(data) if base else Mean(data, options)
        self._standardize()
        if wild is None and options.screen:
            wild = find_wild(self.departures(self.stand_ins, self.guess), self.points) & ~self.censored
        self.wild = np.zeros(self.values.shape, dtype=bool) if wild is None else wild
        if self.wild.any():
            self.values = np.where(self.wild, np.nan, self.readings)
            self._standardize()
        self.missing = np.isnan(self.values)  # censored cells too
        self.reach = base.reach if base else float(1.1 * np.nanmax(np.abs(self.departures(self.stand_ins, self.guess))))

    def points_of(self, coords: Array) -> Array:
        """Return the points (site, axis) by which sites are grouped and their neighbours found."""
        return self.space.points(coords)

    def locate(self, coords: Array, axes: Array) -> Array:
        """Return the points (site, axis) between which the equations measure distance."""
        return self.space.located(coords, axes)

    @property
    def n_fitted_times(self) -> int:
        """The number of leading times that the parameters were fitted to."""
        return len((self.base or self).positions)

    @cached_property
    def depth(self) -> float:
        """A rough guess at how far below its bound a censored value lies."""
        return float(np.nanstd(np.where(self.censored, self.bounds, self.readings)) * (0.25 + self.censored.mean()))

    @property
    def stand_ins(self) -> Array:
        """The values (time, site), with a rough one in each censored cell."""
        return np.where(self.censored, self.bounds - self.depth, self.values)

    def _standardize(self) -> None:
        """Find the centre and scale that leave anomalies of unit variance, and a first guess at the mean."""
        if (base := self.base) is not None:
            self.centre, self.scale, self.spread, self.guess = base.centre, base.scale, base.spread, base.guess
            return
        values = self.stand_ins
        middle = np.nanmean(values)
        guess = self.mean.least_squares(values - middle)
        self.centre, self.scale, self.spread = 0.0, 1.0, 1.0
        if self.options.standardize:
            self.centre = float(middle + guess["intercept"][0])
            self.scale = float(np.nanstd(values - middle - self.mean.fitted.evaluate(guess)))
            if not self.scale > 1e-9 * np.nanstd(values):
                raise ValueError("The mean explains the values exactly. Check that no covariate is the value itself.")
            self.spread = float(np.nanstd(values)) / self.scale
        guess["intercept"] += middle - self.centre
        self.guess = {name: value / self.scale for name, value in guess.items()}

    def departures(self, values: Array, p: Values) -> Array:
        """Standardise transformed ``values`` (time, site) and subtract the regression."""
        return (values - self.centre) / self.scale - self.mean.fitted.evaluate(p)
