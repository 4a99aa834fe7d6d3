"""Panels and measurements that the benchmarks share. Run each from this folder, with HAMST_DATA set."""

import ast
import os
import resource
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import hamst_pymc as hamst
from hamst_pymc.fitting.checks.convergence import Mixing
from hamst_pymc.model.options import every_part

DATA = Path(os.environ["HAMST_DATA"])
MODEL = every_part(False) if "--no-parts" in sys.argv else {}
ARGUMENTS = [argument for argument in sys.argv[1:] if argument != "--no-parts"]


def real_panel(name):
    return hamst.read_panel(DATA / f"{name}.csv")


def beijing(variable, n_days=366, first="2015-03-01"):
    """Return one variable of beijing_daily, by default from March 2015 on."""
    rows = pd.read_csv(DATA / "beijing_daily.csv.gz").query("time >= @first")
    return hamst.read_panel(rows, value=variable).isel(time=slice(n_days))


def keywords_from(arguments):
    return {key: ast.literal_eval(value) for key, value in (own.split("=") for own in arguments)}


def paper_sized():
    return real_panel("sst40").isel(time=slice(99), site=slice(30))


def whole_grid():
    grid = np.load(DATA / "sst_full.npz")
    labels = {"site": grid["site"], "time": grid["time"], "lon": ("site", grid["lon"]), "lat": ("site", grid["lat"])}
    return hamst.read_panel(xr.DataArray(grid["value"], labels, ["site", "time"]))


def timed(function, repeats=1):
    """Return the last result, and the shortest time in seconds."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def peak_gb():
    """The largest resident memory of this process or any of its children, on Linux."""
    return max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)) / 1e6


def mixing(idata):
    """Return the smallest bulk ESS and the largest R-hat of the parameters."""
    posterior = idata["posterior"].to_dataset()
    found = Mixing(posterior.drop_vars([name for name in posterior.data_vars if name.endswith("__")]))
    return found.ess.min(), found.rhat.max()
