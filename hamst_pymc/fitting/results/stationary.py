"""What the whole model implies for the anomalies in the long run: how long they last, and how much of them is local.

The model is linearised, with the potential's covariance averaged over the data, and taken in usual steps. Its values
and momenta are then a vector autoregression, whose stationary covariances are sums of powers of one matrix.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.parts.drift import HALF_LIVES, SDS
from hamst_pymc.model.process.equations import Values, at_sites
from hamst_pymc.numerics.blocks import spread_out
from hamst_pymc.numerics.kernels.force import expanded_force
from hamst_pymc.numerics.kernels.potential import average_force_covariances
from hamst_pymc.runtime.types import Array

_MOST_SITES = 40  # which stand for a larger network
_FEWEST_SITES = 6  # of each variable
_ROWS_AVERAGED = 12
_RECORDS = 4  # a half-life is followed for this many lengths of the record
_LAGS_IN_A_DOUBLING = 4


class Autoregression(NamedTuple):
    """The state (values, momenta) is ``step`` times its last value, plus a ``local`` and a ``shared`` noise."""

    step: Array
    local: Array
    shared: Array
    variables: Array  # (series,), of the values

    def trace(self, matrix: Array, variable: int) -> float:
        """Sum the diagonal of a ``matrix`` over the state, at one variable's values."""
        return float(matrix.diagonal()[: len(self.variables)] @ (self.variables == variable))


def _linearised(design: BaseDesign, p: Values, anomalies: Array) -> Autoregression:
    most = max(_MOST_SITES // len(design.members), _FEWEST_SITES)
    pools = design.series.by_variable()
    sites = np.sort(
        np.concatenate([own if len(own) <= most else own[spread_out(design.points[own], most)[0]] for own in pools])
    )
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
    return Autoregression(step, nugget, whole - nugget, design.series.variables[sites])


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


def local_shares(design: BaseDesign, p: Values, anomalies: Array) -> list[float]:
    """Return the share of each variable's stationary variance of the anomalies that the nuggets cause."""
    model = _linearised(design, p, anomalies)
    local, shared = (_accumulated(model.step, own, np.ptp(design.positions) + 1) for own in (model.local, model.shared))
    return [model.trace(local, k) / model.trace(local + shared, k) for k in range(len(design.members))]


def half_lives(design: BaseDesign, p: Values) -> list[float]:
    """Return each variable's steps after which a departure from the regression has a correlation of a half with itself.

    The departure is a site's anomaly plus any drift.
    """
    fitted_rows = slice(design.members[0].design.n_fitted_times)  # an update changes no parameter
    anomalies = design.completed_anomalies(p)[fitted_rows]
    longest = _RECORDS * (np.ptp(design.positions[fitted_rows]) + 1)
    model = _linearised(design, p, anomalies)
    covariance = _accumulated(model.step, model.local + model.shared, longest)
    lives = []
    for variable, member in enumerate(design.members):
        own = member.own(p)
        scaled = covariance * np.mean(anomalies[:, member.columns] ** 2) / model.trace(covariance, variable)
        drifts = [(own[sd] ** 2, own[life]) for sd, life in zip(SDS, HALF_LIVES, strict=True) if sd in own]
        lives.append(_half_life(model, variable, scaled, drifts, longest))
    return lives


def _half_life(
    model: Autoregression, variable: int, lagged: Array, drifts: list[tuple[float, float]], longest: float
) -> float:
    """Follow a covariance and the ``drifts``' variances and half-lives. Between steps, the fall is geometric."""
    step = model.step
    total = model.trace(lagged, variable) + sum(variance for variance, _ in drifts)
    lag = 0
    stride = 1
    before = 1.0
    while lag < longest:
        if lag == 2 * _LAGS_IN_A_DOUBLING * stride:
            step = step @ step
            stride = 2 * stride
        lag = lag + stride
        lagged = step @ lagged
        after = (
            model.trace(lagged, variable) + sum(variance * 0.5 ** (lag / life) for variance, life in drifts)
        ) / total
        if after <= 0.5:
            return lag - stride * (1 - np.log(2 * before) / np.log(before / max(after, 1e-12)))
        if after > 2:  # it grows
            break
        before = after
    return float(longest)
