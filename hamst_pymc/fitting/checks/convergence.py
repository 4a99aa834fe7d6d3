"""Whether a fit can be trusted, and what to do if not."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtri, ndtri

from hamst_pymc.model.names import MISSING, unqualified
from hamst_pymc.model.parts import drift
from hamst_pymc.model.priors.fields import StudentScales

MAX_RHAT = 1.01
MAX_GAP_RHAT = 1.05
MIN_ESS = 400
_MAX_DIVERGING = 0.01
_FEWEST_DRAWS = 8
_SUSPECTS = 10
_CHUNK = 128  # entries that are ranked at once
_AIM = 1.15  # times the draws that would just pass, so that another round is seldom needed
# These are so many that the largest R-hat would often pass the stricter limit by chance.
_TRANSIENT = {MISSING: "a gap", StudentScales.name: "a shock", drift.TERMS: "the drift"}
_FALSE_ALARMS = 0.01  # the chance that perfect chains fail on some site's entry
_MANY_ENTRIES = {"site", "mode", "pair", "basis"}  # how the names of such dimensions end
_UNCHECKED = ("x", f"{drift.TERMS}_modes")


class ConvergenceWarning(UserWarning):
    """A fit may not represent its posterior. The message says why, and what to do."""


def array_stats() -> Any:
    """Return ArviZ's functions of arrays. The first draw need not wait a second for their import."""
    from arviz_stats.base import array_stats

    return array_stats


def pareto_k(log_weights: np.ndarray) -> tuple[float, float]:
    """Return the tail index of importance weights (draw,), and ArviZ's threshold for so many draws."""
    threshold = min(1 - 1 / np.log10(len(log_weights)), 0.7)
    if not np.ptp(log_weights) > 0:
        return 0.0, threshold
    # ArviZ's function expects log likelihoods, which are minus the log weights.
    return float(array_stats().psislw(log_weights.max() - log_weights, r_eff=1.0)[1]), float(threshold)


