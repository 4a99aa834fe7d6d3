"""Fit and forecast a simulated panel of very many sites: python many_sites.py SITES TIMES [spatial|gp]"""

import sys
import warnings

import numpy as np
from common import peak_gb, timed

import hamst_pymc as hamst
from hamst_pymc.studies.generators import as_panel


def smooth_fields(coords, count, rng):
    """Draw fields (count, site) with an exponential correlation of range 0.1, from 500 random waves."""
    rates = 10 * rng.standard_normal((2, 500)) / np.abs(rng.standard_normal(500))
    return rng.standard_normal((count, 500)) @ np.cos(coords @ rates + rng.uniform(0, 2 * np.pi, 500)).T / np.sqrt(250)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hamst.ConvergenceWarning)
    (n_sites, n_times), rng = map(int, sys.argv[1:3]), np.random.default_rng(0)
    coords = rng.random((n_sites, 2))
    levels, *fields = smooth_fields(coords, n_times + 2, rng)
    for t in range(1, n_times + 1):
        fields[t] = 0.7 * fields[t - 1] + np.sqrt(1 - 0.7**2) * fields[t]
    values = levels + np.array(fields) + 0.3 * rng.standard_normal((n_times + 1, n_sites))
    settings = {"variant": (sys.argv[3:] or ["spatial"])[0], "draws": 30, "random_seed": 1}
    fit, seconds = timed(lambda: hamst.fit(as_panel(values[:-1], coords), **settings))
    forecast, more = timed(lambda: fit.forecast(1, random_seed=1)["y"].mean(["chain", "draw"])[0].to_numpy())
    errors = [np.sqrt(np.mean((guess - values[-1]) ** 2)) for guess in (forecast, values[-2])]
    print(f"fit {seconds:.0f} s, forecast {more:.0f} s, {peak_gb():.2f} GB")
    print(f"RMSE {errors[0]:.3f}, and of persistence {errors[1]:.3f}")
