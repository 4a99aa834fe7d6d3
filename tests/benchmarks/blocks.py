"""Blocks against the exact likelihood: python blocks.py [--no-parts]"""

import warnings

from common import MODEL, peak_gb, real_panel, timed

import hamst_pymc as hamst


def score(label, panel, train, **options):
    """Print the seconds of a fit to ``train`` times, and its one-step scores on the rest."""
    seconds = []

    def fit(data, **keywords):
        result, taken = timed(lambda: hamst.fit(data, **keywords, **MODEL))
        seconds.append(taken)
        return result

    table = hamst.backtest(panel, {label: fit}, train=train, random_seed=1, **options).set_index("model")
    table["width over RMSE"] = table["width"] / table["rmse"]
    shown = table.loc[[label, "pooled AR(1)", "ridge VAR"], ["crps", "log_score", "coverage", "width over RMSE"]]
    print(f"{shown.round(4)}\nfit {seconds[0]:.1f} s, peak {peak_gb():.2f} GB. {table['problems'].iloc[0]}", flush=True)


def blocks():
    panel = real_panel("noaa_tmax")
    shared = {"season": "year", "harmonics": 1, "method": "laplace", "draws": 100}
    for variant in ("spatial", "gp"):
        for size in (16, None):
            score(f"{variant}, block_size={size}", panel, 273, variant=variant, block_size=size, **shared)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hamst.ConvergenceWarning)
    blocks()
