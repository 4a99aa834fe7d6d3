"""The likelihood of a design's anomalies in NumPy, summed over its blocks."""

from collections import defaultdict
from typing import Any

import numpy as np

from hamst_pymc.model.design import Design
from hamst_pymc.model.equations import SITE_VALUED, Layout, Values, at_sites
from hamst_pymc.model.process import Factor
from hamst_pymc.model.scale import log_slopes
from hamst_pymc.numerics.compiled import Array, run
from hamst_pymc.numerics.filter import log_terms, reusable_tape
from hamst_pymc.numerics.gradient import log_terms_and_gradient
from hamst_pymc.numerics.one_step import predictive_laws
from hamst_pymc.numerics.system import System, for_kernels
from hamst_pymc.runtime.threads import Mapper


def system_of(design: Design, p: Values, sites: Array, layout: Layout) -> System:
    """Return the system of some fitted ``sites``, ready for the kernels."""
    return for_kernels(design.equations.system(at_sites(p, sites), layout))


def whole_system(design: Design, p: Values) -> System:
    """Return the system of all sites of an exact design."""
    return system_of(design, p, *design.factors[0][1:])


def log_likelihood_and_gradient(
    design: Design, p: Values, anomalies: Array, factors: list[Factor], mapper: Mapper = map
) -> tuple[float, dict[str, Any], Array]:
    """Return log p(anomalies), and its gradient in ``p`` and in ``anomalies`` (time, site)."""
    equations, lead = design.equations, design.equations.lead

    def evaluate(factor: Factor) -> tuple[float, dict[str, Any], Array]:
        _, sites, layout = factor
        with np.errstate(all="ignore"):
            local, values = at_sites(p, sites), equations.padded(anomalies.take(sites, axis=1))
            summands = equations.summands(local, layout)
            system = for_kernels(equations.system(local, layout, np, summands))
            last = design.last[sites] + lead
            terms, d_values, d_system = run(log_terms_and_gradient, system, values, last, reusable_tape(values))
            return terms.sum(), equations.pull(local, layout, summands, system, d_system), d_values[lead:]

    total, d_anomalies = 0.0, np.zeros_like(anomalies)
    gradient: dict[str, Any] = defaultdict(float, {name: np.zeros(anomalies.shape[1]) for name in SITE_VALUED})
    for (weight, sites, _), (value, pulled, d_values) in zip(factors, mapper(evaluate, factors), strict=True):
        total += weight * value
        d_anomalies[:, sites] += weight * d_values
        for name, entry in pulled.items():
            if name in SITE_VALUED:
                gradient[name][sites] += weight * entry
            else:
                gradient[name] += weight * entry
    return total, gradient, d_anomalies


def one_step_laws(
    design: Design, p: Values, anomalies: Array, positions: Array, first: int = 0, horizon: int = 1
) -> tuple[Array, Array]:
    """Predict each row of ``anomalies`` (time, site; NaN where unseen) from the observed cells before it.

    Returns joint log densities (horizon, time) and marginal means and variances (horizon, time, 2, site),
    as `predictive_laws` does. A site's moments are those within its own block and neighbours.
    """
    lead, gaps = design.equations.lead, np.diff(positions)
    densities = np.zeros((horizon, len(anomalies)))
    moments = np.empty((horizon, len(anomalies), 2, anomalies.shape[1]))
    for index, (sign, sites, layout) in enumerate(design.factors):
        system = system_of(design, p, sites, layout._replace(gaps=gaps))
        values = design.equations.padded(anomalies.take(sites, axis=1))
        density, moment = run(predictive_laws, system, values, first + lead, horizon)
        densities += sign * density[:, lead:]
        if sign > 0:
            own = design.blocks[index].own
            moments[..., own] = moment[:, lead:, :, -len(own) :]
    return densities, moments


def row_log_densities(design: Design, p: Values) -> Array:
    """Return log p(a time's observed anomalies | the earlier ones), of shape (time,)."""
    anomalies, equations = design.anomalies(design.values, p), design.equations
    if design.missing.any():
        return one_step_laws(design, p, anomalies, design.positions)[0][0]
    densities = np.zeros(len(anomalies))
    for sign, sites, layout in design.factors:
        values, last = equations.padded(anomalies.take(sites, axis=1)), design.last[sites] + equations.lead
        densities += sign * run(log_terms, system_of(design, p, sites, layout), values, last)[equations.lead :]
    return densities


def log_jacobians(design: Design, values: Array) -> Array:
    """Return what turns a density of anomalies into one of the user's ``values`` (time, site)."""
    return log_slopes(values, design.options.transform) - np.log(design.scale) * ~np.isnan(values)
