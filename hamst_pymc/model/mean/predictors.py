"""A formula's factors as columns, with the levels, the scaling and the knots of the fitted data."""

from collections.abc import Mapping

import numpy as np

from hamst_pymc.data.panel import Panel
from hamst_pymc.model.mean.factors import Factor
from hamst_pymc.runtime.types import Array

type Variables = Mapping[str | None, Array]

_MOST_LEVELS = 50
MOST_GROUPS = 300


def _holes(factor: Factor, given: Variables) -> Array:
    return np.any([np.isnan(given[name]) for name in factor.names], axis=0)


def _clip_guesses(values: Array, guessed: Array, lowest: float, highest: float) -> Array:
    # Unlike np.clip, fmax and fmin also give a value to a guess that has none, such as the log of a negative number.
    return np.where(guessed, np.fmin(np.fmax(values, lowest), highest), values)


def _require_values(factor: Factor, values: Array, variables: Variables) -> None:
    bad = ~np.isfinite(values) & ~_holes(factor, variables)
    if bad.any():
        where = (f"{name} = {np.broadcast_to(variables[name], bad.shape)[bad][0]:g}" for name in factor.names)
        raise ValueError(
            f"The term {factor.label} has no value at {' and '.join(where)} ({bad.sum()} cells). "
            "Correct those values, or change the term, as from log(x) to log(x + 1)."
        )


class Offset:
    """A term whose coefficient is one."""

    def __init__(self, factor: Factor, panel: Panel, variables: Variables) -> None:
        self.factor = factor
        for name in factor.names:
            if name in panel.categories and name not in panel.covariates:
                raise ValueError(f"The term {factor.label} needs numbers, but {name!r} is a category. Drop offset().")
        values = self.values(variables)
        self.range = np.nanmin(values), np.nanmax(values)

    def values(self, variables: Variables, given: Variables | None = None) -> Array:
        """Return the term (time, site). Where it is a guess, it stays within its fitted range."""
        values = self.factor.values(variables)  # type: ignore[arg-type]
        if given is not None:
            values = _clip_guesses(values, _holes(self.factor, given), *self.range)
        _require_values(self.factor, values, variables)
        return values


class Predictor:
    """A number in its sds, or an indicator for each level of a category but the first that occurs.

    ``variables`` (time, site) hold the covariates, and under ``None`` the time. The cells ``seen`` have data.
    A hole is NaN. Guesses at the holes come with the covariates as they were ``given``.
    """

    def __init__(self, factor: Factor, panel: Panel, variables: Variables, seen: Array) -> None:
        self.factor = factor
        self.label = factor.label
        texts = [name for name in factor.names if name in panel.categories and name not in panel.covariates]
        if texts and factor.tree != texts[0]:
            raise ValueError(f"The term {factor.label} computes with {texts[0]!r}, which is a category. Use it alone.")
        values = np.broadcast_to(self.values(variables), seen.shape)[seen]
        values = values[~np.isnan(values)]
        self.centre = values.mean()
        self.sd = values.std()
        self.range = (values.min(), values.max())
        if self.sd <= 1e-12 * abs(self.centre):
            raise ValueError(f"Covariate {self.label!r} is constant, so the intercept covers it. Drop it.")
        codes = np.unique(values) if texts or factor.categorical else np.zeros(0)
        if len(codes) > _MOST_LEVELS and not texts:
            raise ValueError(f"The term {self.label} has {len(codes)} levels. Use it as a number, or in s().")
        self.levels = {code: panel.categories[texts[0]].levels[int(code)] if texts else f"{code:g}" for code in codes}

    def values(self, variables: Variables, given: Variables | None = None) -> Array:
        """Return the factor itself. Where it is a guess, it stays within its fitted range."""
        values = variables[None] if self.factor.is_trend else self.factor.values(variables)  # type: ignore[arg-type]
        if given is not None:
            values = _clip_guesses(values, _holes(self.factor, given), *self.range)
        _require_values(self.factor, values, variables)
        return values

    @property
    def labels(self) -> list[str]:
        """Name the columns."""
        return [f"{self.label}: {level}" for level in self.levels.values()][1:] or [self.label]

    def columns(self, variables: Variables, given: Variables | None = None) -> list[Array]:
        """Return the columns, each (time, site)."""
        values = self.values(variables, given)
        if not self.levels:
            return [(values - self.centre) / self.sd]
        if not (np.isin(values, list(self.levels)) | np.isnan(values)).all():
            raise ValueError(
                f"Covariate {self.label!r} has a category here that no fitted value had, so its effect is unknown. "
                f"Use one of {list(self.levels.values())}."
            )
        return [1.0 * (values == code) for code in self.levels][1:]


