"""How often a policy that never was shows an effect: python placebos.py no2|alaska [WINDOWS]

In each window, three sites are hidden for the last fifth. The effect is their mean there, less that of the filled
cells. The rival is difference in differences, with a standard error that allows for the contrast's autocorrelation.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
from intervals import alaska, weekly_no2

import hamst_pymc as hamst

PANELS = {"no2": weekly_no2, "alaska": alaska}
LENGTH = 120


def difference_in_differences(values, sites, start):
    """Return the effect over its standard error."""
    departures = values - np.nanmean(values[:start], axis=0)
    contrast = np.nanmean(departures[:, sites], axis=1) - np.nanmean(np.delete(departures, sites, axis=1), axis=1)
    before, after = (own[np.isfinite(own)] for own in (contrast[:start], contrast[start:]))
    memory = np.corrcoef(before[1:], before[:-1])[0, 1]
    variance = before.var() * (1 + memory) / (1 - memory) * (1 / len(before) + 1 / len(after))
    return (after.mean() - before.mean()) / np.sqrt(variance)


def placebo(whole, count, index):
    warnings.simplefilter("ignore")
    first = index * (len(whole.times) - LENGTH) // (count - 1)
    panel, start = whole.isel(time=slice(first, first + LENGTH)), LENGTH * 4 // 5
    complete = np.flatnonzero(np.isfinite(panel.values).mean(axis=0) > 0.9)
    sites = np.random.default_rng(index).choice(complete, 3, replace=False)
    hidden = np.zeros(panel.values.shape, dtype=bool)
    hidden[start:, sites] = True
    training = replace(panel, values=np.where(hidden, np.nan, panel.values))
    fit = hamst.fit(training, season="year", method="laplace", draws=200, cores=1, quiet=True, random_seed=index)
    scored = hidden & np.isfinite(panel.values)
    filled = fit.impute(random_seed=index, progressbar=False)["y"].to_numpy()[0][:, scored]
    effects = panel.values[scored].mean() - filled.mean(axis=1)
    low, high = np.quantile(effects, [0.025, 0.975])
    return low > 0 or high < 0, effects.mean() / effects.std(), difference_in_differences(panel.values, sites, start)


if __name__ == "__main__":
    count = int(sys.argv[2]) if sys.argv[2:] else 40
    with ProcessPoolExecutor() as pool:
        found, z, rival = np.transpose([*pool.map(partial(placebo, PANELS[sys.argv[1]](), count), range(count))])
    print(
        f"{found.sum():.0f} of {count} intervals exclude zero, and errors over sds are {np.sqrt(np.mean(z**2)):.2f}; "
        f"difference in differences: {np.sum(np.abs(rival) > 1.96)}"
    )
