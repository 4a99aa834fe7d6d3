"""``hamst demo``: a whole analysis of real sea temperatures."""

import time
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from hamst_pymc import plots
from hamst_pymc.cli.commands import SAMPLING, given, shows_progress
from hamst_pymc.cli.output import FIGURE_DPI, check_output, show
from hamst_pymc.data.panel import Panel
from hamst_pymc.data.readers.sample import load_sea_temperatures
from hamst_pymc.evaluation.backtest import backtest
from hamst_pymc.evaluation.fold_scores import laws_of_fit
from hamst_pymc.evaluation.scores import mixture_draws, score_draws
from hamst_pymc.fitting.api import fit
from hamst_pymc.fitting.checks.convergence import ConvergenceWarning
from hamst_pymc.fitting.results.fit import Fit
from hamst_pymc.prediction.grid import make_grid
from hamst_pymc.runtime.quiet import ignoring
from hamst_pymc.runtime.types import Array, Keywords

_TRAINING_SHARE = 0.75  # the backtest's own default
_LATITUDES = 3  # sites at each longitude of the sample
_SITES_HELD_OUT = slice(4, None, 9)
_MAPPED_MONTH = "2007-11"
_DRAWS = 100


def run(options: Namespace) -> None:
    """Hold out the last quarter of the months and a few sites, print their scores, and write a figure."""
    path = options.output or Path("hamst_demo.png")
    seed = 1 if options.seed is None else options.seed
    check_output(path)
    whole = load_sea_temperatures()
    held_out = list(whole.sites[_SITES_HELD_OUT])
    first = int(_TRAINING_SHARE * len(whole.times))
    print(f"{whole}\nHolding out the last {len(whole.times) - first} months, and the sites {', '.join(held_out)}.")
    start = time.perf_counter()
    panel = whole.hide(held_out)
    new = whole.sites.isin(held_out)
    settings: Keywords = {"method": "laplace", "store_momentum": False, "season": "year"}
    settings |= given(options, *SAMPLING)
    with ignoring(ConvergenceWarning):  # the fit's printout lists its problems
        fitted = fit(panel.isel(time=slice(first)), random_seed=seed, progressbar=shows_progress(options), **settings)
        print(f"{fitted}\n  Took {time.perf_counter() - start:.0f} s.", flush=True)
        table = backtest(panel, {"hamst": lambda *_, **__: fitted}, train=first, season="year", random_seed=seed)
    print("\nForecasts of each held-out month from the month before, in °C, with 95% intervals:")
    show(table[["model", "n", "rmse", "crps", "coverage", "width"]])
    print("These months hold a faster cooling than any that was fitted, so the intervals cover less than they should.")
    filled = fitted.impute(random_seed=seed, draws=2 * _DRAWS, progressbar=False)
    print("\nThe held-out sites:")
    show(_site_scores(filled["y"][..., new], whole.values[:first], np.flatnonzero(new)))
    _draw(whole, fitted, filled, held_out[1], path, seed)
    print(f"\nCRPS is a distance between a value and its forecast, so lower is better. Wrote {path}")


def _site_scores(draws: xr.DataArray, values: Array, columns: Array) -> pd.DataFrame:
    """Score the held-out ``columns`` of ``values`` (time, site), beside the sites to their east and west."""
    ours = score_draws(draws, values[:, columns])[["rmse", "crps", "coverage", "width"]]
    errors = (values[:, columns - _LATITUDES] + values[:, columns + _LATITUDES]) / 2 - values[:, columns]
    rival = {"rmse": np.sqrt((errors**2).mean()), "crps": np.abs(errors).mean()}
    return pd.DataFrame([{"model": "hamst", **ours}, {"model": "mean of two neighbours", **rival}])


def _one_step_draws(fitted: Fit, whole: Panel) -> xr.DataArray:
    first = len(fitted.panel.times)
    seen = ~np.isnan(fitted.panel.values).all(axis=0)
    laws = laws_of_fit(fitted, whole, first, 1, _DRAWS)
    later = whole.isel(slice(first, None), seen)
    draws = mixture_draws(laws.mean, laws.variance, laws.transform, laws.scaled_part, laws.dof).swapaxes(0, 1)
    coords = later.labels()
    about = {"long_name": "temperature", "units": "°C"}
    return xr.DataArray(draws, coords, ["chain", "draw", "time", "site"], attrs=about)


def _draw(whole: Panel, fitted: Fit, filled: xr.Dataset, unseen: str, path: Path, seed: int) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6.2), layout="constrained")
    axes = figure.subplot_mosaic([["map", "map"], ["forecast", "site"]], height_ratios=[0.8, 1])
    grid = make_grid(whole, step=1.6, margin=0.02)
    mapped = fitted.predict(grid, times=[_MAPPED_MONTH], draws=_DRAWS // 2, random_seed=seed, progressbar=False)
    plots.prediction_map(mapped, panel=fitted.panel, ax=axes["map"])
    axes["map"].set_title("The cold tongue of November 2007, from the sites that are ringed")
    site = whole.sites[len(whole.sites) // 2 + 1]
    plots.fan(_one_step_draws(fitted, whole), site, truth=whole, history=12, ax=axes["forecast"])
    axes["forecast"].set_title(f"Each month at {site}, forecast from the month before", pad=20)
    plots.fan(filled, unseen, truth=whole, ax=axes["site"])
    axes["site"].set_title(f"{unseen}, which the fit never saw", pad=20)
    axes["site"].set_ylabel(axes["forecast"].get_ylabel())
    figure.savefig(path, dpi=FIGURE_DPI)
