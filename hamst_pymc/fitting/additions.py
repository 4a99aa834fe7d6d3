"""What a fit reports of a modeller's own variables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.graph.traversal import ancestors

from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.draws import as_points, in_model_names, repeated
from hamst_pymc.model.graph.draws import at_draws
from hamst_pymc.model.graph.function import GraphFunction
from hamst_pymc.model.graph.interpreter import INTERPRETED, evaluated, graph_lock
from hamst_pymc.model.graph.pymc_internals import log_densities
from hamst_pymc.model.graph.specification import is_random, with_data
from hamst_pymc.model.names import added_name, model_name
from hamst_pymc.runtime.quiet import log
from hamst_pymc.runtime.types import Array


def _labelled(model: pm.Model, name: str, values: Array, lead: tuple[str, ...], beside: xr.Dataset) -> xr.DataArray:
    """Give a variable's ``values`` its dimensions in the ``model``, unless those mean something else ``beside`` it."""
    dims = []
    coords = {}
    stated = model.named_vars_to_dims.get(name) or [None] * (values.ndim - len(lead))
    for axis, (dim, size) in enumerate(zip(stated, values.shape[len(lead) :], strict=True)):
        labels = model.coords.get(dim)
        labels = np.arange(size) if labels is None else xr.DataArray(list(labels)).to_numpy()
        if dim is None or (dim in beside.coords and not np.array_equal(beside[dim], labels)):
            dim = f"{name}_dim_{axis}"
        dims.append(dim)
        if dim not in beside.coords:
            coords[dim] = labels
    return xr.DataArray(values, coords, (*lead, *dims))


def _with_draws(model: pm.Model, posterior: xr.Dataset, draws: Mapping[str, Array]) -> xr.Dataset:
    for name, values in draws.items():
        posterior = posterior.assign({added_name(name): _labelled(model, name, values, ("chain", "draw"), posterior)})
    return posterior


def with_added_variables(design: BaseDesign, posterior: xr.Dataset) -> xr.Dataset:
    """Turn a modeller's unconstrained values into their variables, and add all else that their mean reads."""
    if (additions := design.additions) is None:
        return posterior
    model = additions.model
    wanted = {rv.name: rv for rv in additions.variables.values()}
    for name, variable in additions.mean_inputs.items():
        if is_random(model, variable):
            wanted[model_name(name)] = variable
        else:
            posterior = posterior.assign({name: repeated(evaluated(*with_data(model, [variable])), name, posterior)})
    if not wanted:
        return posterior
    with graph_lock:
        outputs = model.replace_rvs_by_values(list(wanted.values()))
    function = GraphFunction([model.rvs_to_values[rv] for rv in additions.variables.values()], outputs, [], INTERPRETED)
    rows = [
        function(*(np.reshape(z, additions.start[name].shape) for name, z in point.items()))
        for point in as_points(posterior, additions.variables)
    ]
    sample = posterior.sizes["chain"], posterior.sizes["draw"]
    columns = zip(wanted, zip(*rows, strict=True), strict=True)
    draws = {name: np.reshape(values, (*sample, *np.shape(values[0]))) for name, values in columns}
    spare = [dim for name in additions.variables for dim in posterior[name].dims[2:]]
    return _with_draws(model, posterior.drop_vars([*additions.variables, *spare], errors="ignore"), draws)


def with_deterministics(design: BaseDesign, model: pm.Model, posterior: xr.Dataset) -> xr.Dataset:
    """Add each of a modeller's deterministics whose inputs the ``posterior`` holds."""
    draws = in_model_names(design, posterior)
    wanted = {}
    own = {model_name(name, design.options.prefix) for name in design.variable_names}
    for variable in model.deterministics:
        if variable.name in own or variable.name in draws:
            continue
        read = set(ancestors([variable], blockers=model.basic_RVs))
        if lacking := [rv.name for rv in model.free_RVs if rv in read and rv.name not in draws]:
            log.warning(f"The fit omits {variable.name}, which needs {lacking[0]}. Pass store_momentum=True.")
        else:
            wanted[variable.name] = variable
    return _with_draws(model, posterior, at_draws(model, wanted, draws))


def added_log_prior(design: BaseDesign, posterior: xr.Dataset) -> dict[str, Array]:
    """Return the log prior (chain, draw) of a modeller's variables, and of those whose priors depend on them."""
    if (additions := design.additions) is None:
        return {}
    with graph_lock:
        model = remove_value_transforms(additions.model)
        free = [model[term.name] for term in additions.terms if term in additions.model.free_RVs]
        densities = {rv.name: density for rv, density in zip(free, log_densities(model, free), strict=True)}
    return at_draws(model, densities, in_model_names(design, posterior))


def added_data(design: BaseDesign, model: pm.Model, groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Add to the data ``groups`` a model's further observations, its ``pm.Data`` and whatever ``pm.do`` has set."""
    own = {model_name(name, design.options.prefix) for name in design.variable_names}
    constants: dict[str, pt.TensorVariable] = {variable.name: variable for variable in model.data_vars}
    for name, variable in (design.additions.mean_inputs if design.additions else {}).items():
        if not is_random(model, variable):
            constants[model_name(name)] = with_data(model, [variable])[0]
    observed = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs if rv.name not in own}
    groups = dict(groups)
    for group, variables in (("constant_data", constants), ("observed_data", observed)):
        for name, variable in variables.items():
            data = groups.get(group, xr.Dataset())
            groups[group] = data.assign({name: _labelled(model, name, evaluated(variable), (), data)})
    return groups


def unconstrained_starts(design: BaseDesign, start: dict[str, Any]) -> dict[str, Any]:
    """Return a chain's ``start``, whose names are the model's, under the sampler's names and on its scales."""
    own = {model_name(name, design.options.prefix): name for name in design.variable_names}
    additions = design.additions
    if additions is None:
        return {own.get(name, name): value for name, value in start.items()}
    added = {rv.name: name for name, rv in additions.variables.items()}
    converted = {own.get(name, name): value for name, value in start.items() if name not in added}
    for name in start.keys() & added.keys():
        rv = additions.variables[added[name]]
        value = pt.as_tensor(start[name]).astype(rv.dtype)
        transform = additions.model.rvs_to_transforms[rv]
        value = pt.broadcast_to(value, evaluated(rv.shape))
        converted[added[name]] = evaluated(value if transform is None else transform.forward(value, *rv.owner.inputs))
    return converted
