"""Laplace's sds over the sampled ones: python intervals.py FOLDER [PANEL,PANEL ...]

Each panel hides a quarter of its sites after a date, and one more site for a long gap. The sampled fits are kept in the
folder, and used again.
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from common import DATA, real_panel, timed

import hamst_pymc as hamst

EFFECTS = ("intercept", "trend", "season", "coefficient")
QUIET = {"random_seed": 1, "progressbar": False}


def weekly_no2():
    rows = pd.read_csv(DATA / "beijing_daily.csv.gz", parse_dates=["time"])
    weeks = rows.groupby(["site", "lon", "lat", pd.Grouper(key="time", freq="W")])["no2"].mean()
    return hamst.read_panel(weeks.reset_index())


def alaska():
    panel = real_panel("alaska_monthly").isel(time=slice(360, 840))
    return panel.isel(site=np.argsort(np.isnan(panel.values).mean(axis=0), kind="stable")[:16])


def rain():
    panel = hamst.read_panel(DATA / "noaa_rain.csv.gz").isel(time=slice(90, 274))
    panel = panel.isel(site=np.isfinite(panel.values).all(axis=0))
    patch = panel.isel(site=np.argsort(np.hypot(*(panel.coords - [-90, 41]).T))[:12])
    weekend = np.broadcast_to((patch.times.dayofweek >= 5)[:, None], patch.values.shape)
    return replace(patch, covariates={"weekend": 1.0 * weekend})


def many_stations():
    panel = real_panel("noaa_tmax").isel(time=slice(190))
    return panel.isel(site=np.argsort(panel.coords[:, 0])[:72])


CASES = {
    "no2": (weekly_no2, {"season": "year", "trend": True}),
    "alaska": (lambda: alaska().isel(time=slice(-144, None)), {"season": "year", "trend": True}),
    "ozone": (lambda: real_panel("ny_ozone"), {"transform": "sqrt", "covariates": ["cMAXTMP", "WDSP", "RH"]}),
    "rain": (rain, {"transform": "sqrt", "censored_below": 0, "covariates": ["weekend"]}),
    "chickenpox": (lambda: real_panel("hungary_chickenpox").isel(time=slice(130)), {"family": "poisson", "season": 52}),
    "tmax": (many_stations, {"season": "year"}),
}


def hidden_cells(panel):
    """Return the masks (time, site) of the sites that are hidden after a date, and of a long gap."""
    n_times, n_sites = panel.values.shape
    after, gap = np.zeros((2, n_times, n_sites), dtype=bool)
    after[-n_times // 6 :, 1::4] = True
    gap[n_times // 3 : n_times // 2, 0] = True
    return after, gap


def quantities(fit, after, gap):
    """Return the draws (draw,) of each effect and of three means, on the scale of the transformed values."""
    posterior, found = fit.idata["posterior"], {}
    for name in (name for name in EFFECTS if name in posterior):
        draws = posterior[name].to_numpy()
        for index, own in enumerate(draws.reshape(draws.shape[0] * draws.shape[1], -1).T):
            found[f"{name}{index}"] = own
    filled = np.concatenate(fit.impute(**QUIET)["y"].to_numpy())
    found |= {"gap": filled[:, gap].mean(axis=1), "after": filled[:, after].mean(axis=1)}
    middle, spread = fit.panel.coords.mean(axis=0), fit.panel.coords.std(axis=0)
    places = middle + spread * np.argwhere(np.ones((3, 3))) / 2 - spread / 2
    table = pd.DataFrame(places, columns=["lon", "lat"]).merge(pd.DataFrame({"time": fit.panel.times}), how="cross")
    for name, values in fit.panel.covariates.items():
        table[name] = np.tile(np.nanmean(values, axis=1), len(places))
    area = np.concatenate(fit.predict(table, **QUIET)["y"].to_numpy())
    return found | {"area": area.mean(axis=(1, 2))}


def sampled(path, panel, options, masks):
    if not path.exists():
        fit, seconds = timed(lambda: hamst.fit(panel, method="sample", draws=600, store_momentum=False, **options))
        print(f"sampled in {seconds:.0f} s: {fit.problems}")
        fit.save(path.with_suffix(".fit.nc"))
        xr.Dataset({name: ("draw", own) for name, own in quantities(fit, *masks).items()}).to_netcdf(path)
    return xr.load_dataset(path)


def spread(draws):
    """Return the sd that the central 90% interval implies, since a mean of counts or of rain has heavy tails."""
    return np.ptp(np.quantile(draws, [0.05, 0.95])) / 3.29


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[2].split(",") if sys.argv[2:] else CASES:
        panel, options = CASES[name][0](), CASES[name][1] | QUIET
        masks = hidden_cells(panel)
        panel = replace(panel, values=np.where(masks[0] | masks[1], np.nan, panel.values))
        exact = sampled(Path(sys.argv[1]) / f"{name}.nc", panel, options, masks)
        fit, seconds = timed(lambda own=panel, keywords=options: hamst.fit(own, method="laplace", **keywords))
        print(f"{name} {panel.values.shape}, {seconds:.0f} s: {fit.problems}")
        cells = []
        for key, own in quantities(fit, *masks).items():
            shift = (np.median(own) - np.median(exact[key])) / spread(exact[key])
            cells.append(f"{key} {spread(own) / spread(exact[key]):.2f} ({shift:+.1f})")
        print("  sd ratio (shift in sds):", ", ".join(cells), flush=True)
