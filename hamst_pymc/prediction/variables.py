"""Results of several variables: stacked along the dimension ``variable``, and taken apart again."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.values.transforms import NO_MEAN, has_mean

# Attributes that differ between the variables. They become coordinates along that dimension.
_BY_VARIABLE = ("long_name", "units", "finite_mean")
_IS_COUNT = "is_count"


def _stacked(arrays: Sequence[xr.DataArray], design: BaseDesign) -> xr.DataArray:
    """Stack ``arrays`` before their time, over all the sites. One that lacks a site has NaN there."""
    panel = design.members[0].design.panel
    if any("site" in own.dims and not own.indexes["site"].equals(arrays[0].indexes["site"]) for own in arrays):
        labels = {name: own for name, own in panel.labels().items() if name != "time"}
        arrays = [own.reindex(site=panel.sites).assign_coords(labels) for own in arrays]
    first = arrays[0]
    axis = first.dims.index("time")
    dims = (*first.dims[:axis], "variable", *first.dims[axis:])
    names = [str(member.variable) for member in design.members]
    about = {key: text for key, text in first.attrs.items() if all(own.attrs.get(key) == text for own in arrays)}
    if not all(has_mean(own.attrs) for own in arrays):
        about |= NO_MEAN
    coords = {**first.coords, "variable": ("variable", names, {"long_name": "variable"})}
    return xr.DataArray(np.stack([own.to_numpy() for own in arrays], axis), coords, dims, first.name, about)


def over_variables[T: (xr.Dataset, xr.DataArray)](design: BaseDesign, results: Sequence[T]) -> T:
    """Stack each variable's result. That of a bare panel is left as it is."""
    if design.members[0].variable is None:
        return results[0]
    if isinstance(results[0], xr.DataArray):
        described = list(results)
        stacked = _stacked(results, design)
    else:
        described = [next(iter(own.data_vars.values())) for own in results]
        longest = max(results, key=len)
        # Beside a count's rate, a measurement is its own expected value.
        arrays = {name: [own[name if name in own else "y"] for own in results] for name in longest}
        stacked = xr.Dataset({name: _stacked(own, design) for name, own in arrays.items()}, attrs=results[0].attrs)
        stacked.coords[_IS_COUNT] = "variable", [int("rate" in own) for own in results]
    for key in _BY_VARIABLE:
        if any(key in own.attrs for own in described):
            stacked.coords[key] = "variable", [own.attrs.get(key, "") for own in described]
    for name in stacked.coords.keys() & results[0].coords.keys():
        stacked[name].encoding = results[0][name].encoding
    return stacked


def one_variable[T: (xr.Dataset, xr.DataArray)](result: T, variable: str | None) -> T:
    """Undo `over_variables` for one ``variable``, by default the first. It may have been selected already."""
    if "variable" not in result.coords:
        if variable is not None:
            raise ValueError("These draws are of one variable. Leave out variable=.")
        return result
    names: list[str] = np.ravel(result["variable"]).tolist()
    if variable not in (None, *names):
        raise ValueError(f"These draws have the variables {names}. Choose one of them for variable=.")
    if "variable" in result.dims:
        result = result.sel(variable=variable or names[0])
    about = {key: result[key].item() for key in _BY_VARIABLE if key in result.coords}
    is_count = _IS_COUNT in result.coords and bool(result[_IS_COUNT])
    result = result.drop_vars(["variable", _IS_COUNT, *_BY_VARIABLE], errors="ignore").copy()
    if isinstance(result, xr.DataArray):
        if result.name not in ("x", "rate"):
            result.attrs = result.attrs | about
        return result
    described = next(iter(result.data_vars))
    result[described].attrs |= about
    if is_count:
        result["rate"].attrs.setdefault("long_name", f"rate of {about['long_name']}")
    return result if is_count else result.drop_vars("rate", errors="ignore")
