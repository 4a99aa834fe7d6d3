"""The paper's two data analyses, and the comparison of models on seven standard splits."""

from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hamst_pymc.data.panel import Panel, has_data
from hamst_pymc.data.readers.read import read_panel
from hamst_pymc.evaluation.backtest import backtest
from hamst_pymc.evaluation.fold_scores import laws_of_fit
from hamst_pymc.evaluation.scores import mixture_draws, score_draws, summed_scores
from hamst_pymc.fitting.like import GP_LIKE_DEFAULT
from hamst_pymc.fitting.run import fit_quietly
from hamst_pymc.model.options import every_part
from hamst_pymc.runtime.types import Keywords
from hamst_pymc.studies.published import OURS, STUDIES
from hamst_pymc.studies.simulated import chosen, study_models

# Training times, all times used, and the options that every model gets.
SPLITS: dict[str, tuple[int, int, Keywords]] = {
    "alaska_annual": (55, 70, {"trend": True}),
    "sst40": (240, 360, {}),
    "irish_wind": (365, 730, {"transform": "sqrt", "season": "year"}),
    "german_pm10": (365, 730, {"transform": "sqrt", "season": "year"}),
    "ny_ozone": (48, 62, {"transform": "sqrt"}),
    "alaska_monthly": (600, 840, {"trend": True, "season": "year"}),
    "noaa_tmax": (273, 365, {"season": "year"}),
}
ALASKA_HELD_OUT = ["BETHEL_AIRPORT", "FAIRBANKS_INTL_AP", "MCGRATH_AP", "NORTH_POLE"]
OZONE_HELD_OUT = [f"NY{number:02}" for number in (8, 11, 12, 14, 18, 21, 24, 28)]
MODELS: dict[str, Keywords] = {
    "default": {},
    "no parts": every_part(False),
    "potential off": {"potential": "none"},
    "momentum off": {"priors": {"alpha": 0.0}},
    "masses off": {"mass": "constant"},
    "persistent": {"potential": "persistent"},
    "nonstationary": {"stationary": False},
    "GP": {"variant": "gp"},
    "nonstationary GP": {"variant": "gp", "stationary": False},
    "GP with parts": GP_LIKE_DEFAULT,
    "geometry off": {"smoothness": 0.5, "anisotropy": False, "site_geometry": False},
    "transport off": {"transport": False, "patterns": True},
    "volatility off": {"volatility": False},
    "tails off": {"tails": False},
    "site noise off": {"site_noise": False},
    "drift off": {"drift": False},
    "patterns off": {"patterns": False},
    "regional noise off": {"regional_noise": False},
    "deformed": {"deformation": True},
}
RIVALS = ["default", "GP with parts", "no parts", "GP", "nonstationary GP"]
ABLATIONS = ["default", *(name for name in MODELS if name.endswith(" off")), "GP with parts"]
_SEASONS = ["December to February", "March to May", "June to August", "September to November"]
_STEPS = 6


