"""Held-out scores and times of the approximations: python approximations.py laplace | blocks | grid | thinned"""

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
    scores += f", width over RMSE {row['width'] / row['rmse']:.1f}"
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
    print(f"next month's sd {forecast[:, :, 0].std(('chain', 'draw')).mean():.2f}")


def thinned():
    panel = whole_grid().isel(time=slice(300, 399))
    columns = np.column_stack([np.unique(axis, return_inverse=True)[1] for axis in panel.coords.T])
    for stride in (2, 3, 4):
        part = panel.isel(site=np.flatnonzero((columns % stride == 0).all(axis=1)))
        score(f"one cell in {stride} each way, {len(part.sites)} sites", part, 75, method="laplace", draws=40)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hamst.ConvergenceWarning)
    {"laplace": laplace, "blocks": blocks, "grid": grid, "thinned": thinned}[sys.argv[1]]()
