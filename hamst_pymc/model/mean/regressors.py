"""The mean: an intercept, a trend, a season, a formula's terms, and each site's departures from them."""

from collections.abc import Iterator, Mapping
from copy import copy
from itertools import chain, compress, product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hamst_pymc.data.panel import Panel, has_data
from hamst_pymc.model.mean.covariates import Covariates, changes_over_time, is_derived, position_axis
from hamst_pymc.model.mean.factors import TREND, source_of
from hamst_pymc.model.mean.own_mean import UNIT, MeanFunction, cells_dataset
from hamst_pymc.model.mean.predictors import Group, Offset, Predictor, Spline, Variables
from hamst_pymc.model.options import Options
from hamst_pymc.model.process.equations import Values
from hamst_pymc.numerics.geometry import continuous_longitudes
from hamst_pymc.runtime.quiet import warn
from hamst_pymc.runtime.types import Array, ArrayModule, Tensor

MOST_COEFFICIENTS = 1000
_GUESSES = 24  # at the covariates' holes, over which the regressors are averaged
_YEARS = (1700, 2200)
_LEEWAY = 0.01  # sds beyond a fitted range that pass without a warning
_COLLINEAR = 1e-6  # the share of a column's sd that other columns leave unexplained


class Regressors(NamedTuple):
    """What multiplies each of the mean's parameters at some times and sites."""

    columns: dict[str, Array]  # (time, site or 1, coefficient)
    loadings: dict[str, Array]  # (time,), for a parameter with a value at each site
    slopes: dict[str, Array]  # (time, site), for such a parameter whose covariate differs between the sites
    offsets: dict[str, Array]  # (time, site), by label, in the unit of the transformed values
    own: MeanFunction | None = None  # a modeller's own mean

    @property
    def by_site(self) -> list[str]:
        """The parameters with a value at each site."""
        return [*self.loadings, *self.slopes]

    def from_row(self, first: int) -> "Regressors":
        """Leave out the times before row ``first``."""
        later = [{name: values[first:] for name, values in kind.items()} for kind in self.arrays]
        return Regressors._make([*later, self.own.from_row(first) if self.own else None])

    @property
    def arrays(self) -> tuple[dict[str, Array], ...]:
        """The regressors of the library's own terms."""
        return self.columns, self.loadings, self.slopes, self.offsets

    def evaluate(self, p: Values, xp: ArrayModule = np) -> Tensor:
        """Return the standardised mean, which broadcasts to (time, site)."""
        mean = self.linear(p, xp)
        if self.offsets:
            mean = mean + sum(self.offsets.values()) * p[UNIT]
        return mean if self.own is None else mean + self.own(p, xp) * p[UNIT]

    def linear(self, p: Values, xp: ArrayModule = np) -> Tensor:
        """Return the library's own terms of the mean, which are linear in ``p``."""
        mean = sum(
            xp.dot(column, p[name]) if np.ndim(p[name]) else column[..., 0] * p[name]
            for name, column in self.columns.items()
        )
        if self.loadings:
            mean = mean + xp.dot(
                np.column_stack(list(self.loadings.values())), xp.stack([p[name] for name in self.loadings])
            )
        return sum((values * p[name] for name, values in self.slopes.items()), mean)


class Harmonic(NamedTuple):
    """A cosine or a sine that goes round ``order`` times in a ``period`` of time steps."""

    function: np.ufunc
    order: int
    period: float


def _cycles(periods: list[float], harmonics: int) -> dict[str, Harmonic]:
    """Name the harmonics: cos1, sin1, … for the first period, and cos1_2, … for the second. None comes twice."""
    cycles: dict[str, Harmonic] = {}
    for index, period in enumerate(periods):
        taken = [harmonic.period / harmonic.order for harmonic in cycles.values()]
        suffix = f"_{index + 1}" if index else ""
        for order, function in product(range(1, harmonics + 1), (np.cos, np.sin)):
            resolved = 2 * order < period or (2 * order == period and function is np.cos)
            if resolved and not np.isclose(taken, period / order).any():
                cycles[f"{function.__name__}{order}{suffix}"] = Harmonic(function, order, period)
    return cycles


def _steps_in_a_year(panel: Panel) -> tuple[float, str]:
    """Return the steps in the unit of time that a trend is given in, and its name. Numbers such as 1951 are years."""
    calendar, times = panel.calendar, panel.times
    if calendar.unit != "number":
        return calendar.steps_in("year"), "year"
    whole_years = np.all(times % 1 == 0) and _YEARS[0] <= times[0] and times[-1] <= _YEARS[1]
    return 1 / calendar.step, "year" if whole_years else "time unit"


