"""Joint draws of the fields over the sites at new places."""

import numpy as np
from scipy.linalg import lapack

from hamst_pymc.model.design import Design
from hamst_pymc.model.process.equations import Values
from hamst_pymc.model.space.site_space import site_correlation
from hamst_pymc.numerics.blocks import Block, signed_factors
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


def _factor(variances: Array, correlation: Array) -> Array:
    smooth, rough = variances
    covariance = smooth * correlation
    covariance.flat[:: len(covariance) + 1] += rough + _JITTER * smooth
    factor, failed = lapack.dpotrf(covariance, lower=True)
    return factor * np.nan if failed else factor


def _whitened(factor: Array, values: Array) -> Array:
    return lapack.dtrtrs(factor, values, lower=True)[0]


def draw_site_values(
    design: Design, p: Values, points: Array, chunks: list[Block], rng: np.random.Generator, only: str | None = None
) -> dict[str, Array]:
    """Return each field, or ``only`` one, at ``points`` (site, axis), the fitted sites, then the ``chunks``'."""
    space = design.unknowns.space
    n_fitted = len(design.fitted)
    if space is None:
        return {}
    fields = [field for field in design.unknowns.site_fields if only in (None, field.name)]
    values = np.zeros((len(fields), len(points)))
    values[:, :n_fitted] = [field.basis @ p[field.modes] for field in fields]
    variances = [np.array([p[name] for name in field.sds], dtype=float) ** 2 for field in fields]
    if len(space.shapes):  # what they explain of a field is unknown at a new place, so it counts as more variance
        spectrum = space.geometric.variances(p)
        modes = values[:, :n_fitted] @ space.geometric.basis
        variances = [_refitted(*pair, spectrum) for pair in zip(variances, modes, strict=True)]

    # A field is stored minus its mean over the fitted sites. Draw that mean, and the rest is plain kriging.
    precisions, shifts = np.zeros((2, len(fields)))
    for sign, sites in signed_factors(design.blocks):
        correlation = site_correlation(points[sites], space.stretch, p)
        for k, sizes in enumerate(variances):
            ones, seen = _whitened(_factor(sizes, correlation), np.array([np.ones(len(sites)), values[k, sites]]).T).T
            precisions[k] += sign * ones @ ones
            shifts[k] -= sign * ones @ seen
    means = (shifts / precisions + rng.standard_normal(len(fields)) / np.sqrt(precisions))[:, None]
    values += means
    for chunk in chunks:
        correlation = site_correlation(points[chunk.sites], space.stretch, p)
        known = len(chunk.neighbours)
        for own, sizes in zip(values, variances, strict=True):
            factor = _factor(sizes, correlation)
            white = _whitened(factor[:known, :known], own[chunk.neighbours])
            own[chunk.own] = factor[known:] @ np.append(white, rng.standard_normal(len(chunk.own)))
    return {f.name: np.exp(own) if f.positive else own for f, own in zip(fields, values - means, strict=True)}
