"""Held-out CRPS on irish_wind, with 0.5% of the training values multiplied by ten: python outliers.py"""

import warnings
from dataclasses import replace

import numpy as np
from common import real_panel

import hamst_pymc as hamst

if __name__ == "__main__":
    warnings.simplefilter("ignore", hamst.ConvergenceWarning)
    panel = real_panel("irish_wind").isel(time=slice(730))
    options = {"train": 365, "season": "year", "method": "laplace", "draws": 60, "random_seed": 1, "quiet": True}
    for transform in ("sqrt", None):
        clean = hamst.backtest(panel, {"default": {}}, transform=transform, **options).set_index("model")["crps"]
        for seed in range(3):
            values = panel.values.copy()
            values.flat[np.random.default_rng(seed).choice(365 * 12, 22, replace=False)] *= 10
            models = {"default": {}} | ({"screen=False": {"screen": False}} if seed == 0 else {})
            table = hamst.backtest(replace(panel, values=values), models, transform=transform, **options)
            crps = table.set_index("model")["crps"]
            changes = {name: crps[name] / clean.get(name, clean["default"]) - 1 for name in [*models, "ridge VAR"]}
            print(transform, seed, ", ".join(f"{name} {change:+.1%}" for name, change in changes.items()), flush=True)
