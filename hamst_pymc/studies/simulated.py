"""The paper's tables 1 and 2: forecasts of the last time of simulated data, over several seeds."""

from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from hamst_pymc.evaluation.fold_scores import laws_of_fit
from hamst_pymc.evaluation.scores import score_draws
from hamst_pymc.fitting.like import GP_LIKE_DEFAULT
from hamst_pymc.fitting.run import fit_quietly
from hamst_pymc.runtime.types import Keywords
from hamst_pymc.studies.generators import three_gps, two_gqns
from hamst_pymc.studies.published import STUDIES

_GENERATORS = {"mixture": three_gps, "gqn": two_gqns}


def study_models(name: str) -> dict[str, Keywords]:
    """Return the models that every study compares."""
    return {
        "paper, published priors": STUDIES[name].options(),
        "paper, estimated ridge": {"variant": "paper", "c": STUDIES[name].c},
        "default": {},
        "persistent": {"potential": "persistent"},
        "GP with parts": GP_LIKE_DEFAULT,
        "GP": {"variant": "gp"},
        "nonstationary GP": {"variant": "gp", "stationary": False},
    }


def chosen(models: dict[str, Keywords], names: list[str] | None) -> dict[str, Keywords]:
    """Keep the named models, or all of them."""
    if unknown := set(names or ()) - models.keys():
        raise ValueError(f"This study has no model {unknown.pop()!r}. Choose from {list(models)}.")
    return {name: models[name] for name in names or models}


def _score(name: str, seed: int, options: Keywords) -> dict[str, float]:
    panel, latent = _GENERATORS[name](np.random.default_rng(seed))
    fit = fit_quietly(panel.isel(time=slice(-1)), random_seed=seed, **options)
    drawn = fit.forecast(1, random_seed=seed, progressbar=False)
    y = score_draws(drawn["y"], panel.values[-1])
    x = score_draws(drawn["x"] * fit.idata.attrs["scale"], latent[-1])
    density = laws_of_fit(fit, panel, len(panel.times) - 1, 1, None).log_density.ravel()
    log_score = (logsumexp(density) - np.log(len(density))) / len(panel.sites)
    scores = {"log_score": log_score, **y[["crps", "width", "coverage"]]}
    return scores | {"x_width": x["width"], "x_coverage": x["coverage"], "flagged": float(bool(fit.problems))}


def simulation_study(
    name: str, n_seeds: int, executor: Executor, only: list[str] | None = None, **keywords: Any
) -> pd.DataFrame:
    """Return a row for each model: means over the seeds, or medians for the heavy-tailed GQN data.

    ``flagged`` is the share of fits that failed a convergence check.
    """
    models = study_models(name)
    if name == "mixture":
        # Site effects absorb the three regimes; with one common mean, the dynamics must explain them.
        models |= {f"{key}, common mean": models[key] | {"site_effects": False} for key in list(models)[2:]}
    jobs = {
        (label, seed): executor.submit(_score, name, seed, keywords | options)
        for label, options in chosen(models, only).items()
        for seed in range(n_seeds)
    }
    scores = pd.DataFrame.from_dict({key: job.result() for key, job in jobs.items()}, orient="index")
    groups = scores.groupby(level=0, sort=False)
    table = groups.median().assign(flagged=groups["flagged"].mean()) if name == "gqn" else groups.mean()
    if name == "mixture":
        table.insert(1, "log_score_se", groups["log_score"].sem())
    return pd.concat([table, pd.DataFrame(STUDIES[name].results).T]).rename_axis("model").reset_index()
