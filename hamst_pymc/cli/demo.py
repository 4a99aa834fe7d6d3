"""``hamst demo``: a whole analysis of real sea temperatures."""

import time
from argparse import Namespace
from pathlib import Path

import pandas as pd
import xarray as xr

from hamst_pymc import plots
from hamst_pymc.cli.commands import SAMPLING, given, shows_progress
from hamst_pymc.cli.output import check_output, show
from hamst_pymc.data.panel import Panel
from hamst_pymc.data.sample import load_sea_temperatures
from hamst_pymc.evaluation.scores import score_draws
from hamst_pymc.fitting.run import fit

_MONTHS_HELD_OUT = 3
_SITES_HELD_OUT = slice(4, None, 9)


def run(options: Namespace) -> None:
    """Hold out the last months and a few sites, print their scores, and write a figure."""
    path, seed = options.output or Path("hamst_demo.png"), 1 if options.seed is None else options.seed
    check_output(path)
    panel = load_sea_temperatures()
    held_out = list(panel.sites[_SITES_HELD_OUT])
    print(f"{panel}\nHolding out the last {_MONTHS_HELD_OUT} months, and the sites {', '.join(held_out)}.")
    print("Fitting. The first run on a machine also compiles, which adds about a minute.", flush=True)
    start, training = time.perf_counter(), panel.isel(time=slice(-_MONTHS_HELD_OUT)).hide(held_out)
    fitted = fit(
        training, random_seed=seed, progressbar=shows_progress(options), season="year", **given(options, *SAMPLING)
    )
    print(f"{fitted}\n  Took {time.perf_counter() - start:.0f} s.\n")
    forecast, filled = fitted.forecast(_MONTHS_HELD_OUT, random_seed=seed), fitted.impute(random_seed=seed)
    new = panel.sites.isin(held_out)
    scores = {
        "last months": score_draws(forecast["y"][..., ~new], panel.values[-_MONTHS_HELD_OUT:, ~new]),
        "sites": score_draws(filled["y"][..., new], panel.values[:-_MONTHS_HELD_OUT, new]),
    }
    show(pd.DataFrame(scores).T[["n", "rmse", "crps", "coverage", "width"]].rename_axis("held out").reset_index())
    _draw(panel, training, forecast, filled, held_out[1], path)
    print("Scores are in °C, for 95% intervals. The last months are one event, the strong La Niña of 2010.")
    print(f"Wrote {path}")


def _draw(panel: Panel, training: Panel, forecast: xr.Dataset, filled: xr.Dataset, unseen: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6), layout="constrained")
    axes = figure.subplots(2, 2)
    plots.sites(training, ax=axes[0, 0]).set_title("Mean at each site; crosses are held out")
    site = panel.sites[len(panel.sites) // 2]
    plots.fan(forecast, site, truth=panel, ax=axes[0, 1]).set_title(f"Forecast at {site}")
    plots.fan(filled, unseen, truth=panel, ax=axes[1, 0]).set_title(f"{unseen}, which the fit never saw")
    plots.density(forecast, time=forecast["time"][0].to_numpy(), truth=panel, ax=axes[1, 1]).set_title(
        "First held-out month"
    )
    figure.savefig(path, dpi=110)
