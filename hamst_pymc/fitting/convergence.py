"""Whether a fit can be trusted, and what to do if not."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hamst_pymc.model.build import MISSING
from hamst_pymc.model.fields import Shocks

MAX_RHAT = 1.01
MAX_GAP_RHAT = 1.05
MIN_ESS = 400
_MAX_DIVERGING = 0.01
_FEWEST_DRAWS = 8
# These are so many that the largest R-hat would often pass the stricter limit by chance.
_TRANSIENT = {MISSING: "a gap", Shocks.name: "a shock"}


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


def _rhat(values: np.ndarray) -> np.ndarray:
    if len(values) == 1:  # one chain is judged by its halves
        values = values[0, : values.shape[1] // 2 * 2].reshape(2, -1, *values.shape[2:])
    return array_stats().rhat(values, chain_axis=0, draw_axis=1)


def diagnostics(posterior: xr.Dataset) -> pd.DataFrame:
    """Return the largest R-hat and the smallest bulk ESS of each variable but the momentum."""
    rows = {}
    for name, variable in posterior.data_vars.items():
        values = variable.to_numpy().reshape(*variable.shape[:2], -1)
        values = values[..., np.ptp(values, axis=(0, 1)) > 0] if name != "x" else values[..., :0]
        if values.size:
            ess = np.nan if name in _TRANSIENT else array_stats().ess(values, chain_axis=0, draw_axis=1).min()
            rows[name] = _rhat(values).max(), ess
    return pd.DataFrame.from_dict(rows, orient="index", columns=["r_hat", "ess_bulk"], dtype=float)


def mixing_problems(posterior: xr.Dataset) -> list[str]:
    """List what more draws may cure."""
    if posterior.sizes["draw"] < _FEWEST_DRAWS:
        return [f"{posterior.sizes['draw']} draws a chain are too few to check"]
    table, problems = diagnostics(posterior), []
    transient, table = table["r_hat"].filter(_TRANSIENT), table.drop(list(_TRANSIENT), errors="ignore")
    if table.empty and not (transient > 1.0).any():
        return ["the chains never moved"]
    if not (table["r_hat"] <= MAX_RHAT).all():
        problems.append(f"R-hat is {table['r_hat'].max():.3f} for {table['r_hat'].idxmax()} (above {MAX_RHAT})")
    if not (table["ess_bulk"] >= MIN_ESS).all():
        problems.append(f"bulk ESS is {table['ess_bulk'].min():.0f} for {table['ess_bulk'].idxmin()} (below {MIN_ESS})")
    for name, rhat in transient[~(transient <= MAX_GAP_RHAT)].items():
        problems.append(f"R-hat is {rhat:.3f} for {_TRANSIENT[name]} (above {MAX_GAP_RHAT})")
    return problems


def sampling_problems(stats: xr.Dataset, mixing: list[str]) -> list[str]:
    """Return a sentence, with its remedy, for each problem of a sampled fit."""
    problems = []
    if mixing:
        more = max(2000, 2 * stats.sizes["draw"])
        problems.append(f"The fit has not converged: {'; '.join(mixing)}. Fit again with draws={more}, tune=1000.")
    if "diverging" in stats and (share := float(stats["diverging"].mean())) > _MAX_DIVERGING:
        problems.append(f"{share:.1%} of the paths diverged. Fit again with target_accept=0.95.")
    if "cholesky_failed" in stats and (share := float(stats["cholesky_failed"].mean())) > _MAX_DIVERGING:
        problems.append(f"{share:.1%} of the paths met a singular covariance. Keep the ridge and nuggets off zero.")
    for name, what in {"momentum_failed": "the momentum", "variance_failed": "the variances"}.items():
        if name in stats and (share := float(stats[name].mean())) > 0:
            problems.append(
                f"{share:.1%} of the draws of {what} met a singular covariance and kept a stale value ({name}), "
                "so the posterior is wrong. Keep the ridge and nuggets off zero, or merge sites that share a place."
            )
    return problems
