"""Draws from a model's prior, in the user's units."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from hamst_pymc.data.panel import Panel
from hamst_pymc.fitting.results.groups import data_groups
from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import as_dataset
from hamst_pymc.model.graph.assembly import model_of
from hamst_pymc.model.graph.interpreter import INTERPRETED, graph_lock
from hamst_pymc.model.options import options_from
from hamst_pymc.prediction.predictive import draw_cells
from hamst_pymc.prediction.request import panel_request
from hamst_pymc.runtime.types import Seed


def sample_prior(panel: Panel, draws: int = 200, *, random_seed: Seed = None, **options: Any) -> xr.DataTree:
    """Draw parameters and whole panels from the prior, to check it before fitting.

    Parameters
    ----------
    panel : Panel
        Gives the sites, the times, and the centre and scale that the priors are relative to.
    draws : int, default 200
    random_seed : int or numpy.random.Generator, optional
    **options
        As for `build_model`.

    Returns
    -------
    xarray.DataTree
        With the groups ``prior``, ``observed_data``, and ``prior_predictive``, whose ``y`` (chain, draw, time, site)
        is in the user's units, and NaN where the panel has no value.
    """
    if draws < 2:
        raise ValueError(f"draws={draws} must be at least 2.")
    design = Design(panel, options_from(options))
    rng = np.random.default_rng(random_seed)
    model = model_of(design)
    names = design.unknowns.names + design.unknowns.derived_names()
    with graph_lock:
        values = pm.draw([model[name] for name in names], draws, random_seed=rng, mode=INTERPRETED)
    prior = as_dataset(design, [dict(zip(names, point, strict=True)) for point in zip(*values, strict=True)], 1)
    panels = draw_cells(design, prior, replace(panel_request(design), replicate=True), rng, False)
    groups = {"prior": prior, "prior_predictive": panels[["y"]].where(~np.isnan(panel.values))}
    return xr.DataTree.from_dict(groups | data_groups(design))
