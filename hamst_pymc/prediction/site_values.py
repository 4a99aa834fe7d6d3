"""Joint draws of the fields over the sites at new places."""

import numpy as np
from scipy.linalg import lapack

from hamst_pymc.model.design import Design
from hamst_pymc.model.equations import Values
from hamst_pymc.model.fields import Field
from hamst_pymc.model.site_space import site_correlation
from hamst_pymc.numerics.blocks import Block
from hamst_pymc.numerics.compiled import Array

_JITTER = 1e-10
_ITERATIONS = 12


def _variances(field: Field, p: Values, spectrum: Array | None) -> Array:
    """Return the variances of a field's smooth and rough parts.

    What any broad patterns explain of it is unknown at a new place. Both are then fitted again to the whole field,
    with this ``spectrum`` (mode,), by the minorise-maximise algorithm for variance components.
    """
    variances = least = np.array([p[name] for name in field.sds], dtype=float) ** 2
    if spectrum is not None:
        spectra = np.array([spectrum, np.ones(len(spectrum))])
        for _ in range(_ITERATIONS):
            totals = variances @ spectra
            ratios = spectra @ (p[field.modes] / totals) ** 2 / np.maximum(spectra @ (1 / totals), 1e-300)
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
    design: Design, p: Values, points: Array, chunks: list[Block], rng: np.random.Generator
) -> dict[str, Array]:
    """Return each field at ``points`` (site, axis), which are the fitted sites and then the ``chunks``' places."""
    space, n_fitted = design.unknowns.space, len(design.fitted)
    if space is None:
        return {}
    fields = design.unknowns.site_fields
    values = np.zeros((len(fields), len(points)))
    values[:, :n_fitted] = [field.basis @ p[field.modes] for field in fields]
    spectrum = space.geometric_spectrum(p) if len(space.shapes) else None
    variances = [_variances(field, p, spectrum) for field in fields]

    # A field is stored minus its mean over the fitted sites. Draw that mean, and the rest is plain kriging.
    precisions, shifts = np.zeros((2, len(fields)))
    for sign, sites in design.process.factors:
        correlation = site_correlation(points[sites], space.stretch, p)
        for k, sizes in enumerate(variances):
            ones, seen = _whitened(_factor(sizes, correlation), np.array([np.ones(len(sites)), values[k, sites]]).T).T
            precisions[k] += sign * ones @ ones
            shifts[k] -= sign * ones @ seen
    means = (shifts / precisions + rng.standard_normal(len(fields)) / np.sqrt(precisions))[:, None]
    values += means
    for chunk in chunks:
        correlation, known = site_correlation(points[chunk.sites], space.stretch, p), len(chunk.neighbours)
        for own, sizes in zip(values, variances, strict=True):
            factor = _factor(sizes, correlation)
            white = _whitened(factor[:known, :known], own[chunk.neighbours])
            own[chunk.own] = factor[known:] @ np.append(white, rng.standard_normal(len(chunk.own)))
    return {f.name: np.exp(own) if f.positive else own for f, own in zip(fields, values - means, strict=True)}
