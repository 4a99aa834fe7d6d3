"""Errors over stated sds for the means of hidden 60-day runs: python hidden_runs.py PANEL[,PANEL] [--no-drift]

One run is hidden at each of some sites in one year, and that is repeated until there are enough runs.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
from common import real_panel

import hamst_pymc as hamst

ROOT = {"transform": "sqrt"}
# The days, the options, the sites that get a run, and the number of fits.
CASES = {
    "german_pm10": (slice(365, 730), ROOT, 24, 3),
    "german-both-years": (slice(730), ROOT, 24, 2),
    "irish_wind": (slice(365, 730), ROOT, 8, 10),
    "noaa_tmax": (slice(365), {}, 48, 2),
}
LENGTH = 60


def errors(panel, options, count, seed):
    """Return the error of each run's mean and its sd, and the error of the simplest rival."""
    rng, values = np.random.default_rng(seed), panel.values.copy()
    sites = rng.choice(np.flatnonzero(np.isfinite(values).mean(axis=0) > 0.85), count, replace=False)
    runs = [
        (start + np.arange(LENGTH), site)
        for start, site in zip(rng.integers(len(values) - LENGTH, size=count), sites, strict=True)
    ]
    runs = [(rows[np.isfinite(values[rows, site])], site) for rows, site in runs]
    for run in runs:
        values[run] = np.nan
    settings = {"method": "laplace", "draws": 200, "season": "year", "drift": "--no-drift" not in sys.argv}
    fit = hamst.fit(replace(panel, values=values), random_seed=seed, progressbar=False, **settings, **options)
    filled = fit.impute(random_seed=seed, progressbar=False)["y"].to_numpy()[0]
    contrasts = values - (regional := np.nanmean(values, axis=1))[:, None]
    for rows, site in runs:
        means, truth = filled[:, rows, site].mean(axis=1), panel.values[rows, site].mean()
        yield means.mean() - truth, means.std(), regional[rows].mean() + np.nanmean(contrasts[:, site]) - truth


if __name__ == "__main__":
    warnings.simplefilter("ignore", hamst.ConvergenceWarning)
    for name in sys.argv[1].split(","):
        days, options, count, n_fits = CASES[name]
        panel = real_panel(name.replace("-both-years", "_pm10")).isel(time=days)
        ours, sds, rival = np.array([own for seed in range(n_fits) for own in errors(panel, options, count, seed)]).T
        print(
            f"{name}: {len(ours)} runs, errors over sds {np.sqrt(np.mean((ours / sds) ** 2)):.2f}, RMSE "
            f"{np.sqrt(np.mean(ours**2)):.3f}; the network's mean plus an offset {np.sqrt(np.mean(rival**2)):.3f}",
            flush=True,
        )
