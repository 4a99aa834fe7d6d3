"""Default fits of real panels: python convergence.py PANEL [SEED ...]"""

import sys

from common import mixing, paper_sized, peak_gb, real_panel, timed

import hamst_pymc as hamst

OPTIONS = {
    "paper-sized": {},
    "alaska_annual": {"trend": True},
    "ny_ozone": {"transform": "sqrt"},
    "alaska_monthly": {"trend": True, "season": "year"},
    "german_pm10": {"transform": "sqrt", "season": "year"},
}

if __name__ == "__main__":
    name = sys.argv[1]
    panel = paper_sized() if name == "paper-sized" else real_panel(name)
    for seed in map(int, sys.argv[2:] or "123"):
        fit, seconds = timed(lambda seed=seed: hamst.fit(panel, random_seed=seed, progressbar=False, **OPTIONS[name]))
        ess, rhat, gaps = mixing(fit.idata)
        draws, steps = (fit.idata["posterior"].sizes["draw"], fit.idata["sample_stats"]["n_steps"].mean().item())
        print(
            f"{name} seed {seed}: {seconds:.0f} s, {draws} draws a chain, {steps:.1f} steps a draw, ESS {ess:.0f}, "
            f"R-hat {rhat:.4f}, gaps' R-hat {gaps:.3f}, {peak_gb():.2f} GB",
            flush=True,
        )
        del fit