def _spread_between_halves(values: np.ndarray) -> np.ndarray:
    """Return a number (entry,) that orders the entries of ``values`` (chain, draw, entry) as their R-hat does.

    It is the variance between the chains' halves of the normal scores, plain or folded, with ties broken anyhow.
    """
    length = values.shape[1] // 2
    rows = np.moveaxis(np.concatenate([values[:, :length], values[:, -length:]]), 2, 0).reshape(values.shape[2], -1)
    normals = ndtri((np.arange(rows.shape[1]) + 0.5) / rows.shape[1])
    scores = np.empty(rows.shape)
    order = rows.argsort()
    medians = np.take_along_axis(rows, order[:, [rows.shape[1] // 2]], 1)
    spreads = []
    for own in (order, np.abs(rows - medians).argsort()):
        np.put_along_axis(scores, own, normals, 1)
        spreads.append(scores.reshape(len(rows), -1, length).mean(axis=2).var(axis=1))
    return np.maximum(*spreads)


def largest_rhat(values: np.ndarray) -> float:
    """Return ArviZ's largest R-hat of ``values`` (chain, draw, entry). It is slow, so it sees only the suspects."""
    if len(values) == 1:  # one chain is judged by its halves
        values = values[0, : values.shape[1] // 2 * 2].reshape(2, -1, *values.shape[2:])
    if (count := values.shape[2]) > _SUSPECTS:
        spreads = [_spread_between_halves(values[..., first : first + _CHUNK]) for first in range(0, count, _CHUNK)]
        values = values[..., np.concatenate(spreads).argsort()[-_SUSPECTS:]]
    return float(array_stats().rhat(values, chain_axis=0, draw_axis=1).max())


def rhat_limit(count: int, chains: int) -> float:
    """Return the R-hat that the largest of ``count`` seldom passes by chance, if each has just the least ESS.

    The variance between the chains' halves is then a multiple of a χ² variable, as the tests confirm by simulation.
    """
    halves = 2 * max(chains, 2)
    excess = chdtri(halves - 1, _FALSE_ALARMS / max(count, 1)) - (halves - 1)
    return round(float(np.clip(np.sqrt(1 + excess * halves / (halves - 1) / MIN_ESS), MAX_RHAT, MAX_GAP_RHAT)), 3)


def _is_transient(name: str) -> bool:
    return unqualified(name) in _TRANSIENT


def _moving(variable: xr.DataArray) -> np.ndarray:
    values = variable.to_numpy().reshape(*variable.shape[:2], -1)
    return values[..., np.ptp(values, axis=(0, 1)) > 0]


class Mixing:
    """The diagnostics of a ``posterior``, but for its momentum. Each is computed when it is first needed."""

    def __init__(self, posterior: xr.Dataset) -> None:
        self.n_draws, self.n_chains = posterior.sizes["draw"], posterior.sizes["chain"]
        moving = {
            str(name): _moving(variable)
            for name, variable in posterior.data_vars.items()
            if unqualified(str(name)) not in _UNCHECKED
        }
        self._moving = {name: values for name, values in moving.items() if values.size}
        ends = {name: {str(dim).split("_")[-1] for dim in posterior[name].dims} for name in self._moving}
        many = [name for name in self._moving if not _is_transient(name) and _MANY_ENTRIES & ends[name]]
        limit = rhat_limit(sum(self._moving[name].shape[2] for name in many), self.n_chains)
        self._limits = pd.Series({n: limit if n in many else MAX_RHAT for n in self._moving if not _is_transient(n)})

    def _worst(self, statistic: Callable[[np.ndarray], float], transient: bool) -> pd.Series:
        names = [name for name in self._moving if _is_transient(name) == transient]
        return pd.Series([statistic(self._moving[name]) for name in names], names, dtype=float)

    @cached_property
    def ess(self) -> pd.Series:
        """The smallest bulk ESS of each parameter."""
        return self._worst(lambda values: array_stats().ess(values, chain_axis=0, draw_axis=1).min(), False)

    @cached_property
    def rhat(self) -> pd.Series:
        """The largest R-hat of each parameter."""
        return self._worst(largest_rhat, False)

    @cached_property
    def transient_rhat(self) -> pd.Series:
        """The largest R-hat of the gaps, of the Student-t scales and of the drift."""
        return self._worst(largest_rhat, True)

    def shortfall(self) -> float:
        """Estimate the draws that are still needed, as a share of those so far; zero if the checks are passed.

        R-hat is noisy, so it is not even looked at until the ESS is enough. An excess is then mostly bad luck,
        whose share falls as one over the square of the draws.
        """
        if self.n_draws < _FEWEST_DRAWS or not self._moving:
            return np.inf
        if (ess := self.ess.min()) < MIN_ESS:
            return _AIM * MIN_ESS / ess - 1
        if (excess := ((self.rhat - 1) / (self._limits - 1)).max()) > 1:
            return _AIM * np.sqrt(excess) - 1
        return _AIM - 1 if self.problems() else 0.0

    def problems(self) -> list[str]:
        """List what more draws may cure."""
        if self.n_draws < _FEWEST_DRAWS:
            return [f"{self.n_draws} draws a chain are too few to check"]
        if not self._moving:
            return ["the chains never moved"]
        ess = self.ess
        rhat = self.rhat
        transient = self.transient_rhat
        problems = []
        if not (rhat <= self._limits).all():
            worst = (rhat - self._limits).fillna(np.inf).idxmax()
            problems.append(f"R-hat is {rhat[worst]:.3f} for {worst} (above {self._limits[worst]})")
        if not (ess >= MIN_ESS).all():
            problems.append(f"bulk ESS is {ess.min():.0f} for {ess.idxmin()} (below {MIN_ESS})")
        for name, worst in transient[~(transient <= MAX_GAP_RHAT)].items():
            problems.append(f"R-hat is {worst:.3f} for {_TRANSIENT[unqualified(name)]} (above {MAX_GAP_RHAT})")
        return problems


def sampling_problems(stats: xr.Dataset, mixing: list[str]) -> list[str]:
    """Return a sentence, with its remedy, for each problem of a sampled fit."""
    problems = []
    if mixing:
        more = max(2000, 2 * stats.sizes["draw"])
        problems.append(f"The fit has not converged: {'; '.join(mixing)}. Fit again with draws={more}, tune=1000.")
    if "diverging" in stats and (share := float(stats["diverging"].mean())) > _MAX_DIVERGING:
        problems.append(f"{share:.1%} of the trajectories diverged. Fit again with target_accept=0.95.")
    if "cholesky_failed" in stats and (share := float(stats["cholesky_failed"].mean())) > _MAX_DIVERGING:
        problems.append(
            f"{share:.1%} of the trajectories met a singular covariance. Keep the ridge and nuggets off zero."
        )
    return problems
