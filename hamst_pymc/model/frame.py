"""The data as a model sees them: transformed, standardised, and placed in space and time."""

from functools import cached_property, partial

import numpy as np

from hamst_pymc.data.panel import Panel, has_data
from hamst_pymc.model import choices
from hamst_pymc.model.checks import check_panel, require_panel
from hamst_pymc.model.families.base import Family
from hamst_pymc.model.mean.covariates import static_covariates, with_summed_size
from hamst_pymc.model.mean.own_mean import UNIT
from hamst_pymc.model.mean.regressors import Mean
from hamst_pymc.model.options import Options
from hamst_pymc.model.process.equations import Values
from hamst_pymc.model.setting import UnitFreeSetting
from hamst_pymc.model.space.positions import Space
from hamst_pymc.model.values.censoring import as_censored
from hamst_pymc.model.values.copies import originals
from hamst_pymc.model.values.observations import family_of, with_usable_sizes
from hamst_pymc.model.values.outliers import find_outliers
from hamst_pymc.model.values.tobit import censored_moments, fit_tobit
from hamst_pymc.numerics.blocks import nearest
from hamst_pymc.runtime.types import Array

_ROUGH_GUESS = 0.5  # the sd that a guess gives the mean, over that of the local noise
_WILD_ERROR = 7.0  # a reading within so many of its known sds of the mean is no outlier
_LEAST_COUNTED_REACH = 3.0  # small counts hide how far the field moves


