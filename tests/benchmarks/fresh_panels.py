"""One-step forecasts on panels that informed no default: python fresh_panels.py

Each daily panel trains on one year and is tested on the next.
"""

import warnings
from concurrent.futures import ProcessPoolExecutor

import pandas as pd
from common import beijing

import hamst_pymc as hamst
from hamst_pymc.studies.real import MODELS

NAMES = ["default", "GP with parts", "potential off", "momentum off", "masses off"]
KEYWORDS = {"season": "year", "method": "laplace", "draws": 100, "random_seed": 1, "cores": 1, "progressbar": False}
COLUMNS = ["log_score", "log_score_diff", "log_score_diff_se", "crps", "crps_diff", "crps_diff_se", "coverage"]


def panels():
    """Yield each panel's name, its two years and its transform."""
    yield "Beijing SO2", beijing("so2", 730, "2013-03-01"), "sqrt"
    yield "Beijing CO", beijing("co", 730, "2013-03-01"), "sqrt"
    lombardy = hamst.load_air_quality("no2", daily=True)
    yield "Lombardy NO2", lombardy.isel(site=slice(0, None, 5)).sel(slice("2017", "2018")), "sqrt"


if __name__ == "__main__":
    warnings.simplefilter("ignore", hamst.ConvergenceWarning)
    models = {name: MODELS[name] for name in NAMES}
    with ProcessPoolExecutor(2) as pool:
        tables = {
            name: hamst.backtest(panel, models, train=365, transform=transform, executor=pool, **KEYWORDS)
            for name, panel, transform in panels()
        }
    table = pd.concat({name: own.set_index("model") for name, own in tables.items()})
    print(table[COLUMNS].assign(flagged=table["problems"] != "").round(4).to_string())
