"""The paper's experiments on the correlations that the model and the GQN model imply."""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from hamst_pymc.model.process.parameters import Parameters, simulate
from hamst_pymc.numerics.correlation import matern
from hamst_pymc.numerics.geometry import distances, paper_masses
from hamst_pymc.runtime.types import Array
from hamst_pymc.studies.generators import gqn

_N_SITES = 10
_N_TIMES = 4
_LONG = 40


def _by_lag(paths: Array, origin: int) -> Array:
    """Average over sites the correlation, across replicates (replicate, time, site), with a later time."""
    scaled = (paths - paths.mean(axis=0)) / paths.std(axis=0)
    return (scaled[:, origin, None] * scaled[:, origin:]).mean(axis=(0, 2))


def correlation_study(figure: Any, n_replicates: int = 1000) -> pd.DataFrame:
    """Draw the experiments on a Matplotlib ``figure``, and return the correlations at some lags."""
    rng = np.random.default_rng(1)
    coords = rng.random((_N_SITES, 2))
    params = Parameters(mass=paper_masses(coords, np.zeros(2), np.ones(2), 1.0), ridge=0.002)
    ours = np.array([simulate(coords, _LONG, params, rng)["y"].to_numpy() for _ in range(n_replicates)])
    theirs = np.array([gqn(coords, _LONG, rng)[0] for _ in range(n_replicates)])
    space, time, other = figure.subplots(1, 3, sharey=True)

    pairs = np.triu_indices(_N_SITES, 1)
    grid = np.linspace(0, 1.2, 100)
    apart = distances(coords)[pairs]
    for row, marker in ((1, "."), (_N_TIMES, "x")):
        space.plot(apart, np.corrcoef(ours[:, row].T)[pairs], marker, markersize=4, label=f"model, time {row}")
    space.plot(grid, np.exp(-(grid**2)), "k-", linewidth=0.9, label="squared exponential")
    for smoothness, line in ((1.5, "k--"), (2.5, "k:")):
        space.plot(grid, matern(grid, 1.0, smoothness), line, linewidth=0.9, label=f"Matérn {smoothness}")
    space.set(xlabel="distance", ylabel="correlation", title="The model, across space", ylim=(-0.1, 1.03))

    # The GQN has no finite variance, so one outlier could put its plain correlations anywhere.
    ranks = scipy.stats.rankdata(theirs, axis=0)
    lags = pd.DataFrame({"model": _by_lag(ours, _N_TIMES), "GQN": _by_lag(ranks, _N_TIMES)}).rename_axis("lag")
    time.plot(lags, label=["model", "GQN, by ranks"])
    time.set(xlabel="lag", title="Over time, at one site")
    other.plot(apart, np.corrcoef(ranks[:, _N_TIMES].T)[pairs], ".", color="C1", label="by ranks")
    other.set(xlabel="distance", title="The GQN, across space")
    for ax in (space, time, other):
        ax.axhline(0.0, color="grey", linewidth=0.5)
        ax.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, frameon=False)
    return lags.loc[[1, 2, 5, 10, 20, 30]].reset_index()