def forecast_table(
    folder: Path,
    names: list[str],
    executor: Executor,
    only: list[str] | None = None,
    horizons: tuple[int, ...] = (1,),
    training: bool = False,
    **keywords: Any,
) -> pd.DataFrame:
    """Score forecasts on the standard splits, or on the last quarter of their ``training`` parts.

    Differences are from the first model.
    """
    tables = []
    keywords = keywords | {"horizons": horizons, "executor": executor, "random_seed": 1}
    for name in names:
        train, total, options = SPLITS[name]
        train, total = (3 * train // 4, train) if training else (train, total)
        panel = read_panel(folder / f"{name}.csv").isel(time=slice(total))
        table = backtest(panel, chosen(MODELS, only or RIVALS), train=train, **options, **keywords)
        tables.append(table.assign(panel=name, flagged=table["problems"] != ""))
    scores = ["log_score", "log_score_diff", "log_score_diff_se", "crps", "crps_diff_se", "rmse", "coverage", "width"]
    return pd.concat(tables)[["panel", "horizon", "model", *scores, "flagged"]]


def season_table(folder: Path, only: list[str] | None = None, **keywords: Any) -> pd.DataFrame:
    """Return how often one-step 95% intervals cover alaska_monthly's test values, in each season."""
    train, _, options = SPLITS["alaska_monthly"]
    panel = read_panel(folder / "alaska_monthly.csv")
    rows = {}
    seasons = np.array(_SEASONS)[panel.times[train:].month % 12 // 3]
    for name, model in chosen(MODELS, only or ["default", "no parts"]).items():
        fit = fit_quietly(panel.isel(time=slice(train)), random_seed=1, **options, **model, **keywords)
        laws = laws_of_fit(fit, panel, train, 1, 200)
        truth = panel.values[train:, has_data(fit.panel).any(axis=0)]
        draws = mixture_draws(laws.mean, laws.variance, laws.transform, laws.scaled_part, laws.dof)[:, 0]
        rows[name] = {s: summed_scores(draws[:, seasons == s], truth[seasons == s]) for s in _SEASONS}
    coverage = {name: {s: sums["coverage"] / sums["n"] for s, sums in row.items()} for name, row in rows.items()}
    return pd.DataFrame(coverage).T.rename_axis("model").reset_index()


def site_table(folder: Path, executor: Executor, only: list[str] | None = None, **keywords: Any) -> pd.DataFrame:
    """Score predictions at the held-out sites of the two standard site splits. Standard errors are over sites."""
    alaska, ozone = (read_panel(folder / f"{name}.csv") for name in ("alaska_annual", "ny_ozone"))
    splits: dict[str, tuple[Panel, list[str], Keywords]] = {
        "alaska_annual": (
            replace(alaska, values=alaska.values - np.nanmean(alaska.values, axis=0)),
            ALASKA_HELD_OUT,
            {"trend": True},
        ),
        "ny_ozone": (ozone, OZONE_HELD_OUT, {"transform": "sqrt", "covariates": ["cMAXTMP", "WDSP", "RH"]}),
    }
    models = chosen(MODELS, only or ["default", "GP with parts", "GP"])
    tables = []
    for name, (panel, sites, options) in splits.items():
        table = backtest(
            panel, models, horizons=(), site_folds=[sites], executor=executor, random_seed=1, **options, **keywords
        )
        tables.append(table.assign(panel=name, flagged=table["problems"] != ""))
    scores = ["rmse", "rmse_diff_se", "mae", "crps", "crps_diff_se", "coverage", "width"]
    return pd.concat(tables)[["panel", "model", "n", *scores, "flagged"]]


def _prepared(name: str, folder: Path) -> tuple[Panel, list[str]]:
    """Return the anomalies that the paper analyses: each site's training trend or mean is removed."""
    if name == "alaska":
        panel = read_panel(folder / "alaska_annual.csv")
        held_out = ALASKA_HELD_OUT
        degree = 1
    else:
        panel = read_panel(folder / "sst40.csv").isel(time=slice(99 + _STEPS))
        held_out = list(panel.sites[-10:])
        degree = 0
    rows = np.arange(len(panel.times))
    values = panel.values.copy()
    for column in values.T:
        seen = np.isfinite(column) & (rows < len(rows) - _STEPS)
        column -= np.polyval(np.polyfit(rows[seen], column[seen], degree), rows)
    return replace(panel, values=values), held_out


def alaska_panels(folder: Path) -> dict[str, Panel]:
    """Return Alaska's annual temperatures as they are, and as the paper analyses them."""
    return {
        "Alaska": read_panel(folder / "alaska_annual.csv"),
        "Alaska, detrended": _prepared("alaska", folder)[0],
    }


def _score(panel: Panel, held_out: list[str], options: Keywords) -> dict[str, dict[str, Any]]:
    fit = fit_quietly(panel.isel(time=slice(-_STEPS)).hide(held_out), random_seed=1, **options)
    new = panel.sites.isin(held_out)
    future = fit.forecast(_STEPS, random_seed=1, progressbar=False)["y"]
    past = fit.impute(random_seed=1, progressbar=False)["y"]
    tasks = {
        "one step": (future[..., 0, ~new], panel.values[-_STEPS, ~new]),
        "six steps": (future[..., ~new], panel.values[-_STEPS:, ~new]),
        "held-out sites": (past[..., new], panel.values[:-_STEPS, new]),
    }
    columns = ["crps", "rmse", "width", "coverage"]
    return {
        task: score_draws(*pair)[columns].to_dict() | {"flagged": bool(fit.problems)} for task, pair in tasks.items()
    }


def data_study(
    name: str, folder: Path, executor: Executor, only: list[str] | None = None, **keywords: Any
) -> pd.DataFrame:
    """Score one-step and six-step forecasts, and whole series at held-out sites, for "alaska" or "sea"."""
    panel, held_out = _prepared(name, folder)
    jobs = {
        label: executor.submit(_score, panel, held_out, keywords | options)
        for label, options in chosen(study_models(name), only).items()
    }
    rows = [
        {"task": task, "model": label, **scores} for label, job in jobs.items() for task, scores in job.result().items()
    ]
    published = STUDIES[name].results[OURS]
    rows.append({"task": "one step", "model": OURS, "width": published["width"], "coverage": published["coverage"]})
    table = pd.DataFrame(rows)
    return table.iloc[np.argsort(pd.factorize(table["task"])[0], kind="stable")]
