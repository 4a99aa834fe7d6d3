"""The mean: an intercept, a trend, a season, covariates, and each site's departures from them."""

from collections.abc import Mapping
from copy import copy
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from hamst_pymc.data.panel import Panel, has_data
from hamst_pymc.model.mean.covariates import position_axis, require_covariates
from hamst_pymc.model.options import Options
from hamst_pymc.model.process.equations import Values
from hamst_pymc.numerics.geometry import continuous_longitudes
from hamst_pymc.numerics.kernels.compiled import Array

_COLLINEAR = 1e-6  # the share of a column's sd that other columns leave unexplained


class Regressors(NamedTuple):
    """What multiplies each of the mean's parameters at some times and sites."""

    columns: dict[str, Array]  # (time, site or 1, coefficient)
    loadings: dict[str, Array]  # (time,), for a parameter with a value at each site

    def evaluate(self, p: Values, xp: Any = np) -> Any:
        """Return the mean, which broadcasts to (time, site)."""
        mean = sum(
            xp.dot(column, p[name]) if np.ndim(p[name]) else column[..., 0] * p[name]
            for name, column in self.columns.items()
        )
        if self.loadings:
            mean = mean + xp.dot(
                np.column_stack(list(self.loadings.values())), xp.stack([p[name] for name in self.loadings])
            )
        return mean


class Wave(NamedTuple):
    """A cosine or a sine that goes round ``order`` times in a ``period`` of time steps."""

    function: np.ufunc
    order: int
    period: float


def _cycles(periods: list[float], harmonics: int) -> dict[str, Wave]:
    """Name the waves: cos1, sin1, … for the first period, and cos1_2, … for the second. None comes twice."""
    waves: dict[str, Wave] = {}
    for index, period in enumerate(periods):
        taken, suffix = [wave.period / wave.order for wave in waves.values()], f"_{index + 1}" if index else ""
        for order, function in product(range(1, harmonics + 1), (np.cos, np.sin)):
            resolved = 2 * order < period or (2 * order == period and function is np.cos)
            if resolved and not np.isclose(taken, period / order).any():
                waves[f"{function.__name__}{order}{suffix}"] = Wave(function, order, period)
    return waves


