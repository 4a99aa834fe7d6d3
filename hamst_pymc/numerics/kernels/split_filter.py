"""The filter of a model with no potential, split into one scalar filter for each of the noises' eigenvectors.

The memories and the volatility are scalars, so one change of basis makes both noises diagonal at all times. That turns
the cost of a step from the cube of the sites into their square. Only the first momentum's covariance stays dense. Its
excess over what the scalar filters assume enters by Woodbury's identity.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from hamst_pymc.numerics.kernels.compiled import run
from hamst_pymc.numerics.kernels.dense import LOG_TWO_PI
from hamst_pymc.numerics.kernels.scalar_filters import Smoothed, Variances, fill_variances, smooth
from hamst_pymc.numerics.kernels.system import System
from hamst_pymc.runtime.types import Array


class _Start(NamedTuple):
    """The posterior of the first momentum's excess, and what that excess adds to the log likelihood."""

    mean: Array  # (mode,)
    covariance: Array  # (mode, mode), which need not be positive definite, since the excess is not
    log_ratio: float


def can_split(system: System, counted: Array) -> bool:
    """Say whether there are only the two noises, and each row of the cells that are ``counted`` is whole or empty."""
    if system.strength != 0 or len(system.force_weights) or system.common.any():
        return False
    return bool((counted[1:] == counted[1:, :1]).all())


def _inverse(matrix: Array) -> tuple[Array, float]:
    """Return a covariance's inverse and its log determinant, or NaN if it is not positive definite."""
    root, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        return np.full(matrix.shape, np.nan), np.nan
    lower = lapack.dpotri(root, lower=True)[0]
    return lower + lower.T - np.diag(lower.diagonal()), 2 * np.log(root.diagonal()).sum()


def _modes(system: System) -> tuple[Array, Array, float]:
    """Return a basis (site, mode) that whitens the noises' sum, the momentum's shares (mode,), and log |basis|."""
    total = system.noise_x + system.noise_y
    root, failed = lapack.dpotrf(total, lower=True)
    if failed or not np.isfinite(total).all():
        return np.full(total.shape, np.nan), np.zeros(len(total)), np.nan
    shares, rotation, _ = lapack.dsyevd(lapack.dsygst(system.noise_x, root, lower=True)[0], lower=True)
    basis = lapack.dtrtrs(root, rotation, lower=True, trans=1)[0]
    return basis, shares.clip(0.0, 1.0), -np.log(root.diagonal()).sum()


def _smoothed(system: System, variances: Variances, readings: Array, start: float) -> Smoothed:
    out = Smoothed(*np.zeros((len(Smoothed._fields), len(readings) + 1, readings.shape[1])))
    run(smooth, system, variances, readings, start, out)
    return out


def _start(excess: Array, information: Array, score: Array) -> _Start:
    """Combine the ``excess`` covariance (mode, mode) with the scalar filters' ``information`` and ``score`` (mode,)."""
    roots = np.sqrt(information)
    scaled = excess * roots
    inverse, log_det = _inverse(roots[:, None] * scaled + np.eye(len(excess)))
    # This is (excess⁻¹ + information)⁻¹, in a form that subtracts nothing.
    covariance = scaled @ inverse / np.maximum(roots, 1e-150)
    covariance = (covariance + covariance.T) / 2
    mean = covariance @ score
    return _Start(mean, covariance, (score @ mean - log_det) / 2)


def _start_terms(excess: Array, variances: Variances, data: Smoothed, unit: Smoothed) -> Array:
    """Return what the ``excess`` adds to the log density of each of the first steps."""
    n_steps = len(unit.errors) - 1
    weighted = variances.precisions[:n_steps] * unit.errors[:-1]
    informations = np.cumsum(weighted * unit.errors[:-1], axis=0)
    scores = -np.cumsum(weighted * data.errors[:n_steps], axis=0)
    totals = [_start(excess, *so_far).log_ratio for so_far in zip(informations, scores, strict=True)]
    return np.diff(totals, prepend=0.0)


class _Moments:
    """Products of the smoother's results, averaged over the ``start``. ``unit`` is their response to it."""

    def __init__(self, data: Smoothed, unit: Smoothed, start: _Start) -> None:
        self.n_early = len(unit.errors)
        for whole, response in zip(data, unit, strict=True):
            whole[: self.n_early] += response * start.mean
        self.data = data._asdict()
        self.unit = unit._asdict()
        self.covariance = start.covariance

    def by_time(self, first: str, second: str, weights: Array, lag: int = 0) -> Array:
        """Return the sum over the modes (time - lag,) of ``weights`` (mode,) times the first, later, and the second."""
        products = (self.data[first][lag:] * self.data[second][: -lag or None]) @ weights
        responses = self.unit[first][lag:] * self.unit[second][: -lag or None]
        products[: len(responses)] += responses @ (weights * self.covariance.diagonal())
        return products

    def over_times(self, name: str, weights: Array) -> Array:
        """Return the sum (mode, mode) over the first times of their ``weights`` times the outer product."""
        values = self.data[name][: len(weights)]
        responses = self.unit[name][: len(weights)]
        spread = (responses.T * weights[: len(responses)]) @ responses
        return (values.T * weights) @ values + spread * self.covariance


