"""Laplace's method on long records: python long_records.py PANEL[,PANEL ...] [KEYWORD=VALUE ...]

It uses only public names, so that PYTHONPATH can point it at the checkout of an earlier release. On aqi36 it also
scores the filled gaps: the MAE of the median, the CRPS relative to the mean value, and the 90% intervals' coverage.
"""

import ast
import os
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import hamst_pymc as hamst

DATA = Path(os.environ["HAMST_DATA"])
LEVELS = np.arange(1, 20) / 20


def aqi36():
    """Return the panel without its masked cells, and the test cells' truth (time, site), which is NaN elsewhere."""
    rows = pd.read_csv(DATA / "aqi36.csv.gz", parse_dates=["time"])
    visible = rows.assign(value=rows["value"].where(rows["masked"] == 0)).drop(columns=["masked", "test"])
    panel = hamst.read_panel(visible)
    truth = rows[rows["test"] == 1].pivot(index="time", columns="site", values="value")
    return panel, truth.reindex(index=panel.times, columns=panel.sites).to_numpy()


def gap_scores(fit, truth):
    tested = np.isfinite(truth)
    draws = fit.impute(draws=200, random_seed=1, progressbar=False)["y"].to_numpy()[0][:, tested]
    errors = truth[tested] - np.quantile(draws, LEVELS, axis=0)
    crps = 2 * np.maximum(LEVELS[:, None] * errors, (LEVELS[:, None] - 1) * errors).mean() / truth[tested].mean()
    covered = (errors[0] >= 0) & (errors[-1] <= 0)
    return f"MAE {np.abs(errors[9]).mean():.2f}, relative CRPS {crps:.3f}, coverage {covered.mean():.0%}"


def run(name, keywords):
    panel, truth = aqi36() if name == "aqi36" else (hamst.read_panel(DATA / f"{name}.csv"), None)
    options = {"method": "laplace", "transform": "sqrt", "season": "year" if truth is None else None} | keywords
    start = time.perf_counter()
    fit = hamst.fit(panel, random_seed=1, progressbar=False, **options)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{name}: {time.perf_counter() - start:.0f} s, {gigabytes:.1f} GB, {fit.problems}", flush=True)
    if truth is not None:
        print(gap_scores(fit, truth))
    return fit


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    given = {key: ast.literal_eval(value) for key, value in (own.split("=") for own in sys.argv[2:])}
    for name in sys.argv[1].split(","):
        run(name, given)
