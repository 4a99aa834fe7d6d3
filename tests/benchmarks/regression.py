"""Coverage of 90% intervals on simulated panels: python regression.py curves|counts [PANELS] [METHOD]

"curves" has a smooth effect and a trend for each site. "counts" has a rate ratio of 1.5 among counts, 70% of them zero.
With "ozone" instead, it scores the ozone split with straight and with smooth effects.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
from common import real_panel
from networks import CASES
from scipy import stats
from trends import autoregression

import hamst_pymc as hamst
from hamst_pymc.studies.generators import as_panel

SITES, TIMES, LOG_RATIO = 10, 80, np.log(1.5)
QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}


def weather(rng):
    coords = rng.random((SITES, 2))
    correlation = 0.8 * np.exp(-np.linalg.norm(coords[:, None] - coords, axis=-1)) + 0.2 * np.eye(SITES)
    levels, slopes, *rows = rng.multivariate_normal(np.zeros(SITES), correlation, TIMES + 2)
    return coords, 0.5 * levels + autoregression(0.5, np.array(rows)), slopes


def scored(draws, truth, rival):
    low, high = np.quantile(draws.stack(sample=["chain", "draw"]), [0.05, 0.95], axis=-1)
    errors = (draws.mean(["chain", "draw"]).to_numpy() - truth, rival - truth)
    return np.mean((low <= truth) & (truth <= high)), *(np.mean(own**2) for own in errors)


def curves(seed, method):
    """The rivals are a cubic and each site's own line, by least squares."""
    rng = np.random.default_rng(seed)
    (coords, anomalies, slopes), x, at = weather(rng), rng.uniform(-2, 2, (TIMES, SITES)), np.linspace(-1.9, 1.9, 20)
    trends, phase, times = (0.5 + slopes) / TIMES, rng.uniform(0, 2 * np.pi), np.arange(TIMES)[:, None]
    values, truth = anomalies + trends * times + np.sin(1.5 * x + phase), np.sin(1.5 * at + phase)
    panel = replace(as_panel(values, coords), covariates={"z": x})
    fit = hamst.fit(panel, formula="s(z) + (trend | site)", method=method, random_seed=seed, **QUIET)
    cubic = np.polynomial.Polynomial.fit(x.ravel(), (values - values.mean(axis=0)).ravel(), 3)
    lines = np.polyfit(times[:, 0], values - cubic(x), 1)[0]
    return {
        "curve": scored(fit.curve("z", at), truth - np.sin(1.5 * x + phase).mean(), cubic(at) - cubic(x).mean()),
        "site trends": scored(fit.slopes("trend"), trends, lines),
    }


def counts(seed, method):
    """The rival is the ratio of the two groups' mean counts."""
    rng = np.random.default_rng(seed)
    (coords, anomalies, _), exposed = weather(rng), 1.0 * (rng.random((TIMES, SITES)) < 0.5)
    rates, levels = np.exp(0.7 * anomalies + LOG_RATIO * exposed), np.geomspace(0.02, 2, 200)
    level = levels[np.abs(stats.poisson.pmf(0, np.outer(levels, rates)).mean(axis=1) - 0.7).argmin()]
    values = rng.poisson(level * rates).astype(float)
    panel = replace(as_panel(values, coords), covariates={"exposed": exposed})
    fit = hamst.fit(panel, family="poisson", covariates="exposed", method=method, random_seed=seed, **QUIET)
    effect = fit.curve("exposed", [0, 1]).diff("exposed")
    return {
        "log rate ratio": scored(effect, LOG_RATIO, np.log(values[exposed > 0].mean() / values[exposed == 0].mean()))
    }


def ozone():
    training, truth = CASES["ozone-split"][0](), real_panel("ny_ozone").values
    for formula in ("cMAXTMP + WDSP + RH", "s(cMAXTMP) + s(WDSP) + s(RH)"):
        fit = hamst.fit(training, transform="sqrt", formula=formula, random_seed=1, progressbar=False)
        errors = fit.impute(random_seed=1, progressbar=False)["y"].mean(["chain", "draw"]).to_numpy() - truth
        print(f"{formula}: RMSE {np.sqrt(np.nanmean(errors[:, np.isnan(training.values).all(axis=0)] ** 2)):.2f}")


if __name__ == "__main__":
    if sys.argv[1] == "ozone":
        warnings.simplefilter("ignore", UserWarning)
        sys.exit(ozone())
    count, method = int((sys.argv[2:] or [100])[0]), (sys.argv[3:] or ["laplace"])[0]
    with ProcessPoolExecutor(2) as executor:
        found = list(executor.map({"curves": curves, "counts": counts}[sys.argv[1]], range(count), [method] * count))
    for name in found[0]:
        covered, ours, rival = np.mean([own[name] for own in found], axis=0)
        print(f"{name}: coverage {covered:.0%}, RMSE {np.sqrt(ours):.3g}; the rival's {np.sqrt(rival):.3g}", flush=True)
