"""Smooth grids: python grids.py forecasts|gp|holes [GRID,GRID ...] [KEYWORD=VALUE ...]

Fits are by Laplace's method, unless method=sample. Any other keyword of a fit may follow, such as patterns=False.
"""

import ast
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import iris_sample_data
import numpy as np
import xarray as xr
from common import peak_gb, timed, whole_grid
from scipy.interpolate import LinearNDInterpolator

import hamst_pymc as hamst

# The first index and the count of OSTIA's longitudes, then of its latitudes.
OSTIA = {
    "5x5": (290, 5, 4, 5),
    "9x9": (290, 9, 4, 9),
    "18x20": (290, 20, 0, 18),
    "indian": (62, 10, 4, 10),
    "date-line": (212, 12, 3, 12),
}
# The first month in sst_full, and the bounds of the longitudes and the latitudes.
PACIFIC = {
    "sst-patch": (239, (190, 241), (-12, 12)),
    "sst_full": (239, (0, 360), (-90, 90)),
    "north-1970": (0, (150, 240), (0, 30)),
    "south-1980": (120, (190, 280), (-30, 0)),
}


def grid(name):
    """Return a panel, its training times and its options."""
    if name in OSTIA:
        lon, n_lon, lat, n_lat = OSTIA[name]
        with xr.open_dataset(Path(iris_sample_data.path) / "ostia_monthly.nc", decode_timedelta=False) as data:
            cells = data["surface_temperature"][:, lat : lat + n_lat, lon : lon + n_lon].load()
        return hamst.read_panel(cells), 40, {"season": "year"}
    first, (west, east), (south, north) = PACIFIC[name]
    lon, lat = (panel := whole_grid().isel(time=slice(first, first + 160))).coords.T
    return panel.isel(site=(west < lon) & (lon < east) & (south < lat) & (lat < north)), 136, {}


def forecasts(name, keywords):
    panel, train, options = grid(name)
    seconds = []

    def fit(*arguments, **settings):
        fitted, spent = timed(lambda: hamst.fit(*arguments, **settings))
        seconds.append(spent)
        return fitted

    table = hamst.backtest(panel, {"ours": fit}, train=train, horizons=(1, 3), **options, **keywords)
    table = table.assign(sharpness=table["width"] / table["rmse"]).set_index(["model", "horizon"])
    ours, rival = table.loc["ours"], table.loc["pooled AR(1)"]
    crps, errors = ours["crps"] / rival["crps"], rival["crps_diff_se"] / rival["crps"]
    print(
        f"{name}: CRPS over the AR(1)'s {crps[1]:.2f} ± {errors[1]:.2f}, three steps {crps[3]:.2f} ± {errors[3]:.2f}; "
        f"log score {ours['log_score'][1]:.3f}; "
        f"coverage {ours['coverage'][1]:.0%} (its {rival['coverage'][1]:.0%}); width over RMSE "
        f"{ours['sharpness'][1] / rival['sharpness'][1]:.2f} times its; fit {seconds[0]:.0f} s, {peak_gb():.1f} GB; "
        f"the check of the answer {'fires' if 'own data badly' in ours['problems'][1] else 'passes'}",
        flush=True,
    )


def holes(name, keywords):
    """Hide the central 4 × 4 cells, or every second cell but for the rim, at all times."""
    panel, _, options = grid(name)
    panel = panel.isel(time=slice(-54, None))
    column, row = (np.unique(axis, return_inverse=True)[1] for axis in panel.coords.T)
    inner = (column > 0) & (column < column.max()) & (row > 0) & (row < row.max())
    hole = np.isin(column - column.max() // 2 + 1, range(4)) & np.isin(row - row.max() // 2 + 1, range(4))
    for task, hidden in {"4 x 4 hole": hole, "every second cell": inner & ((column + row) % 2 == 1)}.items():
        fit = hamst.fit(replace(panel, values=np.where(hidden, np.nan, panel.values)), **options, **keywords)
        draws = fit.impute(random_seed=1, progressbar=False)["y"].to_numpy()[0][..., hidden]
        truth, (low, high) = panel.values[:, hidden], np.quantile(draws, [0.025, 0.975], axis=0, method="weibull")
        linear = LinearNDInterpolator(panel.coords[~hidden], panel.values[:, ~hidden].T)(panel.coords[hidden]).T
        ours, rival = (np.sqrt(np.mean((guess - truth) ** 2)) for guess in (draws.mean(axis=0), linear))
        covered = np.mean((low <= truth) & (truth <= high))
        print(f"{name}, {task}: RMSE {ours:.4f}, linear interpolation {rival:.4f}; coverage {covered:.0%}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hamst.ConvergenceWarning)
    given = dict(word.split("=") for word in sys.argv[3:])
    keywords = {
        name: text if text.islower() and text.isalpha() else ast.literal_eval(text) for name, text in given.items()
    }
    keywords = {"method": "laplace", "random_seed": 1, "progressbar": False, "quiet": True} | keywords
    keywords = ({"draws": 60} if keywords["method"] == "laplace" else {}) | keywords
    keywords |= {"variant": "gp", "smoothness": "learned"} if sys.argv[1] == "gp" else {}
    for name in sys.argv[2].split(",") if sys.argv[2:] else [*OSTIA, *PACIFIC]:
        (holes if sys.argv[1] == "holes" else forecasts)(name, keywords)
