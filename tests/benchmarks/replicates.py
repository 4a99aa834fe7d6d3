"""The largest anomaly in long forecasts, over the largest in the data: python replicates.py"""

import numpy as np
from common import real_panel

import hamst_pymc as hamst
from hamst_pymc.studies.real import SPLITS

if __name__ == "__main__":
    for name in ("alaska_annual", "sst40", "irish_wind", "ny_ozone"):
        panel = real_panel(name).isel(time=slice(SPLITS[name][0]))
        fit = hamst.fit(panel, method="laplace", draws=40, random_seed=1, compute_convergence_checks=False)
        levels, paths = np.nanmean(panel.values, axis=0), fit.forecast(1000, random_seed=1, progressbar=False)["y"][0]
        ratios = np.abs(paths - levels).max(["time", "site"]) / np.nanmax(np.abs(panel.values - levels))
        print(f"{name}, 40 paths of 1,000 steps: median {ratios.median():.1f}, largest {ratios.max():.1f}", flush=True)
