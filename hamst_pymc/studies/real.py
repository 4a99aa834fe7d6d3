"""The paper's two data analyses, and the comparison of models on five standard splits."""

from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hamst_pymc.data.panel import Panel
from hamst_pymc.data.read import read_panel
from hamst_pymc.evaluation.backtest import backtest
from hamst_pymc.evaluation.scores import score_draws
from hamst_pymc.fitting.run import fit_quietly
from hamst_pymc.studies.published import OURS, STUDIES
from hamst_pymc.studies.simulated import chosen, study_models

# Training times, all times used, and the options that every model gets.
SPLITS: dict[str, tuple[int, int, dict[str, Any]]] = {
    "alaska_annual": (55, 70, {"trend": True}),
    "sst40": (240, 360, {}),
    "irish_wind": (365, 730, {"transform": "sqrt", "season": "year"}),
    "german_pm10": (365, 730, {"transform": "sqrt", "season": "year"}),
    "ny_ozone": (48, 62, {"transform": "sqrt"}),
}
ALASKA_HELD_OUT = ["BETHEL_AIRPORT", "FAIRBANKS_INTL_AP", "MCGRATH_AP", "NORTH_POLE"]
OZONE_HELD_OUT = [f"NY{number:02}" for number in (8, 11, 12, 14, 18, 21, 24, 28)]
_MODELS: dict[str, dict[str, Any]] = {
    "default": {},
    "potential off": {"potential": "none"},
    "persistent": {"potential": "persistent"},
    "nonstationary": {"stationary": False},
    "GP": {"variant": "gp"},
    "nonstationary GP": {"variant": "gp", "stationary": False},
}
_STEPS = 6


def forecast_table(
    folder: Path, names: list[str], executor: Executor, only: list[str] | None = None, **keywords: Any
) -> pd.DataFrame:
    """Score one-step forecasts on the standard splits; differences are from the default model."""
    tables = []
    for name in names:
        train, total, options = SPLITS[name]
        panel = read_panel(folder / f"{name}.csv").isel(time=slice(total))
        table = backtest(
            panel, chosen(_MODELS, only), train=train, executor=executor, random_seed=1, **options, **keywords
        )
        tables.append(table.assign(panel=name, flagged=table["problems"] != ""))
    columns = [
        "panel",
        "model",
        "log_score",
        "log_score_diff",
        "log_score_diff_se",
        "crps",
        "rmse",
        "coverage",
        "width",
        "flagged",
    ]
    return pd.concat(tables)[columns]


def site_table(folder: Path, executor: Executor, only: list[str] | None = None, **keywords: Any) -> pd.DataFrame:
    """Score predictions at the held-out sites of the two standard site splits."""
    alaska, ozone = (read_panel(folder / f"{name}.csv") for name in ("alaska_annual", "ny_ozone"))
    splits: dict[str, tuple[Panel, list[str], dict[str, Any]]] = {
        "alaska_annual": (
            replace(alaska, values=alaska.values - np.nanmean(alaska.values, axis=0)),
            ALASKA_HELD_OUT,
            {"trend": True},
        ),
        "ny_ozone": (ozone, OZONE_HELD_OUT, {"transform": "sqrt", "covariates": ["cMAXTMP", "WDSP", "RH"]}),
    }
    models, tables = chosen(_MODELS, only or ["default", "GP"]), []
    for name, (panel, sites, options) in splits.items():
        table = backtest(
            panel, models, horizons=(), held_out_sites=sites, executor=executor, random_seed=1, **options, **keywords
        )
        tables.append(table.assign(panel=name, flagged=table["problems"] != ""))
    return pd.concat(tables)[["panel", "model", "n", "rmse", "mae", "crps", "coverage", "width", "flagged"]]


def _prepared(name: str, folder: Path) -> tuple[Panel, list[Any]]:
    """Return the anomalies that the paper analyses: each site's training trend or mean is removed."""
    if name == "alaska":
        panel, held_out, degree = read_panel(folder / "alaska_annual.csv"), ALASKA_HELD_OUT, 1
    else:
        panel = read_panel(folder / "sst40.csv").isel(time=slice(99 + _STEPS))
        held_out, degree = list(panel.sites[-10:]), 0
    rows, values = np.arange(len(panel.times)), panel.values.copy()
    for column in values.T:
        seen = np.isfinite(column) & (rows < len(rows) - _STEPS)
        column -= np.polyval(np.polyfit(rows[seen], column[seen], degree), rows)
    return replace(panel, values=values), held_out


def _score(panel: Panel, held_out: list[Any], options: dict[str, Any]) -> dict[str, dict[str, Any]]:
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