def _check_names(panel: Panel, options: Options) -> None:
    """Raise if the formula names something that the panel lacks, or that could be two things."""
    terms = options.terms
    known = [*panel.covariates, *panel.categories]
    if terms.response not in (None, "value", "y", panel.name):
        raise ValueError(
            f"The formula's left side is {terms.response}, but the panel holds {panel.name}. Leave it out."
        )
    for factor in terms.variables:
        for name in map(source_of, factor.names):
            if name not in (*known, *options.covariates) and not is_derived(panel, name):
                raise ValueError(
                    f"The formula's term {factor.label} names {name!r}, which the panel lacks. "
                    f"It has {known}, its coordinates and {TREND}."
                )
    if TREND in known and options.revision >= 4 and (terms.has_trend or any(own.is_trend for own in terms.factors)):
        raise ValueError(
            f"In a formula, {TREND} is the time, but the panel has a column of that name too. Write `{TREND}` in "
            "backticks for the column, and pass trend=True for the time; or rename the column."
        )


class Mean:
    """Builds regressors with the scaling of the fitted panel, and fits them by least squares."""

    def __init__(self, panel: Panel, options: Options) -> None:
        self.options = options
        self.panel = panel
        positions = panel.calendar.positions(panel.times)
        seen = has_data(panel)
        used = positions[seen.any(axis=1)]
        self.middle = (used[0] + used[-1]) / 2
        self.span = used[-1] - used[0]
        seasons = options.season if isinstance(options.season, tuple) else (options.season,)
        self.periods = {
            season: self._period(panel, season) for season in seasons if season is not None and season is not False
        }
        self.cycles = _cycles(list(self.periods.values()), options.harmonics)
        self.harmonic_names = list(self.cycles)
        self.years = _steps_in_a_year(panel)
        _check_names(panel, options)
        self.covariates = Covariates(panel, options)
        terms = options.terms
        covariates = self.covariates.given
        self._longitudes = {
            n: panel.coords[:, 0] for n in covariates if panel.geographic and position_axis(panel, n) == 0
        }
        variables = self._variables(positions, covariates)
        self.predictors = {factor: Predictor(factor, panel, variables, seen) for factor in terms.factors}
        self.products = [[self.predictors[factor] for factor in factors] for factors in terms.products]
        self._kept = np.ones(self._count_coefficients(), dtype=bool)
        self._combinations = {index: own[seen] for index, own in self._level_combinations(variables).items()}
        self.splines = {}
        for number, (factor, knots) in enumerate(terms.splines, 1):
            values = self.predictors[factor].columns(variables)[0][seen]
            self.splines[f"spline{number}"] = Spline(self.predictors[factor], values[~np.isnan(values)], knots)
        self.groups = {f"group{k}": Group(factor, panel, variables, seen) for k, factor in enumerate(terms.groups, 1)}
        self.offsets = [Offset(factor, panel, variables) for factor in terms.offsets]
        varying = [self.predictors[factor] for factor in terms.slopes if not factor.is_trend]
        self.slopes = {f"site_slope{number}": predictor for number, predictor in enumerate(varying, 1)}
        for own in varying:
            if own.levels or not any(changes_over_time(panel, name) for name in own.factor.names):
                raise ValueError(f"The term ({own.label} | site) needs a number that changes over time. Drop '| site'.")
        self.fitted = self._expected(positions)
        self.linear = [name for name in self.fitted.columns if name not in self.random]
        self._settle_collinear(seen)

    @property
    def random(self) -> list[str]:
        """The terms with columns whose weights are random effects."""
        return [*self.splines, *self.groups]

    def _count_coefficients(self) -> int:
        count = sum(prod(len(own.labels) for own in predictors) for predictors in self.products)
        if count > MOST_COEFFICIENTS and self.options.revision >= 4:
            raise ValueError(
                f"The formula has {count:,} coefficients, and the limit is {MOST_COEFFICIENTS:,}. "
                "Drop some interactions, or merge some levels."
            )
        return count

    def _level_combinations(self, variables: Variables) -> dict[int, Array]:
        """Number the combinations of levels (time, site) in each product of two or more categories."""
        found = {}
        for index, predictors in enumerate(self.products):
            if len(predictors) > 1 and all(
                own.levels and set(own.factor.names) <= variables.keys() for own in predictors
            ):
                found[index] = np.zeros(())
                for own in predictors:
                    values = own.values(variables)
                    ranks = np.where(np.isnan(values), np.nan, np.searchsorted(list(own.levels), values))
                    found[index] = found[index] * len(own.levels) + ranks
        return found

    def _at_guesses(self, positions: Array) -> Iterator[Regressors]:
        """Yield the regressors at some guesses at the covariates' holes, always the same ones."""
        rng = np.random.default_rng(0)
        for _ in range(_GUESSES):
            covariates = self.covariates.draw(rng)
            regressors = self.regressors(positions, covariates, self.covariates.given)
            yield self.with_own_mean(regressors, self.panel, covariates)

    def _expected(self, positions: Array) -> Regressors:
        """Return the regressors, averaged over the guesses where a covariate has a hole."""
        if not self.covariates.n_holes:
            return self.regressors(positions, self.covariates.given)._replace(own=self._own_function())
        guesses = self._at_guesses(positions)
        average = next(guesses)
        for count, other in enumerate(guesses, 2):
            for means, values in zip(average.arrays, other.arrays, strict=True):
                means |= {name: mean + (values[name] - mean) / count for name, mean in means.items()}
        return average._replace(own=self._own_function())

    @property
    def cells(self) -> xr.Dataset:
        """What a modeller's own mean is called with. A hole holds the guesses' mean, or one guess at a category."""
        rng = np.random.default_rng(0)
        names = self.options.own_mean.covariates if self.options.own_mean else ()
        guesses = [self.covariates.draw(rng) for _ in range(_GUESSES if self.covariates.n_holes else 1)]
        covariates = {name: guesses[0][name] for name in names}
        for name in (covariates.keys() & self.covariates.n_holes.keys()) - self.panel.categories.keys():
            average = np.mean([guess[name] for guess in guesses], axis=0)
            covariates[name] = np.where(np.isnan(self.covariates.given[name]), average, covariates[name])
        return cells_dataset(self.panel, covariates, self.panel.categories)

    def _own_function(self) -> MeanFunction | None:
        return self.options.own_mean.at(self.cells) if self.options.own_mean else None

    def with_own_mean(self, regressors: Regressors, cells: Panel, covariates: Mapping[str, Array]) -> Regressors:
        """Add to the ``regressors`` of any ``cells`` a modeller's own mean, for complete covariates (time, site)."""
        if (own_mean := self.options.own_mean) is None:
            return regressors
        read = {name: covariates[name] for name in own_mean.covariates}
        return regressors._replace(own=own_mean.at(cells_dataset(cells, read, self.panel.categories)))

    def guess_variances(self, p: Values, positions: Array) -> Array | float:
        """Return the variance (time, site) that the guesses at the covariates' holes give the mean at ``p``."""
        if not self.covariates.n_holes:
            return 0.0
        expected = self.fitted.evaluate(p)
        return sum((own.evaluate(p) - expected) ** 2 for own in self._at_guesses(positions)) / (_GUESSES - 1)

    def new_level_variances(self, p: Values) -> Array | float:
        """Return the variance (time, site) that the groups' levels add to the mean, where the fit did not see them."""
        given = self.covariates.given
        return sum((p[f"{name}_sd"] ** 2 * own.is_new(given[own.name]) for name, own in self.groups.items()), 0.0)

    def over(self, panel: Panel) -> "Mean":
        """Return the same mean, with the same scaling, at the times of another ``panel`` of these sites."""
        other = copy(self)
        other.panel = panel
        other.covariates = Covariates(panel, self.options)
        other.fitted = other._expected(panel.calendar.positions(panel.times))
        return other

    def from_row(self, first: int) -> "Mean":
        """Return the same mean with the regressors from row ``first`` on, whose guesses the earlier rows informed."""
        other = copy(self)
        other.fitted = self.fitted.from_row(first)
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
        return {"season": self.harmonic_names, "coefficient": [label for label, _ in self.coefficients()]}

    def coefficients(self) -> list[tuple[str, list[Predictor]]]:
        """List each coefficient's label, with the predictors of its term."""
        every = [
            (" × ".join(labels), predictors)
            for predictors in self.products
            for labels in product(*(own.labels for own in predictors))
        ]
        return list(compress(every, self._kept))

    def _variables(self, positions: Array, covariates: Mapping[str, Array]) -> dict[str | None, Array]:
        """Return the covariates with continuous longitudes, and under ``None`` the time in the trend's unit."""
        unwrapped = {name: continuous_longitudes(covariates[name], own) for name, own in self._longitudes.items()}
        return {**covariates, **unwrapped, None: (positions[:, None] - self.middle) / self.years[0]}  # type: ignore[dict-item]

    def warn_beyond_range(self, covariates: Mapping[str, Array]) -> None:
        """Warn if a number in the formula lies outside its fitted range at these ``covariates``."""
        variables = self._variables(np.zeros(1), covariates)
        for own in self.predictors.values() if self.options.formula else ():
            if not (own.levels or own.factor.is_trend) and set(own.factor.names) <= covariates.keys():
                values = own.values(variables)
                low, high = own.range
                outside = (values < low - _LEEWAY * own.sd) | (values > high + _LEEWAY * own.sd)
                if outside.any():
                    warn(
                        f"{own.label} reaches {values[outside].flat[0]:.4g}, beyond its fitted range of {low:.4g} to "
                        f"{high:.4g}. Its effect there is an extrapolation; a spline goes on as a straight line."
                    )
        for index, asked in self._level_combinations(variables).items():
            if not np.isin(asked[~np.isnan(asked)], self._combinations[index]).all():
                names = " and ".join(own.label for own in self.products[index])
                warn(f"No fitted value had this combination of {names}. It is predicted with no interaction.")

    def harmonics_at(self, positions: Array) -> Array:
        """Return the season's harmonics (time, harmonic) at ``positions`` on the calendar."""
        columns = [
            harmonic.function(harmonic.order * (2 * np.pi * positions / harmonic.period))
            for harmonic in self.cycles.values()
        ]
        return np.column_stack(columns) if columns else np.zeros((len(positions), 0))

    def common_columns(self, positions: Array) -> dict[str, Array]:
        """Return the regressors (time, coefficient) that all sites share, at ``positions`` on the calendar."""
        columns = {"intercept": np.ones((len(positions), 1))}
        if self.options.trend:
            columns["trend"] = ((positions - self.middle) / self.span)[:, None]
        return columns | ({"season": self.harmonics_at(positions)} if self.harmonic_names else {})

    def regressors(self, positions: Array, covariates: Mapping[str, Array], given: Any = None) -> Regressors:
        """Return the regressors at ``positions`` (time,) on the calendar, for complete covariates (time, site).

        If some are guesses, ``given`` holds the same covariates with their holes.
        """
        columns = {name: column[:, None] for name, column in self.common_columns(positions).items()}
        loadings = {"site_effect": np.ones(len(positions))}
        loadings |= {f"site_{name}": columns["season"][:, 0, k] for k, name in enumerate(self.harmonic_names)}
        if any(factor.is_trend for factor in self.options.terms.slopes):
            loadings["site_trend"] = columns["trend"][:, 0, 0]
        variables = self._variables(positions, covariates)
        if self.products:
            scaled = (product(*(own.columns(variables, given) for own in predictors)) for predictors in self.products)
            columns["coefficient"] = np.stack(list(map(prod, compress(chain(*scaled), self._kept))), axis=-1)
        columns |= {name: spline.columns(variables, given) for name, spline in self.splines.items()}
        columns |= {name: group.columns(variables) for name, group in self.groups.items()}
        offsets = {own.factor.label: own.values(variables, given) for own in self.offsets}
        slopes = {name: predictor.columns(variables, given)[0] for name, predictor in self.slopes.items()}
        return Regressors(columns, loadings if self.options.site_effects else {}, slopes, offsets)

    def matrix(self, seen: Array, names: list[str]) -> Array:
        """Return the named columns (cell, column) at the cells ``seen``."""
        columns = (self.fitted.columns[name] for name in names)
        return np.hstack([np.broadcast_to(column, (*seen.shape, column.shape[-1]))[seen] for column in columns])

    def _settle_collinear(self, seen: Array) -> None:
        """Drop the columns of an interaction that the combinations of levels seen cannot tell apart; refuse others."""
        while True:
            matrix = self.matrix(seen, self.linear)
            names = [label for name in self.linear for label in self.labels().get(name, [name])]
            if len(matrix) <= len(names) + seen.shape[1]:
                raise ValueError(f"{len(matrix)} values are too few for this mean. Add data, or simplify the mean.")
            collinear = np.abs(np.diag(np.linalg.qr(matrix, mode="r"))) / np.sqrt(len(matrix)) < _COLLINEAR
            if not collinear.any():
                return
            index = int(collinear.argmax())
            coefficients = self.coefficients()
            first = len(names) - len(coefficients)
            predictors = coefficients[index - first][1] if index >= first else []
            if sum(bool(own.levels) for own in predictors) < 2:
                raise ValueError(f"{names[index]!r} is collinear with {', '.join(names[:index])}. Drop one of them.")
            columns = self.fitted.columns["coefficient"]
            kept = (np.arange(len(coefficients)) != index - first) & columns[seen].any(axis=0)
            self._kept[self._kept] = kept
            self.fitted.columns["coefficient"] = columns[..., kept]

    def least_squares(self, values: Array) -> dict[str, Array]:
        """Estimate the coefficients and the site effects from ``values`` (time, site)."""
        seen = ~np.isnan(values)
        matrix = self.matrix(seen, list(self.fitted.columns))
        target = values[seen]
        site = np.nonzero(seen)[1]
        coefficients = np.linalg.lstsq(matrix, target)[0]
        effects = np.zeros(seen.shape[1])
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
        for name in self.groups:  # whose indicators sum to the intercept's column
            estimates["intercept"] += estimates[name].mean()
            estimates[name] -= estimates[name].mean()
        estimates |= {name: np.zeros_like(effects) for name in self.fitted.by_site}
        return estimates | ({"site_effect": effects - effects.mean()} if self.options.site_effects else {})
