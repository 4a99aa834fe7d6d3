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
from hamst_pymc.model.values.censoring import as_censored
from hamst_pymc.model.values.observations import Observations
from hamst_pymc.model.values.outliers import find_wild
from hamst_pymc.numerics.blocks import nearest
from hamst_pymc.numerics.kernels.compiled import Array

_FINE = 0.035  # of the variance; sea temperatures on a grid have 0.002 to 0.02, and dense stations 0.08 or more
_LEAST_COUNTED_REACH = 3.0  # small counts hide how far the field moves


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
        floored = as_censored(panel, options.limits)
        if base is None:
            check_panel(floored, options.family != "gaussian")
        self.panel, self.base = panel, base
        self.fitted: Array = base.fitted if base else np.flatnonzero(has_data(panel).any(axis=0))
        self.data = data = floored.isel(site=self.fitted)
        self.observed = observed = Observations(data, options)
        self.censored, self.bounds, self.counts = observed.censored, observed.bounds, observed.counts
        self.counted, self.partial = observed.counted, observed.partial
        self.readings = self.values = observed.exact
        self.stand_ins = observed.stand_ins  # the values, with a rough one in each partial cell
        axes = base.axes if base else static_covariates(data, options.axes)
        super().__init__(options, data.coords, data.geographic, axes, data.calendar.positions(data.times))
        self.site_points = self.space.site_points(data.coords, axes)
        self.mean: Mean = base.mean.over(data) if base else Mean(data, options)
        self._standardize()
        if wild is None and options.screen:
            wild = find_wild(self.departures(self.stand_ins, self.guess), self.points) & ~self.censored
        self.wild = np.zeros(self.values.shape, dtype=bool) if wild is None else wild
        if self.wild.any():
            self.values, self.stand_ins = np.where(self.wild, np.nan, [self.readings, self.stand_ins])
            self._standardize()
        self.missing = np.isnan(self.values)  # partial cells too
        farthest = float(1.1 * np.nanmax(np.abs(self.departures(self.stand_ins, self.guess))))
        self.reach = base.reach if base else max(farthest, _LEAST_COUNTED_REACH if self.counts else 0.0)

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
    def is_fine_grid(self) -> bool:
        """Whether the fitted anomalies hardly differ from the mean of their four nearest neighbours'."""
        if self.base is not None:
            return self.base.is_fine_grid
        anomalies = self.departures(self.stand_ins, self.guess)
        contrasts = anomalies - anomalies[:, nearest(self.points, self.points, 5)[:, 1:]].mean(axis=2)
        return bool(np.nansum(contrasts**2) < _FINE * np.sum(anomalies[np.isfinite(contrasts)] ** 2))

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
            if self.counts:  # whose stand-ins are shrunk, the more the less a count says
                self.scale = max(
                    self.scale, (1 + self.counts.slope_and_weight(np.nan_to_num(values))[1].mean()) ** -0.5
                )
            if not self.scale > 1e-9 * np.nanstd(values):
                raise ValueError("The mean explains the values exactly. Check that no covariate is the value itself.")
            self.spread = max(float(np.nanstd(values)) / self.scale, 1.0 if self.counts else 0.0)
        guess["intercept"] += middle - self.centre
        self.guess = {name: value / self.scale for name, value in guess.items()}

    def departures(self, values: Array, p: Values) -> Array:
        """Standardise transformed ``values`` (time, site) and subtract the regression."""
        return (values - self.centre) / self.scale - self.mean.fitted.evaluate(p)

    def rough_departures(self, p: Values) -> Array:
        """Return the departures (time, site) from the regression as far as the data alone tell, with NaN in gaps."""
        if not self.counts:
            return self.departures(self.stand_ins, p)
        found = self.counts.working_residuals(self.centre + self.scale * self.mean.fitted.evaluate(p)) / self.scale
        fitted = found[: self.n_fitted_times]  # over which they average zero, but for the bias of a log
        return found - np.nansum(fitted, axis=0) / np.isfinite(fitted).sum(axis=0).clip(1)
