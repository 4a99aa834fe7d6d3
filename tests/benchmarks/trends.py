"""How often a trend, or a slow covariate's effect, is claimed: python trends.py [PANELS] [CASE ...] [--no-drift]

Each panel has 8 sites and 240 months of weather with memory 0.3, and perhaps a swing of half its sd that all share.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

import hamst_pymc as hamst
from hamst_pymc.studies.generators import as_panel

MONTHS, SITES, SWING = 240, 8, 0.5
SWINGS = ["none", "AR 0.9", "AR 0.97", "11-year wave"]
CASES = [*SWINGS, "true trend", *(f"covariate, {swing}" for swing in SWINGS)]


def autoregression(memory, noise):
    noise = np.concatenate([noise[:1] / np.sqrt(1 - memory**2), noise[1:]])
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=0)


def simulate(case, seed):
    rng, months = np.random.default_rng(seed), np.arange(MONTHS)
    coords = rng.random((SITES, 2))
    correlation = 0.9 * np.exp(-np.linalg.norm(coords[:, None] - coords, axis=-1)) + 0.1 * np.eye(SITES)
    weather = autoregression(0.3, rng.multivariate_normal(np.zeros(SITES), correlation, MONTHS))
    slow = {
        "none": 0.0 * months,
        "AR 0.9": SWING * autoregression(0.9, rng.normal(size=MONTHS)),
        "AR 0.97": SWING * autoregression(0.97, rng.normal(size=MONTHS)),
        "11-year wave": SWING * np.sqrt(2) * np.sin(2 * np.pi * (months / 132 + rng.random())),
        "true trend": 0.6 * months / 120,
    }[case.removeprefix("covariate, ")]
    panel = as_panel(rng.normal(size=SITES) + weather + slow[:, None], coords)
    index = np.tile(autoregression(0.97, rng.normal(size=(MONTHS, 1))), SITES)
    return replace(panel, covariates={"index": index})


def interval(job):
    case, seed, drift = job
    name, options = ("index", {"covariates": "index"}) if "covariate" in case else ("trend", {"trend": True})
    options |= {"method": "laplace", "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    fit = hamst.fit(simulate(case, seed), drift=drift, draws=100, random_seed=seed, **options)
    # The draws are Gaussian, and so few that their own quantiles would hold only 93% between them.
    mean, sd = fit.effects().loc[name, ["mean", "sd"]]
    return mean - 1.96 * sd, mean + 1.96 * sd, bool(fit.problems), bool(fit.advice)


if __name__ == "__main__":
    drift, arguments = "--no-drift" not in sys.argv, [word for word in sys.argv[1:] if word != "--no-drift"]
    with ProcessPoolExecutor() as executor:
        for case in arguments[1:] or CASES:
            jobs = [(case, seed, drift) for seed in range(int(arguments[0]) if arguments else 100)]
            lower, upper, flagged, advised = np.array(list(executor.map(interval, jobs))).T
            print(
                f"{case}: zero is excluded in {np.mean((lower > 0) | (upper < 0)):.0%}; mean width "
                f"{np.mean(upper - lower):.3g}; {flagged.mean():.0%} have problems, {advised.mean():.0%} advice",
                flush=True,
            )
