"""Held-out CRPS of the approximations: python approximations.py laplace | blocks | grid"""

import sys
import warnings

from common import peak_gb, real_panel, timed, whole_grid

import hamst_pymc as hamst
from hamst_pymc.evaluation.scores import score_draws


def score(label, panel, train, **options):
    table, seconds = timed(lambda: hamst.backtest(panel, {"model": options}, train=train, random_seed=1))
    row = table.iloc[0]
    print(
        f"{label}: CRPS {row['crps']:.4f}, log score {row['log_score']:.4f}, {seconds:.0f} s with scoring", flush=True
    )


def laplace():
    for method in ("laplace", "sample"):
        score(f"paper-sized, {method}", real_panel("sst40").isel(time=slice(219), site=slice(30)), 99, method=method)


def blocks():
    panel = real_panel("noaa_tmax").isel(time=slice(120, 240))
    for size in (16, None):
        score(f"noaa_tmax, block_size={size}", panel, 90, block_size=size, method="laplace", draws=100)


def grid():
    panel = whole_grid()
    fit, seconds = timed(lambda: hamst.fit(panel, random_seed=1))
    print(f"{fit}\nfit {seconds:.0f} s", flush=True)
    forecast, seconds = timed(lambda: fit.forecast(6, random_seed=1, progressbar=False))
    print(f"forecast {seconds:.0f} s, peak {peak_gb():.2f} GB\n{fit.summary()}")
    print(
        score_draws(forecast["y"].isel(time=0), panel.values[-1])[["rmse", "width"]].rename(
            {"rmse": "distance from the last month"}
        )
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", hamst.ConvergenceWarning)
    {"laplace": laplace, "blocks": blocks, "grid": grid}[sys.argv[1]]()
