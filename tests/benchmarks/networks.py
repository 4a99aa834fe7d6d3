"""Default fits of real networks: python networks.py PANEL[,PANEL ...] [SEED ...]

It uses only public names, so that PYTHONPATH can point it at the checkout of an earlier release.
With NO_PARTS=1 in the environment, it switches the default's parts off, and with OFF=drift that one.
"""

import os
import resource
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import hamst_pymc as hamst

ROOT_AND_SEASON = {"transform": "sqrt", "season": "year"}
SWITCHES = ("anisotropy", "site_geometry", "transport", "volatility", "tails", "screen", "site_noise")
NO_PARTS = dict.fromkeys(SWITCHES, False) | {"smoothness": 0.5}


def read(name):
    return hamst.read_panel(Path(os.environ["HAMST_DATA"]) / f"{name}.csv")


def every_third_day():
    panel = read("german_pm10").isel(time=slice(365), site=slice(21))
    skipped = np.outer(np.arange(365) % 3 > 0, np.arange(21) % 2 == 1)
    return replace(panel, values=np.where(skipped, np.nan, panel.values))


def with_outages():
    panel = read("irish_wind").isel(time=slice(240))
    out = (np.arange(240)[:, None] - 20 * np.arange(12)) % 240 < 110 * (np.arange(12) % 2)
    return replace(panel, values=np.where(out, np.nan, panel.values))


def ozone_split():
    return read("ny_ozone").hide([f"NY{number:02}" for number in (8, 11, 12, 14, 18, 21, 24, 28)])


CASES = {
    "paper-sized": (lambda: read("sst40").isel(time=slice(99), site=slice(30)), {}),
    "ozone-split": (ozone_split, {"transform": "sqrt", "covariates": ["cMAXTMP", "WDSP", "RH"]}),
    "alaska_annual": (lambda: read("alaska_annual"), {"trend": True}),
    "sample": (hamst.load_sea_temperatures, {"season": "year"}),
    "third-day": (every_third_day, ROOT_AND_SEASON),
    "outages": (with_outages, {"transform": "sqrt"}),
    "noaa-summer": (lambda: read("noaa_tmax").isel(time=slice(151, 243)), {}),
    "alaska_monthly": (lambda: read("alaska_monthly"), {"trend": True, "season": "year"}),
    "german_pm10": (lambda: read("german_pm10"), ROOT_AND_SEASON),
    "german-gp": (lambda: read("german_pm10"), ROOT_AND_SEASON | {"variant": "gp"}),
    "irish-1961": (lambda: read("irish_wind").isel(time=slice(365)), ROOT_AND_SEASON | {"store_momentum": False}),
    "irish_wind": (lambda: read("irish_wind"), ROOT_AND_SEASON | {"store_momentum": False}),
}


def measure(name, seed):
    panel, options = CASES[name][0](), CASES[name][1]
    options = options | (NO_PARTS if os.environ.get("NO_PARTS") else {})
    options |= dict.fromkeys(os.environ.get("OFF", "").split(), False)
    start, used = time.perf_counter(), sum(os.times()[:4])
    fit = hamst.fit(panel, random_seed=seed, progressbar=False, **options)
    seconds, used = time.perf_counter() - start, sum(os.times()[:4]) - used
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)) / 1e6
    stats = fit.idata["sample_stats"]
    print(
        f"{name} seed {seed}: {seconds:.1f} s, {used:.0f} of processor time, {stats.sizes['draw']} draws a chain, "
        f"{stats['n_steps'].mean().item():.1f} steps a draw, {peak:.2f} GB, {len(fit.problems)} problems",
        flush=True,
    )


if __name__ == "__main__":
    warm = ozone_split().isel(time=slice(9))  # loads the kernels
    hamst.fit(warm, draws=9, tune=9, cores=1, progressbar=False, compute_convergence_checks=False)
    for name in sys.argv[1].split(","):
        for seed in sys.argv[2:] or "1":
            measure(name, int(seed))