class Spline:
    """A natural cubic spline with a penalty on its squared second derivative, written as a random effect.

    Over the ``fitted`` values of its standardised ``predictor``, the columns are orthonormal, and orthogonal to a
    straight line. Their weights have the prior ``variances``, which sum to one. Beyond the knots it is straight.
    """

    def __init__(self, predictor: Predictor, fitted: Array, n_knots: int) -> None:
        from scipy.interpolate import CubicSpline

        distinct = np.unique(fitted)
        if predictor.levels or len(distinct) < 4:
            raise ValueError(f"s({predictor.label}) needs a number with four or more different values. Drop the s().")
        self.predictor = predictor
        knots = np.quantile(distinct, np.linspace(0, 1, min(n_knots, len(distinct))))
        cardinal = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
        widths = np.diff(knots)
        # The second derivative is linear between knots, so its square integrates exactly.
        overlaps = np.diag(np.convolve(widths, [1, 1]) / 3) + np.diag(widths / 6, 1) + np.diag(widths / 6, -1)
        roughness, shapes = np.linalg.eigh(cardinal(knots, 2).T @ overlaps @ cardinal(knots, 2))
        heights = shapes[:, 2:] / np.sqrt(roughness[2:])
        line = np.column_stack([np.ones(len(knots)), knots])
        sample = cardinal(fitted)
        heights -= line @ np.linalg.lstsq(sample @ line, sample @ heights)[0]
        _, sizes, rotation = np.linalg.svd(sample @ heights / np.sqrt(len(fitted)), full_matrices=False)
        heights = heights @ rotation.T / sizes
        heights *= np.sign(np.cos(np.arange(len(knots))) @ heights)  # the same on every machine
        self.variances = sizes**2 / (sizes**2).sum()
        self._curves = CubicSpline(knots, heights, bc_type="natural")

    def columns(self, variables: Variables, given: Variables | None = None) -> Array:
        """Return the columns (time, site, basis)."""
        (values,) = self.predictor.columns(variables, given)
        inside = values.clip(*self._curves.x[[0, -1]])
        return self._curves(inside) + (values - inside)[..., None] * self._curves(inside, 1)


class Group:
    """A category whose levels are exchangeable. Each that the cells ``seen`` have gets a column."""

    def __init__(self, factor: Factor, panel: Panel, variables: Variables, seen: Array) -> None:
        self.label = factor.label
        (self.name,) = factor.names
        codes = np.unique(variables[self.name][seen])
        codes = codes[~np.isnan(codes)]
        if not 2 <= len(codes) <= MOST_GROUPS:
            raise ValueError(
                f"The term (1 | {self.label}) needs from 2 to {MOST_GROUPS} levels, and the data have {len(codes)}. "
                "Drop it, or merge some levels."
            )
        is_text = self.name in panel.categories and self.name not in panel.covariates
        self.levels = {
            code: panel.categories[self.name].levels[int(code)] if is_text else f"{code:g}" for code in codes
        }

    def columns(self, variables: Variables) -> Array:
        """Return each level's indicator (time, site, level). A new level has none."""
        return 1.0 * (variables[self.name][..., None] == list(self.levels))

    def is_new(self, codes: Array) -> Array:
        """Say which ``codes`` are of a level that the fit did not see."""
        return ~np.isin(codes, list(self.levels)) & ~np.isnan(codes)

    def new_effects(self, codes: Array, rng: np.random.Generator) -> Array:
        """Draw a standard normal for each new level among the ``codes`` (time, site), and give the others zero."""
        effects = np.zeros(codes.shape)
        is_new = self.is_new(codes)
        levels, index = np.unique(codes[is_new], return_inverse=True)
        effects[is_new] = rng.standard_normal(len(levels))[index]
        return effects
