"""Evaluating expressions of a PyMC model at each draw of its posterior."""

from collections.abc import Iterator, Mapping

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors

from hamst_pymc.model.graph.interpreter import INTERPRETED, graph_lock
from hamst_pymc.model.graph.specification import with_data
from hamst_pymc.runtime.types import Array


def each_evaluation(
    model: pm.Model, outputs: Mapping[str, pt.TensorVariable], posterior: xr.Dataset
) -> Iterator[dict[str, Array]]:
    """Yield the ``outputs`` at each draw, chain by chain.

    They are expressions of the model's variables, or else of the value variables of a model without transforms.
    """
    graphs = with_data(model, list(outputs.values()))
    read = set(ancestors(graphs, blockers=model.basic_RVs))
    inputs = [(rv.name, own) for rv in model.free_RVs for own in (rv, model.rvs_to_values[rv]) if own in read]
    for name, _ in inputs:
        if name not in posterior:
            raise ValueError(f"The posterior lacks {name}, which the model needs. Pass the model that was sampled.")
    with graph_lock:
        function = pytensor.function([own for _, own in inputs], graphs, mode=INTERPRETED, allow_input_downcast=True)
    arrays = [posterior[name].transpose("chain", "draw", ...).to_numpy() for name, _ in inputs]
    for index in np.ndindex(posterior.sizes["chain"], posterior.sizes["draw"]):
        yield dict(zip(outputs, function(*(array[index] for array in arrays)), strict=True))


def at_draws(model: pm.Model, outputs: Mapping[str, pt.TensorVariable], posterior: xr.Dataset) -> dict[str, Array]:
    """Return each of the ``outputs`` (chain, draw, ...), as `each_evaluation` finds them."""
    if not outputs:
        return {}
    rows = list(each_evaluation(model, outputs, posterior))
    sample = (posterior.sizes["chain"], posterior.sizes["draw"])
    return {name: np.reshape([row[name] for row in rows], (*sample, *np.shape(rows[0][name]))) for name in outputs}
