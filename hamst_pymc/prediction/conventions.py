"""Results that follow the CF conventions once they are written as NetCDF."""

from importlib.metadata import version

import numpy as np
import xarray as xr

_SAMPLE = {"chain": "Markov chain", "draw": "draw from the posterior"}


def for_netcdf(result: xr.Dataset) -> xr.Dataset:
    """Describe ``result``, and say how to store its axes: with no fill value, and no integers of 64 bits."""
    about = {"Conventions": "CF-1.8", "title": "Predictions", "history": f"Made by hamst_pymc {version('hamst_pymc')}"}
    result = result.assign_attrs(about)
    for name, variable in result.variables.items():
        variable.attrs = {key: text for key, text in variable.attrs.items() if not isinstance(text, str) or text}
        if name in result.coords:
            variable.attrs.setdefault("long_name", _SAMPLE.get(str(name), str(name)))
            variable.encoding = {"_FillValue": None}
        if variable.dtype.kind == "M":
            variable.encoding |= {"dtype": "float64", "calendar": "proleptic_gregorian"}
        elif variable.dtype == np.int64:
            variable.encoding["dtype"] = "int32" if np.abs(variable.to_numpy()).max() < 2**31 else "float64"
    return result