class Frame(UnitFreeSetting):
    """Sites without data of their own play no part, so arrays are over the ``fitted`` sites.

    ``set_aside`` (time, site) marks readings to treat as gaps; by default they are found. They are ``outliers``,
    or else ``unexplained``: a covariate has a hole there, and the guess at it is too rough to leave a usable anomaly.
    A frame with a ``base`` holds other times of that one's sites, and keeps its scaling. It builds its regressors,
    unless it is given a ``mean`` that has them.
    """

    centre: float
    scale: float
    spread: float
    guess: dict[str, Array]
    hidden_variance = 0.0  # of the values about their stand-ins, over all cells with data

    def __init__(
        self,
        panel: Panel,
        options: Options,
        set_aside: Array | None = None,
        base: "Frame | None" = None,
        mean: Mean | None = None,
        space: Space | None = None,
    ) -> None:
        require_panel(panel)
        floored = as_censored(with_usable_sizes(panel, options), options.limits)
        seen = has_data(panel)
        censored_share = int(floored.censored.sum()) / max(int(seen.sum()), 1)
        self.originals: Array = base.originals if base else originals(panel, options)
        self.fitted = np.flatnonzero(self.originals == np.arange(len(panel.sites)))
        size = choices.Size(len(panel.times), len(self.fitted), censored_share)
        options = choices.for_size(options, size)
        if base is None:
            check_panel(floored, options.discrete)
        if len(self.fitted) < 2:
            raise ValueError("All the sites have the same values, so they hold one series. Check the column of sites.")
        self.panel = with_summed_size(panel, options)
        self.base = base
        self.data = data = floored.isel(site=self.fitted)
        axes = base.axes if base else static_covariates(data, options.axes)
        positions = data.calendar.positions(data.times)
        super().__init__(options, data.coords, data.geographic, axes, positions, base.space if base else space)
        self.mean: Mean = mean or (base.mean.over(data) if base else Mean(data, options))
        self.options = choices.for_values(options, data, partial(self.mean.matrix, has_data(data), self.mean.linear))
        self._take(family_of(data, self.options))
        self.readings = self.family.measured  # with any that are set aside
        self.stand_ins = self.family.stand_ins()  # the values, with a rough one in each partial cell
        self._standardize()
        self.set_aside = self._unusable() if set_aside is None else set_aside
        self.unexplained = self.set_aside & self.mean.covariates.holes[-len(self.values) :]
        self.outliers = self.set_aside & ~self.unexplained
        if self.set_aside.any():
            self._take(self.family.without(self.set_aside))
            self.stand_ins = np.where(self.set_aside, np.nan, self.stand_ins)
            self._standardize()
        self.missing = np.isnan(self.values)  # partial cells too
        anomalies = self.departures(self.stand_ins, self.guess)
        self.options = choices.for_anomalies(self.options, anomalies, self.points)
        farthest = float(1.1 * np.nanmax(np.abs(anomalies)))
        self.reach = base.reach if base else max(farthest, _LEAST_COUNTED_REACH if options.discrete else 0.0)

    def _take(self, family: Family) -> None:
        """Keep the ``family``, and what it says of each cell (time, site)."""
        self.family = family
        self.values = family.exact
        self.censored = family.truncated
        self.bounds = family.bounds
        self.indirect = family.indirect
        self.partial = family.partial

    @cached_property
    def guess_variances(self) -> Array:
        """The variance (time, site) that guesses at the covariates' holes add to the standardised mean."""
        return np.zeros(self.values.shape) + self.mean.guess_variances(self.guess, self.positions)

    @cached_property
    def anomaly_variance(self) -> float:
        """The variance of the standardised values about the least-squares mean."""
        return float(np.nanvar(self.departures(self.stand_ins, self.guess)))

    def _unusable(self) -> Array:
        """Find the readings (time, site) to set aside."""
        anomalies = self.departures(self.stand_ins, self.guess)
        holes = self.mean.covariates.holes
        found = np.zeros(anomalies.shape, dtype=bool)
        if self.options.screen:
            as_read = np.where(self.indirect, self.departures(self.readings, self.guess), anomalies)
            beyond_its_error = np.abs(as_read) >= _WILD_ERROR * self.family.error_sds / self.scale
            found |= find_outliers(as_read, self.points) & beyond_its_error & ~self.censored
        exact = np.isfinite(self.readings) & holes
        if exact.any():
            variances = self.mean.guess_variances(self.guess, self.positions)
            rough = exact & (variances > _ROUGH_GUESS**2 * self._local_variance(np.where(holes, np.nan, anomalies)))
            # A site that mostly lacks a covariate keeps its values. Its level and nugget take up the errors.
            found |= rough & (2 * rough.sum(axis=0) <= has_data(self.data).sum(axis=0))
        return found

    def _local_variance(self, anomalies: Array) -> float:
        """Return the mean square of the ``anomalies`` (time, site) about the mean of their nearest neighbours'."""
        around = anomalies[:, nearest(self.points, self.points, 5)[:, 1:]]
        contrasts = anomalies - np.nansum(around, axis=2) / np.maximum(np.isfinite(around).sum(axis=2), 1)
        return float(np.nansum(contrasts**2) / max(np.isfinite(contrasts).sum(), 1))

    @property
    def n_fitted_times(self) -> int:
        """The number of leading times that the parameters were fitted to."""
        return len((self.base or self).positions)

    @cached_property
    def offset(self) -> Array | float:
        """The formula's offsets plus a modeller's own mean at its first guess, in the transformed values' unit."""
        offsets = sum(self.mean.fitted.offsets.values(), 0.0)
        function = self.mean.fitted.own
        own_mean = self.options.own_mean
        if function is None or own_mean is None:
            return offsets
        values = function(own_mean.guess)
        bad = ~np.isfinite(values)
        if bad.any():
            row, column = np.argwhere(bad)[0]
            raise ValueError(
                f"mean= is not finite at site {self.data.sites[column]}, {self.data.times[row]}. Check the covariates "
                "there, and the priors or the initval of the variables that it reads."
            )
        return values + offsets

    def _standardize(self) -> None:
        """Find the centre and scale that leave anomalies of unit variance, and a first guess at the mean."""
        if (base := self.base) is not None:
            self.centre, self.scale, self.spread, self.guess = base.centre, base.scale, base.spread, base.guess
        if self.censored.any() and self.options.revision >= 4:
            self.hidden_variance = self._expect_censored()
        if base is not None:
            return
        values = self.stand_ins - self.offset
        middle = np.nanmean(values)
        guess = self.mean.least_squares(values - middle)
        self.centre = 0.0
        self.scale = 1.0
        self.spread = 1.0
        if self.options.standardize:
            self.centre = float(middle + guess["intercept"][0])
            departures = values - middle - self.mean.fitted.linear(guess)
            sd = np.sqrt(np.nanvar(departures) + self.hidden_variance)
            self.scale = float(self.family.field_scale(departures, sd))
            if not self.scale > 1e-9 * np.nanstd(values):
                raise ValueError("The mean explains the values exactly. Check that no covariate is the value itself.")
            whole = float(np.sqrt(np.nanvar(values) + self.hidden_variance))
            self.spread = max(whole / self.scale, 1.0 if self.options.discrete else 0.0)
        guess["intercept"] += middle - self.centre
        self.guess = {name: value / self.scale for name, value in guess.items()}
        if self.options.own_mean:
            self.guess |= self.options.own_mean.guess
        if self.options.own_mean or self.options.terms.offsets:
            self.guess[UNIT] = np.array(1 / self.scale)

    def _expect_censored(self) -> float:
        """Let each censored cell's stand-in be its expected value. Return the mean variance that this hides."""
        seen = np.isfinite(self.stand_ins)
        sides = self.family.truncation
        means = np.zeros(seen.shape)
        if (base := self.base) is not None:
            means += base.centre + base.scale * self.mean.fitted.evaluate(base.guess)
            sd = base.scale * (1.0 if self.options.standardize else np.sqrt(base.anomaly_variance))
        else:
            rough = self.mean.least_squares(self.stand_ins - self.offset)
            noise = np.nanstd(self.stand_ins - self.offset - self.mean.fitted.linear(rough)) + 1e-300
            level_sd = max(1.0, min(rough["site_effect"].std() / noise, 1e3)) if self.options.site_effects else 1e-3
            matrix = self.mean.matrix(seen, list(self.mean.fitted.columns))
            reported = self.family.readings - self.offset
            means[seen], sd = fit_tobit(matrix, np.nonzero(seen)[1], reported[seen], sides[seen], level_sd)
            means += self.offset
        cells = self.censored
        self.stand_ins = self.stand_ins.copy()
        self.stand_ins[cells], variances = censored_moments(means[cells], sd, self.bounds[cells], sides[cells])
        return float(variances.sum() / seen.sum())

    def departures(self, values: Array, p: Values) -> Array:
        """Standardise transformed ``values`` (time, site) and subtract the regression."""
        return (values - self.centre) / self.scale - self.mean.fitted.evaluate(p)

    def rough_departures(self, p: Values) -> Array:
        """Return the departures (time, site) from the regression as far as the data alone tell, with NaN in gaps."""
        mean = self.centre + self.scale * self.mean.fitted.evaluate(p)
        return self.family.departures(self.stand_ins, mean, self.n_fitted_times) / self.scale