def _step_gradients(s: System, shares: Array, variances: Variances, moments: _Moments) -> dict[str, Array]:
    """Return the gradient in the coefficients of each step, and in the volatility."""
    ones = np.ones(len(shares))
    _, gains, updated, of_pulls, of_scores = variances
    uncertain = of_scores[1:] * updated[:-1]
    d_load = moments.by_time("pulls", "means", ones)[:-1] + s.decay**2 * np.vecdot(uncertain, gains[:-1])
    d_load -= gains[:-1] @ ones
    d_decay = moments.by_time("scores", "means", ones, lag=1) - s.decay * (uncertain @ ones)
    by_noise_y = (moments.by_time("pulls", "pulls", 1 - shares) - of_pulls @ (1 - shares))[:-1] / 2
    by_leak = (moments.by_time("pulls", "pulls", shares) - of_pulls @ shares)[:-1] / 2
    by_noise_x = (moments.by_time("scores", "scores", shares) - of_scores @ shares)[1:] / 2
    d_volatility = np.append(s.spread_y * by_noise_y + s.leak * by_leak, 0.0)
    d_volatility[1:] += s.spread_x * by_noise_x
    return {
        "load": d_load,
        "decay": d_decay,
        "spread_x": s.volatility[1:] * by_noise_x,
        "spread_y": s.volatility[:-1] * by_noise_y,
        "leak": s.volatility[:-1] * by_leak,
        "volatility": d_volatility,
    }


def _matrix_gradients(s: System, basis: Array, variances: Variances, moments: _Moments) -> dict[str, Array]:
    """Return the gradient in the covariances of the two noises and of the first momentum."""

    def score(name: str, own_variances: Array, weights: Array) -> Array:
        return moments.over_times(name, weights) - np.diag(weights @ own_variances[: len(weights)])

    by_mode = {
        "noise_y": score("pulls", variances.of_pulls, s.volatility[:-1] * s.spread_y),
        "noise_x": score("scores", variances.of_scores, np.append(0.0, s.volatility[1:] * s.spread_x)),
        "start_x": score("scores", variances.of_scores, np.ones(1)),
    }
    if s.leak.any():
        by_mode["noise_x"] += score("pulls", variances.of_pulls, s.volatility[:-1] * s.leak)
    return {name: basis @ matrix @ basis.T / 2 for name, matrix in by_mode.items()}


def split_filter(
    system: System, values: Array, counted: Array, backward: bool, by_time: bool = False
) -> tuple[Array, Array, System]:
    """Do what `log_terms_and_gradient` does, where `can_split` allows it. The gradient is there only if ``backward``.

    Unless ``by_time``, only the terms' sum is right: all that the first momentum's excess adds goes to the first step.
    """
    s = system
    n_times, n_sites = values.shape
    seen = counted[1:, 0] * 1.0
    basis, shares, log_det = _modes(s)
    changes = values[1:] - s.carry[:, None] * values[:-1] - s.inflow
    variances = Variances(*np.zeros((len(Variances._fields), n_times, n_sites)))
    n_early = run(fill_variances, s, shares, seen, variances)
    data = _smoothed(s, variances, changes @ (s.mass[:, None] * basis), 0.0)
    unit = _smoothed(s, variances, np.zeros((n_early, n_sites)), 1.0)
    excess = basis.T @ (s.start_x - s.noise_x) @ basis
    start = _start(excess, variances.of_scores[0], data.scores[0])

    first_precision, first_log_det = _inverse(s.start_y)
    first_pull = first_precision @ values[0]
    terms = np.empty(n_times)
    terms[0] = -(first_log_det + values[0] @ first_pull + n_sites * LOG_TWO_PI) / 2
    precisions = variances.precisions[:-1]
    terms[1:] = (np.log(precisions + (1 - seen)[:, None]) - precisions * data.errors[:-1] ** 2).sum(axis=1) / 2
    terms[1:] += seen * (log_det + np.log(s.mass).sum() - n_sites * LOG_TWO_PI / 2)
    if by_time and excess.any():
        terms[1 : n_early + 1] += _start_terms(excess, variances, data, unit)
    else:
        terms[1] += start.log_ratio
    if not backward:
        return terms, values, system

    moments = _Moments(data, unit, start)
    pulls = moments.data["pulls"][:-1] @ basis.T
    d_inflow = pulls * s.mass
    d_values = np.vstack([-first_pull, -d_inflow])
    d_values[:-1] += s.carry[:, None] * d_inflow
    gradient = System(
        alpha=0.0,
        strength=0.0,
        eta=0.0,
        force_range=0.0,
        kernel=0.0,
        interval=np.zeros(n_times - 1),
        carry=np.vecdot(d_inflow, values[:-1]),
        common=np.zeros(n_times - 1),
        inflow=d_inflow,
        force_weights=np.zeros(0),
        mass=seen.sum() / s.mass - np.einsum("ts,ts->s", pulls, changes),
        variables=np.zeros(n_sites),
        start_y=(np.outer(first_pull, first_pull) - first_precision) / 2,
        **_step_gradients(s, shares, variances, moments),
        **_matrix_gradients(s, basis, variances, moments),
    )
    return terms, d_values, gradient
