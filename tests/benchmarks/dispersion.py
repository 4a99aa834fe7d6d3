"""Simulated negative binomial counts: python dispersion.py SIZE[,SIZE ...] PANELS [KEYWORD=VALUE ...]

A panel has 10 sites × 60 times. Its log rate is a smooth autoregressive field with an sd of 0.5, plus a covariate with
the rate ratio exp(0.4). The forecast's mean is set against the truth's own, given the last field, and so is the
panel's average count. With "zeros SEED", one panel of 14 × 110 with 70% zeros is sampled.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from common import keywords_from, timed

import hamst_pymc as hamst

EFFECT, SD, MEMORY = 0.4, 0.5, 0.7


def simulated(size, seed, n_sites=10, n_times=60, level=3.5):
    """Return a panel, and each site's expected count at the next time, where the covariate is zero."""
    rng = np.random.default_rng(seed)
    coords = rng.random((n_sites, 2))
    correlation = np.exp(-np.linalg.norm(coords[:, None] - coords, axis=-1) / 0.5)
    field = rng.multivariate_normal(np.zeros(n_sites), SD**2 * correlation, n_times)
    for row in range(1, n_times):
        field[row] = MEMORY * field[row - 1] + np.sqrt(1 - MEMORY**2) * field[row]
    dose = rng.normal(size=field.shape)
    counts = rng.negative_binomial(size, size / (size + np.exp(level + field + EFFECT * dose)))
    times, sites = np.indices(field.shape).reshape(2, -1)
    columns = {"site": sites, "time": times, "x": coords[sites, 0], "y": coords[sites, 1]}
    panel = hamst.read_panel(pd.DataFrame(columns | {"value": counts.ravel(), "dose": dose.ravel()}), value="value")
    return panel, np.exp(level + MEMORY * field[-1] + SD**2 * (1 - MEMORY**2) / 2)


def one_panel(size, keywords, seed):
    warnings.simplefilter("ignore")
    panel, expected = simulated(size, seed)
    options = {"family": "negative_binomial", "covariates": "dose", "method": "laplace", "draws": 200} | keywords
    fit = hamst.fit(panel, cores=1, quiet=True, random_seed=seed, **options)
    effects = fit.effects(level=0.9)
    truths = {"dose": EFFECT, "dispersion": size}
    covered = [effects.loc[name, "lower"] < truth < effects.loc[name, "upper"] for name, truth in truths.items()]
    rate = fit.forecast(covariates={"dose": 0.0}, random_seed=seed, progressbar=False)["rate"].mean().item()
    ratios = rate / expected.mean(), panel.values.mean() / expected.mean()
    return *covered, *effects.loc["dispersion", ["mean", "sd"]], *ratios, bool(fit.problems)


def coverage(size, count, keywords):
    with ProcessPoolExecutor() as pool:
        found = list(pool.map(partial(one_panel, size, keywords), range(count)))
    effect, dispersion, estimate, sd, ours, rival, flagged = np.mean(found, axis=0)
    print(
        f"size {size:g}: 90% intervals cover the rate ratio in {effect:.0%} and the dispersion in {dispersion:.0%} "
        f"({estimate:.3g} ± {sd:.2g}); the forecast's mean is {ours:.2f} times the truth, and the average is "
        f"{rival:.2f} times; {flagged:.0%} have a problem",
        flush=True,
    )


def zeros(seed, keywords):
    panel = simulated(1.0, seed, 14, 110, -0.95)[0]
    options = {"family": "negative_binomial", "covariates": "dose"} | keywords
    fit, seconds = timed(lambda: hamst.fit(panel, random_seed=1, progressbar=False, **options))
    print(f"{np.mean(panel.values == 0):.0%} zeros, {seconds:.0f} s\n{fit}\n{fit.summary().nsmallest(6, 'ess_bulk')}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1] == "zeros":
        zeros(int(sys.argv[2]), keywords_from(sys.argv[3:]))
    else:
        for size in sys.argv[1].split(","):
            coverage(float(size), int(sys.argv[2]), keywords_from(sys.argv[3:]))
