"""Weekly cases in 20 counties: python chickenpox.py sites|forecasts|time [laplace|sample]"""

import sys
import warnings
from dataclasses import replace

import numpy as np
from common import peak_gb, real_panel, timed

import hamst_pymc as hamst
from hamst_pymc.evaluation.scores import summed_scores

HIDDEN = ["HEVES", "SZABOLCS", "VESZPREM", "ZALA"]
FAMILIES = {"negative binomial": {"family": "negative_binomial"}, "Poisson": {"family": "poisson"}}
MODELS = FAMILIES | {"square root": {"transform": "sqrt"}}


def sites(panel, options):
    """Hide four counties in the last year."""
    hidden = np.outer(panel.times.year == 2014, panel.sites.isin(HIDDEN))
    training, truth = replace(panel, values=np.where(hidden, np.nan, panel.values)), panel.values[hidden]
    for name, model in MODELS.items():
        fit = hamst.fit(training, **model, **options)
        draws = fit.impute(random_seed=1, progressbar=False)["y"].to_numpy()[..., hidden].reshape(-1, len(truth))
        scores = {key: total / len(truth) for key, total in summed_scores(draws, truth).items()}
        print(
            f"{name}: RMSE {np.sqrt(scores['rmse']):.1f}, MAE of the median "
            f"{np.abs(np.median(draws, axis=0) - truth).mean():.1f}, interval score {scores['interval_score']:.0f}, "
            f"coverage {scores['coverage']:.0%}, CRPS {scores['crps']:.2f}; {fit.problems}",
            flush=True,
        )


def forecasts(panel, options):
    train, rival = int((panel.times.year < 2013).sum()), "negative binomial regression"
    table = hamst.backtest(panel, FAMILIES, train=train, family="poisson", baseline=rival, **options)
    print(table.filter(regex="model|^log_score|^crps|coverage").round(3).to_string(index=False), *table["problems"])


def time(panel, options):
    fit, seconds = timed(lambda: hamst.fit(panel, family="poisson", **options))
    print(f"{fit}\n{seconds:.0f} s, {peak_gb():.2f} GB")


if __name__ == "__main__":
    warnings.simplefilter("ignore", hamst.ConvergenceWarning)
    settings = {"season": "year", "method": (sys.argv[2:] or ["laplace"])[0], "random_seed": 1, "progressbar": False}
    {"sites": sites, "forecasts": forecasts, "time": time}[sys.argv[1]](real_panel("hungary_chickenpox"), settings)
