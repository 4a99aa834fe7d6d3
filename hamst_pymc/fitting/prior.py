"""Draws from a model's prior, in the user's units."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from hamst_pymc.data.variables import Data
from hamst_pymc.fitting.results.groups import data_groups
from hamst_pymc.fitting.run import specified
from hamst_pymc.model.draws import as_dataset, in_model_names
from hamst_pymc.model.graph.assembly import model_of
from hamst_pymc.model.graph.interpreter import INTERPRETED, graph_lock
from hamst_pymc.model.names import is_added, model_name
from hamst_pymc.model.options import require_known
from hamst_pymc.prediction.predictive import draw_cells
from hamst_pymc.prediction.request import replicate_requests
from hamst_pymc.prediction.variables import over_variables
from hamst_pymc.runtime.types import Seed


def sample_prior(panel: Data, draws: int = 200, *, random_seed: Seed = None, **options: Any) -> xr.DataTree:
    """Draw parameters and whole panels from the prior, to check it before fitting.

    Parameters
    ----------
    panel : Panel or dict of Panel
        Gives the sites, the times, and the centre and scale that the priors are relative to.
    draws : int, default 200
    random_seed : int or numpy.random.Generator, optional
    **options
        As for `build_model`. With ``mean``, call this inside the ``with pm.Model():`` that holds its variables.

    Returns
    -------
    xarray.DataTree
        With the groups ``prior``, ``observed_data``, and ``prior_predictive``, whose ``y`` (chain, draw, time, site)
        is in the user's units, and NaN where the panel has no value.
    """
    if draws < 2:
        raise ValueError(f"draws={draws} must be at least 2.")
    mean = options.pop("mean", None)
    require_known(options)
    design, model = specified(panel, mean, options)
    model = model_of(design) if model is None else model
    names = [name for name in design.unknowns.names + design.unknowns.derived_names() if not is_added(name)]
    variables = {name: model[model_name(name, design.options.prefix)] for name in names}
    if design.additions:
        variables |= design.additions.mean_inputs
    rng = np.random.default_rng(random_seed)
    with graph_lock:
        values = pm.draw(list(variables.values()), draws, random_seed=rng, mode=INTERPRETED)
    prior = as_dataset(design, [dict(zip(variables, point, strict=True)) for point in zip(*values, strict=True)], 1)
    drawn = zip(design.members, draw_cells(design, prior, replicate_requests(design), rng, False), strict=True)
    panels = [own[["y"]].where(~np.isnan(member.design.panel.values)) for member, own in drawn]
    groups = {"prior": in_model_names(design, prior), "prior_predictive": over_variables(design, panels)}
    return xr.DataTree.from_dict(groups | data_groups(design))
