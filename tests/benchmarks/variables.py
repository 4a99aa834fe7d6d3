"""Several variables in one model: python variables.py CASE[,CASE ...] [KEYWORD=VALUE ...]

The cases gaps, sites, next_day, next_day_2014, unrelated and three are on beijing_daily. The cases null, lag, count and
six are simulated, and the first three of those take simulations=.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import beijing, keywords_from, peak_gb, timed

import hamst_pymc as hamst
from hamst_pymc.evaluation.scores import ensemble_crps

sys.path.append(str(Path(__file__).parents[1]))
from linked_panels import as_panels, linked_fields

KEYWORDS = {"method": "laplace", "random_seed": 1, "progressbar": False} | keywords_from(sys.argv[2:])
SIMULATIONS = KEYWORDS.pop("simulations", 100)
BEIJING = {"transform": "sqrt", "season": "year"} | KEYWORDS


def hidden_cells(split):
    hidden = np.zeros((366, 12), dtype=bool)
    if split == "sites":
        hidden[:, [1, 4, 7, 10]] = True
    for site in range(12 if split == "gaps" else 0):
        hidden[10 + 28 * site : 31 + 28 * site, site] = True
    return hidden


def filled_scores(truth, hidden, others):
    """Score pm25's hidden cells, fitted beside some ``others``."""
    training = replace(truth, values=np.where(hidden, np.nan, truth.values))
    fit = hamst.fit({"pm25": training, **others}, **BEIJING)
    cells = hidden & np.isfinite(truth.values)
    draws = fit.impute(random_seed=1, progressbar=False)["y"].sel(variable="pm25").to_numpy()
    draws, values = draws.reshape(-1, *cells.shape)[:, cells], truth.values[cells]
    low, median, high = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
    covered = np.mean((low <= values) & (values <= high))
    return {"mae": np.abs(median - values).mean(), "crps": ensemble_crps(draws, values).mean(), "coverage": covered}


def ratio_rule(truth, other, hidden):
    """The simplest rival: the site's pm10 times the median ratio of pm25 to pm10 at the other sites that day."""
    ratios = np.nanmedian(np.where(hidden, np.nan, truth.values) / other.values, axis=1, keepdims=True)
    return {"mae": np.nanmean(np.abs(ratios * other.values - truth.values)[hidden])}


def filling(split):
    pm25, pm10, hidden = beijing("pm25"), beijing("pm10"), hidden_cells(split)
    rows = {"with pm10": filled_scores(pm25, hidden, {"pm10": pm10}), "alone": filled_scores(pm25, hidden, {})}
    return pd.DataFrame(rows | {"pm10 times the day's ratio": ratio_rule(pm25, pm10, hidden)}).T


def next_day_scores(others, first="2015-03-01"):
    table = hamst.backtest({"pm25": beijing("pm25", 731, first), **others}, {"hamst": {}}, train=366, **BEIJING)
    chosen = table[(table["variable"] == "pm25") & table["model"].str.contains("hamst|ridge")]
    return chosen.set_index("model")[["log_score", "crps", "crps_diff", "crps_diff_se", "mae", "coverage"]]


def next_day(first):
    others = {name: beijing(name, 731, first) for name in ("no2", "wspm")}
    return pd.concat({"with no2 and wspm": next_day_scores(others, first), "alone": next_day_scores({}, first)})


def unrelated():
    """The second variable is the ozone of the same days, two years earlier."""
    pm25 = beijing("pm25", 731)
    other = replace(pm25, values=beijing("o3", 731, "2013-03-01").values, name="o3")
    first_year = {"o3": other.isel(time=slice(366))}
    gaps = [filled_scores(pm25.isel(time=slice(366)), hidden_cells("gaps"), own) for own in (first_year, {})]
    print(pd.DataFrame(gaps, ["gaps, with it", "gaps, alone"]).round(3))
    return pd.concat({"with it": next_day_scores({"o3": other}), "alone": next_day_scores({})})


def three():
    panels = {name: beijing(name) for name in ("pm25", "no2", "wspm")}
    fit, seconds = timed(lambda: hamst.fit(panels, **BEIJING))
    print(fit)
    return pd.Series({"seconds": seconds, "GB": peak_gb()})


def six():
    rng = np.random.default_rng(0)
    coords = rng.random((50, 2))
    propagator = np.diag(np.linspace(0.2, 0.8, 6)) + 0.15 * np.eye(6, k=-1)
    fields = linked_fields(rng, coords, 365, propagator, 0.5 + 0.5 * np.eye(6), np.geomspace(0.2, 1.0, 6))
    fields += rng.normal(size=(6, 50))
    fields[rng.random(fields.shape) < KEYWORDS.pop("missing", 0.0)] = np.nan
    panels = as_panels({f"v{k}": fields[:, k] for k in range(6)}, coords)
    fit, seconds = timed(lambda: hamst.fit(panels, **KEYWORDS))
    print(fit)
    effects = fit.links(standardize=False).loc["effect a step later", "mean"]
    errors = [effects[f"v{j}", f"v{k}"] - propagator[k, j] for j in range(6) for k in range(6) if j != k]
    return pd.Series({"seconds": seconds, "GB": peak_gb(), "largest error of an effect": np.abs(errors).max()})


def one_simulation(case, seed):
    """Say for each link whether its interval holds the truth."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    coords = rng.random((8, 2))
    effect, correlation = (0.0, 0.0) if case == "null" else (0.3, 0.4)
    propagator = [[0.6, 0.0], [effect, 0.3]]
    fields = linked_fields(rng, coords, 100, propagator, [[1, correlation], [correlation, 1]])
    fields += rng.normal(0, 0.5, (2, 8))
    values = {"a": fields[:, 0], "b": fields[:, 1]}
    options = {}
    unit = 1.0
    if case == "count":
        unit = 0.4
        values["b"] = rng.poisson(np.exp(2.0 + unit * values["b"])).astype(float)
        options["family"] = {"b": "poisson"}
    fit = hamst.fit(as_panels(values, coords), cores=1, **{"draws": 200} | options | KEYWORDS | {"random_seed": seed})
    links = fit.links(0.95 if case == "null" else 0.9, standardize=False)
    truths = {"correlation": correlation, "correlation of site effects": 0.0}
    truth = [
        unit * effect * (source == "a") if "effect a" in link else truths.get(link, correlation)
        for link, source, _ in links.index
    ]
    return pd.DataFrame(
        {"covered": (links["lower"] <= truth) & (truth <= links["upper"]), "bias": links["mean"] - truth}
    )


def simulations(case):
    with ProcessPoolExecutor(2) as pool:
        tables = list(pool.map(partial(one_simulation, case), range(SIMULATIONS)))
    return sum(table.astype(float) for table in tables) / SIMULATIONS


CASES = {name: partial(filling, name) for name in ("gaps", "sites")}
CASES |= {name: partial(simulations, name) for name in ("null", "lag", "count")}
CASES |= {"next_day": partial(next_day, "2015-03-01"), "next_day_2014": partial(next_day, "2013-03-01")}
CASES |= {"unrelated": unrelated, "three": three, "six": six}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1].split(","):
        result, seconds = timed(CASES[name])
        print(f"{name} ({seconds:.0f} s)\n{result.round(3).to_string()}", flush=True)
