"""The data as a model sees them: transformed, standardised, and placed in space and time."""

from functools import cached_property

import numpy as np

from hamst_pymc.data.panel import Panel
from hamst_pymc.model.checks import check_panel
from hamst_pymc.model.equations import Values
from hamst_pymc.model.mean import Mean, static_covariates
from hamst_pymc.model.options import Options
from hamst_pymc.model.scale import transformed
from hamst_pymc.model.space import Space
from hamst_pymc.model.wild import find_wild
from hamst_pymc.numerics.compiled import Array


class Frame:
    """Sites without data play no part, so arrays are over the ``fitted`` sites.

    ``wild`` (time, site) marks readings to treat as gaps; by default they are found, if the options ask for that.
    """

    def __init__(self, panel: Panel, options: Options, wild: Array | None = None) -> None:
        check_panel(panel)
        self.panel, self.options = panel, options
        self.fitted = np.flatnonzero(~np.isnan(panel.values).all(axis=0))
        self.data = data = panel.isel(site=self.fitted)
        self.readings = self.values = np.ascontiguousarray(transformed(data, options.transform))
        self.positions = data.calendar.positions(data.times)
        axes = static_covariates(data, options.axes)
        self.space = Space(data.coords, data.geographic, options.variant == "paper", axes)
        self.points, self.located = self.space.points(data.coords), self.space.located(data.coords, axes)
        self.site_points = self.space.site_points(data.coords, axes)
        self.mean = Mean(data, options)
        self._standardize()
        if wild is None and options.screen:
            wild = find_wild(self.anomalies(self.values, self.guess), self.points)
        self.wild = np.zeros(self.values.shape, dtype=bool) if wild is None else wild
        if self.wild.any():
            self.values = np.where(self.wild, np.nan, self.readings)
            self._standardize()
        self.missing = np.isnan(self.values)

    def _standardize(self) -> None:
        """Find the centre and scale that leave anomalies of unit variance, and a first guess at the mean."""
        middle = np.nanmean(self.values)
        guess = self.mean.least_squares(self.values - middle)
        self.centre, self.scale, self.spread = 0.0, 1.0, 1.0
        if self.options.standardize:
            self.centre = float(middle + guess["intercept"][0])
            self.scale = float(np.nanstd(self.values - middle - self.mean.fitted.evaluate(guess)))
            if not self.scale > 1e-9 * np.nanstd(self.values):
                raise ValueError("The mean explains the values exactly. Check that no covariate is the value itself.")
            self.spread = float(np.nanstd(self.values)) / self.scale
        guess["intercept"] += middle - self.centre
        self.guess = {name: value / self.scale for name, value in guess.items()}

    @cached_property
    def reach(self) -> float:
        """A little more than the largest anomaly that was seen."""
        return float(1.1 * np.nanmax(np.abs(self.anomalies(self.values, self.guess))))

    def anomalies(self, values: Array, p: Values) -> Array:
        """Standardise transformed ``values`` (time, site) and subtract the mean."""
        return (values - self.centre) / self.scale - self.mean.fitted.evaluate(p)

    def from_anomalies(self, anomalies: Array, p: Values) -> Array:
        """Undo ``anomalies``."""
        return (anomalies + self.mean.fitted.evaluate(p)) * self.scale + self.centre
