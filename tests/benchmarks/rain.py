"""Daily rain as a censored field: python rain.py PATCH[,PATCH ...] [KEYWORD=VALUE ...]

A patch is the 12 complete sites of noaa_rain nearest to a place, from April to September. Replicates are of a fit to
all of it. Forecasts are of the next day over the last third, from a fit to the rest. Their rivals are each site's
climatology, and a regression on the last values of the site and of its neighbours: a logistic one for a wet day, with
amounts drawn from the training days' residuals on the log scale.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import DATA, keywords_from, timed
from scipy import optimize, special

import hamst_pymc as hamst
from hamst_pymc.evaluation.fold_scores import laws_of_fit
from hamst_pymc.evaluation.scores import ensemble_crps, mixture_draws

PATCHES = {"midwest": (-90, 41), "south": (-86, 34), "plains": (-97, 38)}
TRAIN = 122


def patch(name):
    panel = hamst.read_panel(pd.read_csv(DATA / "noaa_rain.csv.gz")).isel(time=slice(90, 274))
    apart = np.linalg.norm(panel.coords - PATCHES[name], axis=1)
    apart[np.isnan(panel.values).any(axis=0)] = np.inf
    return panel.isel(site=np.sort(np.argsort(apart)[:12]))


def regression_draws(values):
    roots = np.sqrt(values[:-1])
    others = (roots.sum(axis=1, keepdims=True) - roots) / (roots.shape[1] - 1)
    columns = np.stack([np.ones(roots.shape), roots, others], axis=-1)
    known, later = columns[: TRAIN - 1].reshape(-1, 3), columns[TRAIN - 1 :].reshape(-1, 3)
    amounts = values[1:TRAIN].ravel()
    wet = amounts > 0
    odds = optimize.minimize(lambda w: np.sum(np.logaddexp(0, known @ w) - wet * (known @ w)), np.zeros(3)).x
    slopes = np.linalg.lstsq(known[wet], np.log(amounts[wet]))[0]
    rng = np.random.default_rng(0)
    residuals = rng.choice(np.log(amounts[wet]) - known[wet] @ slopes, (1000, 1))
    return np.exp(later @ slopes + residuals) * ((np.arange(1000)[:, None] + 0.5) / 1000 < special.expit(later @ odds))


def scores(draws, truth):
    return f"{ensemble_crps(draws, truth).mean():.4f} and {np.mean(((draws > 0).mean(axis=0) - (truth > 0)) ** 2):.4f}"


def run(name, keywords):
    panel = patch(name)
    options = {"transform": "learned", "censored_below": 0, "method": "laplace", "random_seed": 1} | keywords
    fit, seconds = timed(lambda: hamst.fit(panel, progressbar=False, **options))
    values = panel.values
    drawn = fit.replicate(draws=200, random_seed=1, progressbar=False)["y"].to_numpy().reshape(-1, values.size)
    low, high = np.quantile(drawn.max(axis=1), [0.05, 0.95])
    print(
        f"{name}, {fit.effects().loc['level', 'unit']}, {seconds:.0f} s: dry {np.mean(drawn == 0):.1%} for "
        f"{np.mean(values == 0):.1%}, mean {drawn.mean() / values.mean():.2f} times the data's, largest {low:.1f} to "
        f"{high:.1f} for {values.max():.1f}; {fit.problems}"
    )
    early = hamst.fit(panel.isel(time=slice(TRAIN)), progressbar=False, **options | {"method": "laplace"})
    laws = laws_of_fit(early, panel, TRAIN, 1, 200)
    ours = mixture_draws(laws.mean, laws.variance, laws.transform, laws.scaled_part, laws.dof).reshape(1000, -1)
    truth = values[TRAIN:].ravel()
    print(
        f"  CRPS and Brier score: {scores(ours, truth)}; climatology "
        f"{scores(np.tile(values[:TRAIN], len(values) - TRAIN), truth)}; regression "
        f"{scores(regression_draws(values), truth)}",
        flush=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1].split(","):
        run(name, keywords_from(sys.argv[2:]))
