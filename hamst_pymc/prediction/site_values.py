"""Joint draws of the fields over the sites at new places."""

import numpy as np
from scipy.linalg import lapack

from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.parts.links import SITE_LINK, mixing_of
from hamst_pymc.model.priors.linked_effects import source_correlations
from hamst_pymc.model.process.equations import Values
from hamst_pymc.numerics.blocks import Block, Series, signed_factors
from hamst_pymc.runtime.types import Array

_JITTER = 1e-10
_ITERATIONS = 12


def _refitted(least: Array, modes: Array, spectrum: Array) -> Array:
    """Fit the variances of a smooth part with this ``spectrum`` (mode,) and a rough one, by minorise-maximise steps."""
    variances = least
    spectra = np.array([spectrum, np.ones(len(spectrum))])
    for _ in range(_ITERATIONS):
        totals = variances @ spectra
        ratios = spectra @ (modes / totals) ** 2 / np.maximum(spectra @ (1 / totals), 1e-300)
        variances = np.maximum(variances * np.sqrt(ratios), least)
    return variances


def _factor(covariance: Array) -> Array:
    factor, failed = lapack.dpotrf(covariance, lower=True)
    return factor * np.nan if failed else factor


def _whitened(factor: Array, values: Array) -> Array:
    return lapack.dtrtrs(factor, values, lower=True)[0]


class _Effect:
    """One spatial random effect of every variable. A variable that lacks it has a white noise, which is dropped."""

    def __init__(self, design: BaseDesign, name: str, p: Values, n_series: int) -> None:
        count = len(design.members)
        self.values = np.zeros(n_series)  # on the Gaussian scale, and at first known only at the fitted series
        self.variances = np.tile([0.0, 1.0], (count, 1))  # of the smooth part and of the rough one
        self.positive = False
        has_it = np.zeros(count, dtype=bool)
        for number, member in enumerate(design.members):
            own = member.own(p)
            space = member.design.unknowns.space
            field = next((field for field in member.design.unknowns.site_fields if field.name == name), None)
            if field is None or space is None:
                continue
            has_it[number] = True
            self.positive = field.positive
            self.values[member.columns] = values = field.basis @ own[field.modes]
            self.variances[number] = np.array([own[sd] for sd in field.sds], dtype=float) ** 2
            if len(space.shapes):  # what they explain of a field is unknown at a new place, so it counts as variance
                modes = values @ space.geometric.basis
                self.variances[number] = _refitted(self.variances[number], modes, space.geometric.variances(own))
        self.mixing = np.eye(count)
        if design.linked_effects and name in design.linked_effects.effects:
            self.mixing = mixing_of(SITE_LINK, p, count)
        self.correlation = np.where(np.outer(has_it, has_it), self.mixing @ self.mixing.T, np.eye(count))

    def factor(self, series: Series, correlations: list[Array]) -> Array:
        """Return the Cholesky factor among some ``series``, given each variable's smooth ``correlations`` there."""
        variables, places = series
        smooth, rough = np.sqrt(self.variances[variables]).T
        covariance = np.outer(rough, rough) * self.correlation[variables][:, variables] * (places[:, None] == places)
        for loadings, correlation in zip(smooth * self.mixing[variables].T, correlations, strict=True):
            covariance += np.outer(loadings, loadings) * correlation
        return _factor(covariance + np.diag(_JITTER * smooth**2))


def draw_site_values(
    design: BaseDesign, p: Values, points: Array, series: Series, chunks: list[Block], rng: np.random.Generator,
    only: str | None = None,
) -> dict[str, Array]:  # fmt: skip
    """Return each field, or ``only`` one, at ``points`` (series, axis): the fitted ``series``, then the ``chunks``'."""
    names = [field.name for member in design.members for field in member.design.unknowns.site_fields]
    effects = {name: _Effect(design, name, p, len(points)) for name in dict.fromkeys(names) if only in (None, name)}
    if not effects:
        return {}
    count = len(design.members)

    def factors(sites: Array) -> list[Array]:
        among = Series(series.variables[sites], series.places[sites])
        correlations = source_correlations(design, p, points[sites])
        return [effect.factor(among, correlations) for effect in effects.values()]

    # A field is stored minus its mean over the fitted sites. Draw that mean, and the rest is plain kriging.
    precisions = np.zeros((len(effects), count, count))
    shifts = np.zeros((len(effects), count))
    for sign, sites in signed_factors(design.blocks):
        for k, (effect, factor) in enumerate(zip(effects.values(), factors(sites), strict=True)):
            ones = _whitened(factor, np.eye(count)[series.variables[sites]])
            precisions[k] += sign * ones.T @ ones
            shifts[k] -= sign * ones.T @ _whitened(factor, effect.values[sites])
    noises = np.vecdot(np.linalg.cholesky(precisions), rng.standard_normal(shifts.shape)[:, None])
    means = np.linalg.solve(precisions, (shifts + noises)[..., None])[:, series.variables, 0]
    values = np.array([effect.values for effect in effects.values()]) + means
    for chunk in chunks:
        known = len(chunk.neighbours)
        for own, factor in zip(values, factors(chunk.sites), strict=True):
            white = _whitened(factor[:known, :known], own[chunk.neighbours])
            own[chunk.own] = factor[known:] @ np.append(white, rng.standard_normal(len(chunk.own)))
    pairs = zip(effects.items(), values - means, strict=True)
    return {name: np.exp(own) if effect.positive else own for (name, effect), own in pairs}
