"""How well the intervals cover after 40 months: python short_records.py

The sample sea temperatures are one record of 54 months. The cells of sst_full that lie nearest to their 36 sites give
seven more. Each fit sees 40 months, and forecasts the other 14.
"""

import warnings

import numpy as np
import pandas as pd
from common import whole_grid

import hamst_pymc as hamst

TRAIN, MONTHS = 40, 54
KEYWORDS = {"season": "year", "method": "laplace", "draws": 100, "random_seed": 1, "progressbar": False}


def records():
    sample, grid = hamst.load_sea_temperatures(), whole_grid()
    yield "sample", sample
    nearest = np.linalg.norm(grid.coords - sample.coords[:, None], axis=-1).argmin(axis=1)
    for first in range(0, len(grid.times) - MONTHS + 1, MONTHS):
        record = grid.isel(time=slice(first, first + MONTHS), site=np.unique(nearest))
        yield f"{record.times[0]:%Y-%m}", record


def swing(panel):
    """Return the largest change of the regional anomaly over three test months, over the largest in training."""
    regional = panel.values.mean(axis=1)
    angles = 2 * np.pi * np.outer(np.arange(MONTHS), [1, 2]) / 12
    season = np.column_stack([np.ones(MONTHS), np.cos(angles), np.sin(angles)])
    anomaly = regional - season @ np.linalg.lstsq(season[:TRAIN], regional[:TRAIN])[0]
    changes = np.abs(anomaly[3:] - anomaly[:-3])
    return changes[TRAIN - 3 :].max() / changes[: TRAIN - 3].max()


def coverage(panel):
    table = hamst.backtest(panel, {"default": {}}, train=TRAIN, horizons=(1, 3), **KEYWORDS)
    covered = table.set_index(["model", "horizon"]).loc[["default", "pooled AR(1)"], "coverage"]
    return {f"{model}, {steps}": share for (model, steps), share in covered.items()} | {"swing": swing(panel)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", hamst.ConvergenceWarning)
    table = pd.DataFrame({name: coverage(panel) for name, panel in records()}).T
    table.loc["mean of sst_full"] = table.drop("sample").mean()
    print(table.round(3).to_string())
