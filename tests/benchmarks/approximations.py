"""Scores and times: python approximations.py blocks | grid [TIMES] | patch | thinned [--no-parts]"""

import warnings

import numpy as np
from common import ARGUMENTS, MODEL, peak_gb, real_panel, timed, whole_grid

import hamst_pymc as hamst


def score(label, panel, train, **options):
    """Print the seconds of a fit to ``train`` times, and its one-step scores on the rest."""
    seconds = []

    def fit(data, **keywords):
        result, taken = timed(lambda: hamst.fit(data, **keywords, **MODEL))
        seconds.append(taken)
        return result

    table = hamst.backtest(panel, {label: fit}, train=train, random_seed=1, **options).set_index("model")
    table["width over RMSE"] = table["width"] / table["rmse"]
    shown = table.loc[[label, "pooled AR(1)", "ridge VAR"], ["crps", "log_score", "coverage", "width over RMSE"]]
    print(f"{shown.round(4)}\nfit {seconds[0]:.1f} s, peak {peak_gb():.2f} GB. {table['problems'].iloc[0]}", flush=True)


def blocks():
    panel = real_panel("noaa_tmax")
    shared = {"season": "year", "harmonics": 1, "method": "laplace", "draws": 100}
    for variant in ("spatial", "gp"):
        for size in (16, None):
            score(f"{variant}, block_size={size}", panel, 273, variant=variant, block_size=size, **shared)


def grid():
    train = int(ARGUMENTS[1]) if ARGUMENTS[1:] else 375
    score("whole grid", whole_grid().isel(time=slice(-24 - train, None)), train, draws=30)


def patch():
    panel = whole_grid().isel(time=slice(-160, None))
    lon, lat = panel.coords.T
    score(
        "dense patch", panel.isel(site=(np.abs(lat) < 12) & (lon > 190) & (lon < 241)), 136, method="laplace", draws=40
    )


def thinned():
    panel = whole_grid().isel(time=slice(300, 399))
    columns = np.column_stack([np.unique(axis, return_inverse=True)[1] for axis in panel.coords.T])
    for stride in (2, 3, 4):
        part = panel.isel(site=np.flatnonzero((columns % stride == 0).all(axis=1)))
        score(f"one cell in {stride} each way, {len(part.sites)} sites", part, 75, method="laplace", draws=40)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hamst.ConvergenceWarning)
    {"blocks": blocks, "grid": grid, "patch": patch, "thinned": thinned}[ARGUMENTS[0]]()
