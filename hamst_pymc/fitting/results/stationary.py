"""What the whole model implies for the anomalies in the long run: how long they last, and how much of them is local.

The model is linearised, with the potential's covariance averaged over the data, and taken in usual steps. Its values
and momenta are then a vector autoregression, whose stationary covariances are sums of powers of one matrix.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from hamst_pymc.model.design import Design
from hamst_pymc.model.parts.drift import HALF_LIVES, SDS
from hamst_pymc.model.process.equations import Values, at_sites
from hamst_pymc.numerics.blocks import spread_out
from hamst_pymc.numerics.kernels.force import expanded_force
from hamst_pymc.numerics.kernels.potential import average_force_covariances
from hamst_pymc.runtime.types import Array

_MOST_SITES = 40  # which stand for a larger network
_ROWS_AVERAGED = 12
_RECORDS = 4  # a half-life is followed for this many lengths of the record
_LAGS_IN_A_DOUBLING = 4


class Autoregression(NamedTuple):
    """The state (values, momenta) is ``step`` times its last value, plus a ``local`` and a ``shared`` noise."""

    step: Array
    local: Array
    shared: Array


def _linearised(design: Design, p: Values, anomalies: Array) -> Autoregression:
    sites = np.arange(len(design.points))
    if len(sites) > _MOST_SITES:
        sites = np.sort(spread_out(design.points, _MOST_SITES)[0])
    process = design.process
    equations = design.equations
    identity = np.eye(len(sites))
    q = process.inputs(p)
    layout = replace(process.layout_of(sites), intervals=np.ones(1))
    system = equations.system(at_sites(q, sites), layout)
    nuggets = [term for term in equations.terms if term.shape == "white"]
    local = replace(equations, terms=tuple(nuggets)).system(at_sites(q, sites), layout)

    now = anomalies[:, sites]
    within, omega = average_force_covariances(system, now, _ROWS_AVERAGED)
    # A persistent force enters as the spring that fits it best.
    spring = np.sum(expanded_force(now, system.force_weights, system.force_range) * now) / np.sum(now**2)

    inverse_mass = np.diag(1 / system.mass)
    carry = system.carry[0] * identity + process.transport_among(q, sites) - spring / 2 * inverse_mass
    load = system.load[0] * inverse_mass
    kick = -spring / 2 * (system.alpha * identity + carry)
    step = np.block([[carry, load], [kick, system.decay[0] * identity - spring / 2 * load]])
    loadings = np.block([[inverse_mass, 0 * identity], [-spring / 2 * inverse_mass, identity]])

    def covariance(noise_y: Array, noise_x: Array) -> Array:
        return loadings @ block_diag(noise_y, system.spread_x[0] * noise_x) @ loadings.T

    noise_y = system.noise_y + system.strength * within + system.common[0]
    whole = covariance(noise_y, system.noise_x + system.strength * omega)
    nugget = covariance(local.noise_y, local.noise_x)
    return Autoregression(step, nugget, whole - nugget)


def _accumulated(step: Array, noise: Array, n_steps: float) -> Array:
    """Return the covariance that ``noise`` builds up in at least so many steps, by doubling them."""
    covariance = noise
    power = step
    for _ in range(int(np.ceil(np.log2(n_steps)))):
        covariance = covariance + power @ covariance @ power.T
        power = power @ power
        if not 1e-6 < np.abs(power).max() < 1e6:  # it has settled, or else only the transport's limit bounds it
            break
    return covariance


def _trace_of_values(matrix: Array) -> float:
    return float(matrix.diagonal()[: len(matrix) // 2].sum())


def local_share(design: Design, p: Values, anomalies: Array) -> float:
    """Return the share of the anomalies' stationary variance that the nuggets cause."""
    step, *noises = _linearised(design, p, anomalies)
    local, shared = (_trace_of_values(_accumulated(step, noise, np.ptp(design.positions) + 1)) for noise in noises)
    return local / (local + shared)


def half_life(design: Design, p: Values) -> float:
    """Return the steps after which a site's departure from the regression keeps a correlation of a half with itself.

    The departure is the anomaly plus any drift. Between whole steps, the correlation falls geometrically.
    """
    fitted_rows = slice(design.n_fitted_times)  # an update changes no parameter
    anomalies = design.completed_anomalies(p)[fitted_rows]
    longest = _RECORDS * (np.ptp(design.positions[fitted_rows]) + 1)
    step, local, shared = _linearised(design, p, anomalies)
    lagged = _accumulated(step, local + shared, longest)
    lagged *= np.mean(anomalies**2) / _trace_of_values(lagged)
    drifts = [(p[sd] ** 2, p[life]) for sd, life in zip(SDS, HALF_LIVES, strict=True) if sd in p]
    total = _trace_of_values(lagged) + sum(variance for variance, _ in drifts)
    lag = 0
    stride = 1
    before = 1.0
    while lag < longest:
        if lag == 2 * _LAGS_IN_A_DOUBLING * stride:
            step = step @ step
            stride = 2 * stride
        lag = lag + stride
        lagged = step @ lagged
        after = (_trace_of_values(lagged) + sum(variance * 0.5 ** (lag / life) for variance, life in drifts)) / total
        if after <= 0.5:
            return lag - stride * (1 - np.log(2 * before) / np.log(before / max(after, 1e-12)))
        if after > 2:  # it grows
            break
        before = after
    return float(longest)
