"""Held-out scores and times of the approximations: python approximations.py laplace | blocks | grid"""

import sys
import warnings

import numpy as np
from common import peak_gb, real_panel, timed, whole_grid

import hamst_pymc as hamst


def score(label, panel, train, **options):
    """Print the seconds of a fit to ``train`` times, and its one-step scores on the rest."""
    seconds = []

    def fit(data, **keywords):
        result, taken = timed(lambda: hamst.fit(data, **keywords))
        seconds.append(taken)
        return result

    row = hamst.backtest(panel, {"model": fit}, train=train, random_seed=1, **options).iloc[0]
    scores = f"CRPS {row['crps']:.4f}, log score {row['log_score']:.4f}, coverage {row['coverage']:.3f}"
    print(f"{label}: fit {seconds[0]:.1f} s, {scores}", flush=True)


def laplace():
    cases = {
        "paper-sized": (real_panel("sst40").isel(time=slice(219), site=slice(30)), 99, {}),
        "alaska_annual": (real_panel("alaska_annual"), 55, {"trend": True}),
        "ny_ozone": (real_panel("ny_ozone"), 48, {"transform": "sqrt"}),
    }
    hamst.fit(cases["ny_ozone"][0], draws=9, tune=9, cores=1, progressbar=False)  # loads the kernels
    for name, (panel, train, options) in cases.items():
        for method in ("laplace", "sample"):
            score(f"{name}, {method}", panel, train, method=method, **options)


def blocks():
    panel = real_panel("noaa_tmax")
    shared = {"season": "year", "harmonics": 1, "method": "laplace", "draws": 100}
    for variant in ("spatial", "gp"):
        for size in (16, None):
            score(f"{variant}, block_size={size}", panel, 273, variant=variant, block_size=size, **shared)


def grid():
    panel = whole_grid()
    fit, seconds = timed(lambda: hamst.fit(panel, random_seed=1))
    print(f"{fit}\n{fit.summary()}\nfit {seconds:.0f} s", flush=True)
    forecast, seconds = timed(lambda: fit.forecast(6, random_seed=1, progressbar=False)["y"])
    print(f"forecast {seconds:.0f} s, peak {peak_gb():.2f} GB")
    spread, changes = forecast.std(("chain", "draw")).mean("site"), np.diff(panel.values, axis=0)
    print(f"forecast sds {spread.to_numpy().round(2)}; the data's monthly changes have sd {changes.std():.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", hamst.ConvergenceWarning)
    {"laplace": laplace, "blocks": blocks, "grid": grid}[sys.argv[1]]()
