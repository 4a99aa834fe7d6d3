"""Default fits of real panels: python convergence.py PANEL [SEED ...]"""

import os

from common import ARGUMENTS, MODEL, mixing, paper_sized, peak_gb, real_panel, timed

import hamst_pymc as hamst

WIND = {"transform": "sqrt", "season": "year", "store_momentum": False}
OPTIONS = {
    "paper-sized": {},
    "alaska_annual": {"trend": True},
    "ny_ozone": {"transform": "sqrt"},
    "alaska_monthly": {"trend": True, "season": "year"},
    "german_pm10": {"transform": "sqrt", "season": "year"},
    "irish_wind": WIND,
    "irish-1961": WIND,
    "noaa-summer": {},
    "sample": {"season": "year"},
}
PARTS = {
    "paper-sized": paper_sized,
    "sample": hamst.load_sea_temperatures,
    "irish-1961": lambda: real_panel("irish_wind").isel(time=slice(365)),
    "noaa-summer": lambda: real_panel("noaa_tmax").isel(time=slice(151, 243)),
}

if __name__ == "__main__":
    name, *seeds = ARGUMENTS
    panel = PARTS[name]() if name in PARTS else real_panel(name)
    options = OPTIONS[name] | MODEL
    for seed in map(int, seeds or "123"):
        before = sum(os.times()[:4])
        fit, seconds = timed(lambda seed=seed: hamst.fit(panel, random_seed=seed, progressbar=False, **options))
        ess, rhat, gaps = mixing(fit.idata)
        draws, steps = (fit.idata["posterior"].sizes["draw"], fit.idata["sample_stats"]["n_steps"].mean().item())
        print(
            f"{name} seed {seed}: {seconds:.0f} s, {sum(os.times()[:4]) - before:.0f} of processor time, "
            f"{draws} draws a chain, {steps:.1f} steps a draw, ESS {ess:.0f}, "
            f"R-hat {rhat:.4f}, gaps' R-hat {gaps:.3f}, {peak_gb():.2f} GB, {len(fit.problems)} problems",
            flush=True,
        )
        del fit
