"""Reading single draws out of a posterior."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import xarray as xr

from hamst_pymc.model.base_design import BaseDesign, Member
from hamst_pymc.model.graph.assembly import dimensions
from hamst_pymc.model.names import MISSING, added_name, is_added, model_name
from hamst_pymc.model.process.equations import Values
from hamst_pymc.runtime.types import Array


def with_own_modes(design: BaseDesign, posterior: xr.Dataset) -> xr.Dataset:
    """Return ``posterior`` with its fields' modes in this machine's basis; the fields themselves are the truth."""
    for field in design.unknowns.fields:
        if field.name in design.unknowns.interventions:
            continue
        names = [model_name(name, design.options.prefix) for name in (field.name, field.modes)]
        values = posterior[names[0]].to_numpy()
        modes = posterior[names[1]]
        own = (np.log(values) if field.positive else values) @ field.basis
        if not np.allclose(own, modes, rtol=0, atol=1e-7):
            posterior = posterior.assign({names[1]: modes.copy(data=own)})
    return posterior


def in_own_names(design: BaseDesign, idata: xr.DataTree) -> xr.Dataset:
    """Return the posterior of ``idata``, whose names are its model's, under the names that the library uses."""
    posterior = idata["posterior"].to_dataset()
    options = design.options
    if not (options.prefix or options.added or options.own_means):
        return posterior
    own = {model_name(name, options.prefix): name for name in [*design.variable_names, "x"]}
    posterior = posterior.rename({name: own.get(str(name), added_name(str(name))) for name in posterior.data_vars})
    for name in design.unknowns.added:
        if name not in posterior:
            constant = idata["constant_data"].to_dataset()[model_name(name)]
            posterior[name] = repeated(constant.to_numpy(), name, posterior)
    return posterior


def of_member(design: BaseDesign, member: Member, posterior: xr.Dataset) -> xr.Dataset:
    """Return the part of a ``posterior`` that one variable has or shares, as its own design would name it."""
    if len(design.members) == 1:
        return posterior
    names = member.own({str(name): str(name) for name in posterior.data_vars})
    own = posterior[list(names.values())].rename({full: name for name, full in names.items()})
    dims = {member.names.dim(dim): dim for dim in dimensions(member.design)[0]}
    own = own.rename({full: dim for full, dim in dims.items() if full in own.dims and full != dim})
    if member.design.missing.any() and MISSING in posterior:  # draws of the prior have no gaps
        columns = np.nonzero(design.missing)[1]
        cells = (member.columns.start <= columns) & (columns < member.columns.stop)
        own[MISSING] = posterior[MISSING][:, :, cells]
    return own.assign_coords({name: posterior[name] for name in ("chain", "draw")})


def repeated(values: Array, name: str, posterior: xr.Dataset) -> xr.Variable:
    """Return constant ``values`` as if each draw of ``posterior`` held them."""
    dims = ("chain", "draw", *(f"{name}_dim_{axis}" for axis in range(values.ndim)))
    shape = (posterior.sizes["chain"], posterior.sizes["draw"], *values.shape)
    return xr.Variable(dims, np.broadcast_to(values, shape), {"constant": 1})


def in_model_names(design: BaseDesign, draws: xr.Dataset) -> xr.Dataset:
    """Undo `in_own_names`."""
    draws = draws.drop_vars(
        [name for name in draws.data_vars if is_added(str(name)) and "constant" in draws[name].attrs]
    )
    return draws.rename({name: model_name(str(name), design.options.prefix) for name in draws.data_vars})


def thinned(posterior: xr.Dataset, draws: int | None) -> xr.Dataset:
    """Keep about ``draws`` in all, evenly spaced within each chain."""
    if draws is None:
        return posterior
    if draws < 1:
        raise ValueError(f"draws={draws} must be at least 1.")
    count = min(-(-draws // posterior.sizes["chain"]), posterior.sizes["draw"])
    return posterior.isel(draw=np.linspace(0, posterior.sizes["draw"] - 1, count).round().astype(int))


def stacked(design: BaseDesign, posterior: xr.Dataset, names: Iterable[str]) -> dict[str, Array]:
    """Return the named parameters (draw, ...) with the chains joined; a fixed one is repeated."""
    n_draws = posterior.sizes["chain"] * posterior.sizes["draw"]
    found = {}
    for name in names:
        if name in posterior:
            found[name] = posterior[name].to_numpy().reshape(n_draws, *posterior[name].shape[2:])
        else:
            found[name] = np.broadcast_to(design.constants[name], (n_draws, *np.shape(design.constants[name])))
    return found


def as_dataset(design: BaseDesign, points: Sequence[Values], chains: int) -> xr.Dataset:
    """Undo ``as_points``, for so many ``chains``."""
    coords, dims = dimensions(design)
    for name in points[0].keys() - dims.keys():
        dims[name] = tuple(f"{name}_dim_{axis}" for axis in range(np.ndim(points[0][name])))
    variables = {
        name: (("chain", "draw", *dims[name]), np.stack(np.split(np.array([p[name] for p in points]), chains)))
        for name in points[0]
    }
    posterior = xr.Dataset(variables, {"chain": np.arange(chains), "draw": np.arange(len(points) // chains)})
    return posterior.assign_coords({dim: np.asarray(values) for dim, values in coords.items() if dim in posterior.dims})


def as_points(posterior: xr.Dataset, names: Iterable[str]) -> list[dict[str, Array]]:
    """List the draws, chain by chain, as views of the named variables."""
    arrays = {name: posterior[name].transpose("chain", "draw", ...).to_numpy() for name in names}
    indices = np.ndindex(posterior.sizes["chain"], posterior.sizes["draw"])
    return [{name: array[index] for name, array in arrays.items()} for index in indices]


def each_draw(design: BaseDesign, posterior: xr.Dataset) -> Iterator[Values]:
    """Yield every parameter, and the missing cells, of each draw."""
    names = [*design.unknowns.names, *([MISSING] if MISSING in posterior else [])]
    return map(design.parameters, as_points(posterior, names))
