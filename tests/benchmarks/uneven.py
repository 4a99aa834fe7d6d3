"""One-step forecasts at uneven times, beside the Gaussian process: python uneven.py [SEED ...]"""

import sys
import warnings

import numpy as np
from common import real_panel

import hamst_pymc as hamst
from hamst_pymc.studies.generators import as_panel

TIMES, SITES = 160, 10


def table_of(values, coords, times):
    table = as_panel(values, coords).to_xarray().to_dataframe().reset_index()
    return table.assign(time=np.repeat(times, len(coords)))


def field(times, rng, memory=0.7, error=0.0):
    """A stationary field in continuous time with unit variance, seen with this measurement ``error``."""
    coords = rng.random((SITES, 2))
    root = np.linalg.cholesky(
        0.85 * np.exp(-2 * np.linalg.norm(coords[:, None] - coords, axis=-1)) + 0.15 * np.eye(SITES)
    )
    rows = [root @ rng.normal(size=SITES)]
    for kept in memory ** np.diff(times):
        rows.append(kept * rows[-1] + np.sqrt(1 - kept**2) * root @ rng.normal(size=SITES))
    return hamst.read_panel(table_of(rows + rng.normal(0, error, (len(times), SITES)), coords, times), irregular=True)


def thinned_wind(rng):
    panel = real_panel("irish_wind")
    days = np.sort(rng.choice(3 * TIMES, TIMES, replace=False))
    return hamst.read_panel(table_of(np.sqrt(panel.values[days]), panel.coords, days), irregular=True)


def cases(rng):
    exponential = rng.exponential(size=TIMES).cumsum()
    campaigns = rng.uniform(0.5, 1.5, TIMES).cumsum() + 1000 * (np.arange(TIMES) >= 60)
    yield "exponential intervals", field(exponential, rng)
    yield "the same, with measurement error", field(exponential, rng, error=0.4)
    yield "the same, with a long memory", field(exponential, rng, memory=0.95, error=0.3)
    yield "two campaigns", field(campaigns, rng, error=0.2)
    yield "a third of irish_wind's days", thinned_wind(rng)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for seed in map(int, sys.argv[1:] or "1"):
        for name, panel in cases(np.random.default_rng(seed)):
            scores = hamst.backtest(panel, method="laplace", draws=60, cores=1, random_seed=seed).set_index("model")
            ratios, ours = scores["crps"]["hamst"] / scores["crps"], scores.loc["hamst"]
            print(
                f"{name}: CRPS over the GP's {ratios['gp']:.3f}, over the AR(1)'s {ratios['pooled AR(1)']:.3f}; "
                f"log score {-scores['log_score_diff']['gp']:+.3f} against the GP; "
                f"coverage {ours['coverage']:.0%} {ours['problems']}",
                flush=True,
            )
