"""Half of the cells of a real panel get a large known error: python known_errors.py [KEYWORD=VALUE ...]"""

import sys
import warnings
from dataclasses import replace

import numpy as np
from common import keywords_from, real_panel

import hamst_pymc as hamst

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, rows, options in (("sst40", slice(99), {}), ("irish_wind", slice(365), {"transform": "sqrt"})):
        truth = real_panel(name).isel(time=rows, site=slice(20))
        rng = np.random.default_rng(0)
        noisy = rng.random(truth.values.shape) < 0.5
        sds = noisy * 0.7 * truth.values.std(axis=0).mean()
        readings = truth.values + sds * rng.normal(size=sds.shape)
        readings = readings.clip(0) if options else readings
        panels = {
            "known": replace(truth, values=readings, covariates={"sd": sds}),
            "ignored": replace(truth, values=readings),
            "dropped": replace(truth, values=np.where(noisy, np.nan, readings)),
        }
        for way, panel in panels.items():
            own = {"error": "sd"} if way == "known" else {}
            own |= {"method": "laplace"} | options | keywords_from(sys.argv[1:])
            fit = hamst.fit(panel, random_seed=1, progressbar=False, **own)
            draws = fit.impute(random_seed=1, progressbar=False)["y"].to_numpy()[..., noisy].reshape(-1, noisy.sum())
            low, high = np.quantile(draws, [0.025, 0.975], axis=0)
            values = truth.values[noisy]
            error = np.sqrt(np.mean((draws.mean(axis=0) - values) ** 2))
            print(
                f"{name}, {way}: RMSE {error:.3f}, coverage {np.mean((low <= values) & (values <= high)):.0%}",
                fit.problems,
            )