class Mean:
    """Builds regressors with the scaling of the fitted panel, and fits them by least squares."""

    def __init__(self, panel: Panel, options: Options) -> None:
        self.options = options
        positions, seen = panel.calendar.positions(panel.times), has_data(panel)
        used = positions[seen.any(axis=1)]
        self.middle, self.span = (used[0] + used[-1]) / 2, used[-1] - used[0]
        seasons = options.season if isinstance(options.season, tuple) else (options.season,)
        self.periods = {
            season: self._period(panel, season) for season in seasons if season is not None and season is not False
        }
        self.cycles = _cycles(list(self.periods.values()), options.harmonics)
        self.waves = list(self.cycles)
        covariates = require_covariates(panel, options.covariates)
        self.longitudes = [name for name in covariates if position_axis(panel, name) == 0 and panel.geographic]
        covariates |= {name: continuous_longitudes(covariates[name], panel.coords[:, 0]) for name in self.longitudes}
        self.moments = {name: (values[seen].mean(), values[seen].std()) for name, values in covariates.items()}
        # The first level that occurs is the baseline.
        self.levels = {
            name: {int(code): panel.categories[name].levels[int(code)] for code in np.unique(covariates[name][seen])}
            for name in (covariates.keys() - panel.covariates.keys()) & panel.categories.keys()
        }
        for name, (centre, sd) in self.moments.items():
            if sd <= 1e-12 * abs(centre):
                raise ValueError(f"Covariate {name!r} is constant, so the intercept covers it. Drop it.")
        self.fitted = self.regressors(positions, covariates)
        self._refuse_collinear(seen)

    def over(self, panel: Panel) -> "Mean":
        """Return the same mean, with the same scaling, at the times of another ``panel`` of these sites."""
        other, covariates = copy(self), require_covariates(panel, self.options.covariates)
        other.fitted = self.regressors(panel.calendar.positions(panel.times), covariates)
        return other

    def _period(self, panel: Panel, season: Any) -> float:
        period = panel.calendar.steps_in(season) if isinstance(season, str) else float(season)
        if not 2 <= period < np.inf:
            raise ValueError(f"season={season!r} must span 2 or more time steps. Give a period, such as 12 or 'year'.")
        if period > 2 * (self.span + 1):
            raise ValueError(f"The data cover less than half of season={season!r}. Leave it out, or use trend=True.")
        return period

    def labels(self) -> dict[str, list[str]]:
        """Name the entries of each vector of coefficients."""
        named = [
            [f"{name}: {level}" for level in self.levels[name].values()][1:] if name in self.levels else [name]
            for name in self.moments
        ]
        return {"season": self.waves, "coefficient": [label for labels in named for label in labels]}

    def _columns_of(self, name: str, values: Array) -> list[Array]:
        """Return a number in its sds, or an indicator for each level of a category but its first."""
        if name not in self.levels:
            offsets = values - self.moments[name][0]
            return [((offsets + 180) % 360 - 180 if name in self.longitudes else offsets) / self.moments[name][1]]
        if not np.isin(values, list(self.levels[name])).all():
            raise ValueError(
                f"Covariate {name!r} has a category here that no fitted value had, so its effect is unknown. "
                f"Use one of {list(self.levels[name].values())}."
            )
        return [1.0 * (values == code) for code in self.levels[name]][1:]

    def waves_at(self, positions: Array) -> Array:
        """Return the season's waves (time, wave) at ``positions`` on the calendar."""
        waves = [wave.function(wave.order * (2 * np.pi * positions / wave.period)) for wave in self.cycles.values()]
        return np.column_stack(waves) if waves else np.zeros((len(positions), 0))

    def common_columns(self, positions: Array) -> dict[str, Array]:
        """Return the regressors (time, coefficient) that all sites share, at ``positions`` on the calendar."""
        columns = {"intercept": np.ones((len(positions), 1))}
        if self.options.trend:
            columns["trend"] = ((positions - self.middle) / self.span)[:, None]
        return columns | ({"season": self.waves_at(positions)} if self.waves else {})

    def regressors(self, positions: Array, covariates: Mapping[str, Array]) -> Regressors:
        """Return the regressors at ``positions`` (time,) on the calendar, for covariates (time, site)."""
        columns = {name: column[:, None] for name, column in self.common_columns(positions).items()}
        loadings = {"site_effect": np.ones(len(positions))}
        loadings |= {f"site_{name}": columns["season"][:, 0, k] for k, name in enumerate(self.waves)}
        if self.moments:
            scaled = [column for name in self.moments for column in self._columns_of(name, covariates[name])]
            columns["coefficient"] = np.stack(scaled, axis=-1)
        return Regressors(columns, loadings if self.options.site_effects else {})

    def _matrix(self, seen: Array) -> Array:
        columns = self.fitted.columns.values()
        return np.hstack([np.broadcast_to(column, (*seen.shape, column.shape[-1]))[seen] for column in columns])

    def _refuse_collinear(self, seen: Array) -> None:
        matrix = self._matrix(seen)
        names = [label for name in self.fitted.columns for label in self.labels().get(name, [name])]
        if len(matrix) <= len(names) + seen.shape[1]:
            raise ValueError(f"{len(matrix)} values are too few for this mean. Add data, or simplify the mean.")
        left = np.abs(np.diag(np.linalg.qr(matrix, mode="r"))) / np.sqrt(len(matrix))
        if (left < _COLLINEAR).any():
            index = int((left < _COLLINEAR).argmax())
            raise ValueError(f"{names[index]!r} is collinear with {', '.join(names[:index])}. Drop one of them.")

    def least_squares(self, values: Array) -> dict[str, Array]:
        """Estimate the coefficients and the site effects from ``values`` (time, site)."""
        seen = ~np.isnan(values)
        matrix, target, site = self._matrix(seen), values[seen], np.nonzero(seen)[1]
        coefficients, effects = np.linalg.lstsq(matrix, target)[0], np.zeros(seen.shape[1])
        if self.options.site_effects:
            both = np.column_stack([matrix, target - matrix @ coefficients])
            means = np.column_stack([np.bincount(site, column) for column in both.T]) / seen.sum(axis=0)[:, None]
            within = both - means[site]
            varies = within[:, :-1].std(axis=0) > _COLLINEAR
            coefficients[varies] += np.linalg.lstsq(within[:, :-1][:, varies], within[:, -1])[0]
            effects = np.bincount(site, target - matrix @ coefficients) / seen.sum(axis=0)
            coefficients[0] += effects.mean()
        ends = np.cumsum([column.shape[-1] for column in self.fitted.columns.values()])
        estimates = dict(zip(self.fitted.columns, np.split(coefficients, ends[:-1]), strict=True))
        estimates |= {name: np.zeros_like(effects) for name in self.fitted.loadings}
        return estimates | ({"site_effect": effects - effects.mean()} if self.options.site_effects else {})
