"""The log likelihood of each time, in the user's units."""

import numpy as np

from hamst_pymc.model.design import Design
from hamst_pymc.model.equations import Values
from hamst_pymc.model.scale import log_slopes
from hamst_pymc.model.wild import log_wild_densities
from hamst_pymc.numerics.compiled import Array


def row_log_densities(design: Design, p: Values) -> Array:
    """Return log p(a time's observed anomalies | the earlier ones), of shape (time,)."""
    process, bounds = design.process, design.anomalies(design.bounds, p) if design.censored.any() else None
    densities = process.row_log_densities(process.inputs(p), design.anomalies(design.values, p), bounds)
    if design.wild.any():
        densities += log_wild_densities(design.anomalies(design.readings, p), design.wild)
    return densities


def log_jacobians(design: Design, values: Array) -> Array:
    """Return what turns a density of anomalies into one of the user's ``values`` (time, site)."""
    return log_slopes(values, design.options.transform) - np.log(design.scale) * ~np.isnan(values)
