"""Time and memory of a map from a fit of 30 sites × 60 times."""

import warnings

import numpy as np
import pandas as pd
from common import paper_sized, peak_gb, timed

import hamst_pymc as hamst

if __name__ == "__main__":
    warnings.simplefilter("ignore", hamst.ConvergenceWarning)
    panel = paper_sized().isel(time=slice(60))
    fit = hamst.fit(panel, draws=100, tune=100, random_seed=1, progressbar=False)
    for count in (250, 2500):
        places = np.random.default_rng(0).uniform(panel.coords.min(axis=0), panel.coords.max(axis=0), (count, 2))
        table = pd.DataFrame(places, columns=["lon", "lat"])
        seconds = timed(lambda table=table: fit.predict(table, random_seed=1, progressbar=False).sizes)[1]
        print(f"{count} places × 60 times × 200 draws: {seconds:.1f} s, peak {peak_gb():.2f} GB", flush=True)
