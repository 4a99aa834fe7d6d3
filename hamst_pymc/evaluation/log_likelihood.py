"""The log likelihood of each time, for the posterior of any model that holds the process."""

import numpy as np
import pymc as pm
import xarray as xr

from hamst_pymc.fitting.results import groups
from hamst_pymc.fitting.results.fit import Fit
from hamst_pymc.model.graph.draws import at_draws, each_evaluation
from hamst_pymc.model.graph.inspection import BuiltProcess, built_processes
from hamst_pymc.model.graph.interpreter import evaluated
from hamst_pymc.model.graph.specification import ProcessVariable, process_variables, with_data
from hamst_pymc.model.process.own import OwnProcess
from hamst_pymc.model.process.process import require_finite
from hamst_pymc.runtime.threads import one_blas_thread
from hamst_pymc.runtime.types import Array

SCORED = "scored_data"  # the group that holds the values behind the terms, by which `compare` knows them

type Scored = dict[str, xr.DataArray]  # the values (time, site) of each measured variable


def _observed_values(model: pm.Model, variable: ProcessVariable) -> Array | None:
    """Return the data (time, site) of a `HamiltonianProcess`, with NaN in gaps; None for a latent one."""
    whole = model[variable.name]
    gaps = model.named_vars.get(f"{variable.name}_unobserved")
    if whole in model.observed_RVs:
        return evaluated(model.rvs_to_values[whole])
    if whole in model.free_RVs or gaps is None:
        return None
    (known,) = with_data(model, [whole])
    return np.array(known.eval({gaps: np.full(evaluated(gaps.shape), np.nan)}, mode="FAST_COMPILE"))


def _of_own_process(
    model: pm.Model, variable: ProcessVariable, values: Array, posterior: xr.Dataset
) -> tuple[xr.DataArray, Scored]:
    """Return the terms (chain, draw, time) of a `HamiltonianProcess`, and its data."""
    own = variable.specification.origin
    assert isinstance(own, OwnProcess)
    rows = []
    for p in each_evaluation(model, variable.inputs, posterior):
        anomalies = values - p.pop("mean")
        rows.append(own.process.row_log_densities(own.process.inputs(p), anomalies))
    seen = np.isfinite(values).any(axis=1)
    terms = np.array(rows)[:, seen].reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
    require_finite(terms)
    dim = (model.named_vars_to_dims.get(variable.name) or [None])[0] or "time"
    labels = model.coords.get(dim)
    if labels is None or len(labels) != len(values):
        labels = own.first_time + own.setting.positions
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], dim: xr.DataArray(list(labels)).to_numpy()[seen]}
    data = xr.DataArray(values, dims=(f"{variable.name}_time", f"{variable.name}_site"))
    return xr.DataArray(terms, coords, list(coords)), {variable.name: data}


def _of_built_process(process: BuiltProcess, posterior: xr.Dataset) -> tuple[xr.DataArray, Scored]:
    """Return the terms (chain, draw, time) of a built model's ``y``, in the user's units, and its data."""
    design = process.as_built
    derived = process.replaced.keys() - design.unknowns.names
    if process.other_values is not None or (derived and process.refusal):
        raise ValueError(
            f"{process.variable.name} has other data or other parts than it was built with. Build the model again "
            "from those data, or use pm.compute_log_likelihood."
        )
    design = process.design if derived else design
    inputs = {name: process.inputs[name] for name in design.unknowns.names}
    draws = xr.Dataset(coords={dim: posterior[dim] for dim in ("chain", "draw")})
    for name, values in at_draws(process.model, inputs, posterior).items():
        draws[name] = ("chain", "draw", *(f"{name}_{axis}" for axis in range(values.ndim - 2))), values
    data = {}
    for member in design.members:
        name = member.names.prefix + process.variable.name
        data[name] = groups.scored_values(member.design).rename(time=f"{name}_time", site=f"{name}_site")
    return groups.log_likelihood(design, draws)["y"], data


def compute_log_likelihood(idata: xr.DataTree | Fit, model: pm.Model | None = None) -> xr.DataTree:
    """Add to a posterior the log likelihood of each time, given the times before it, for ArviZ and `compare`.

    The momentum, the gaps and any Student-t scales are integrated out. The terms of ``pm.compute_log_likelihood`` are
    instead given the draws of those gaps and scales, and a built model's are not in your units.

    Parameters
    ----------
    idata : xarray.DataTree
        From ``pm.sample``. It is changed in place.
    model : pymc.Model, optional
        One with an observed `HamiltonianProcess`, or one from `build_model`. By default, the open model.

    Returns
    -------
    xarray.DataTree
        ``idata``. Its group ``log_likelihood`` has a variable (chain, draw, time) for each process, over the times
        that have data.
    """
    if isinstance(idata, Fit):
        idata.compute_log_likelihood()
        return idata.idata
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
        raise TypeError("idata must be the DataTree that pm.sample returns, with its group posterior.")
    model = pm.modelcontext(model).root
    posterior = idata["posterior"].to_dataset()
    found = {}
    with one_blas_thread():
        for process in built_processes(model):
            found[process.variable.name] = _of_built_process(process, posterior)
        for variable in process_variables(model):
            if variable.name not in found and (values := _observed_values(model, variable)) is not None:
                found[variable.name] = _of_own_process(model, variable, values, posterior)
    if not found:
        raise ValueError(
            "The model holds no HamiltonianProcess with observed values. For the data of a latent one, "
            "use pm.compute_log_likelihood."
        )
    terms = {name: own[0] for name, own in found.items()}
    if len(terms) > 1:  # whose times may differ
        terms = {name: own.rename({own.dims[2]: f"{name}_time"}) for name, own in terms.items()}
    idata["log_likelihood"] = xr.Dataset(terms)
    idata[SCORED] = xr.Dataset({name: values for _, data in found.values() for name, values in data.items()})
    return idata
