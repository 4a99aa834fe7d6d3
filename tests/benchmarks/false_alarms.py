"""How often the check of the answer fires: python false_alarms.py panels | simulated [COUNT] | misfits

The first two should pass, and the misfits should not.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
from common import DATA, real_panel

import hamst_pymc as hamst
from hamst_pymc.studies.generators import as_panel
from hamst_pymc.studies.real import SPLITS

SETTINGS = {"method": "laplace", "draws": 100, "random_seed": 1, "progressbar": False, "quiet": True}


def alarms(panel, **options):
    problems = hamst.fit(panel, **SETTINGS, **options).problems
    return [problem for problem in problems if "own data" in problem or "extremes" in problem]


def simulated(seed):
    """Return a panel from the model, and its options. The kinds take turns."""
    rng = np.random.default_rng(seed)
    coords, n_times = rng.random((rng.integers(5, 11), 2)), rng.integers(30, 80)
    sizes = dict(zip(["sigma2", "field_y", "nugget_y", "field_x", "nugget_x"], rng.dirichlet([3] * 5) / 2, strict=True))
    params = hamst.Parameters(alpha=rng.uniform(0.3, 0.9), beta=rng.uniform(0.05, 0.6), ridge=0.2, **sizes)
    field = hamst.simulate(coords, n_times + 20, params, rng)["y"].to_numpy()[20:] + rng.normal(0, 0.3, len(coords))
    values, options = [
        (field, {}),
        (np.exp(field / 2), {"transform": "log"}),
        (np.maximum(field, 0) ** 2, {"transform": "sqrt", "censored_below": 0}),
        (1.0 * rng.poisson(np.exp(1 + field / 2)), {"family": "poisson"}),
        (np.where(rng.random(field.shape) < 0.2, np.nan, field), {}),
    ][seed % 5]
    return as_panel(values, coords), options


def misfits():
    rain = hamst.read_panel(DATA / "noaa_rain.csv.gz").isel(time=slice(90, 274))
    rain = rain.isel(site=np.isfinite(rain.values).all(axis=0))
    patch = rain.isel(site=np.argsort(np.hypot(*(rain.coords - [-90, 41]).T))[:12])
    yield "rain by its roots", patch, {"transform": "sqrt", "censored_below": 0}
    counts = 1.0 * np.random.default_rng(0).negative_binomial(0.2, 0.2 / 50.2, (60, 12))
    yield "overdispersed counts", replace(patch.isel(time=slice(60)), values=counts), {"family": "poisson"}


if __name__ == "__main__":
    warnings.simplefilter("ignore", hamst.ConvergenceWarning)
    if sys.argv[1] == "panels":
        for name, (train, _, options) in SPLITS.items():
            print(name, alarms(real_panel(name).isel(time=slice(train)), **options), flush=True)
    elif sys.argv[1] == "misfits":
        for name, panel, options in misfits():
            print(name, alarms(panel, **options), flush=True)
    else:
        count, n_alarms = int(sys.argv[2]) if sys.argv[2:] else 100, 0
        for seed in range(count):
            panel, options = simulated(seed)
            if found := alarms(panel, **options):
                n_alarms += 1
                print(seed, options, found, flush=True)
        print(f"{n_alarms} false alarms in {count} panels")
