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


def _factor(field: Field, p: Values, correlation: Array) -> Array:
    smooth, rough = p[field.sds[0]] ** 2, p[field.sds[1]] ** 2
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

    # A field is stored minus its mean over the fitted sites. Draw that mean, and the rest is plain kriging.
    precisions, shifts = np.zeros((2, len(fields)))
    for sign, sites in design.process.factors:
        correlation = site_correlation(points[sites], space.stretch, p)
        for k, field in enumerate(fields):
            ones, seen = _whitened(
                _factor(field, p, correlation), np.array([np.ones(len(sites)), values[k, sites]]).T
            ).T
            precisions[k] += sign * ones @ ones
            shifts[k] -= sign * ones @ seen
    means = (shifts / precisions + rng.standard_normal(len(fields)) / np.sqrt(precisions))[:, None]
    values += means
    for chunk in chunks:
        correlation, known = site_correlation(points[chunk.sites], space.stretch, p), len(chunk.neighbours)
        for own, field in zip(values, fields, strict=True):
            factor = _factor(field, p, correlation)
            white = _whitened(factor[:known, :known], own[chunk.neighbours])
            own[chunk.own] = factor[known:] @ np.append(white, rng.standard_normal(len(chunk.own)))
    return {f.name: np.exp(own) if f.positive else own for f, own in zip(fields, values - means, strict=True)}
