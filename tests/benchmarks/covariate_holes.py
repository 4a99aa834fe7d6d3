"""Filling outages of PM2.5 in Beijing that take the covariate PM10 too: python covariate_holes.py"""

import warnings
from dataclasses import replace

import numpy as np
from common import DATA, timed

import hamst_pymc as hamst

if __name__ == "__main__":
    warnings.simplefilter("ignore", hamst.ConvergenceWarning)
    whole = hamst.read_panel(DATA / "beijing_daily.csv.gz", value="pm25").sel(time=slice("2015-03-01", "2016-02-29"))
    days = np.arange(len(whole.times))[:, None] - 10 - 28 * np.arange(len(whole.sites))
    hidden = (days >= 0) & (days < 21)
    scored, outage = hidden & np.isfinite(whole.values), replace(whole, values=np.where(hidden, np.nan, whole.values))
    both = replace(outage, covariates={"pm10": np.where(hidden, np.nan, whole.covariates["pm10"])})
    cases = {"no covariate": (outage, None), "PM10 hidden too": (both, "log(pm10)"), "PM10 seen": (outage, "log(pm10)")}
    for name, (panel, formula) in cases.items():
        settings = {
            "transform": "sqrt",
            "formula": formula,
            "method": "laplace",
            "random_seed": 1,
            "progressbar": False,
        }
        fit, seconds = timed(lambda: hamst.fit(panel, **settings))  # noqa: B023
        draws = fit.impute(random_seed=1, progressbar=False)["y"].to_numpy()[0][:, scored]
        (low, middle, high), truth = np.quantile(draws, [0.025, 0.5, 0.975], axis=0), whole.values[scored]
        covered = np.mean((low <= truth) & (truth <= high))
        print(f"{name}: MAE {np.abs(middle - truth).mean():.2f}, coverage {covered:.1%}, {seconds:.0f} s", flush=True)
    others = np.nanmean(outage.values, axis=1, keepdims=True)
    print(f"the other sites' mean: MAE {np.abs(others - whole.values)[scored].mean():.2f}")
