"""Reasons why a panel or a parameter cannot be used, each with its remedy."""

from typing import Any

import numpy as np
import pandas as pd

from hamst_pymc.data.panel import Panel, has_data
from hamst_pymc.runtime.types import Array

MIN_TIMES = 4
_STUCK_READINGS = 8
_MEMORIES = ("alpha", "beta", "rho")
_UNBOUNDED = ("log_heat", "level_offset", "transport", "volatility", "anisotropy")  # of a modeller's own process
_HIGHEST = {"power": 2.0, "site_power": 2.0, "echo_memory": 1.0, "echo_gain": 1.0}
_MAY_BE_ZERO = (
    "sigma2",
    "field_y",
    "field_x",
    "nugget_x",
    "ridge",
    "echo_memory",
    "echo_gain",
    "axis_weight",
    "site_axis_weight",
)


def require_panel(panel: Panel) -> None:
    """Raise unless this is a panel."""
    if isinstance(panel, dict) and panel and all(isinstance(own, Panel) for own in panel.values()):
        raise TypeError(f"This takes one panel. Choose a variable, as with panels[{next(iter(panel))!r}].")
    if not isinstance(panel, Panel):
        raise TypeError(f"Expected a panel, not a {type(panel).__name__}. Call hamst.read_panel on it first.")


def check_panel(panel: Panel, counted: bool = False) -> None:
    """Raise unless there is enough varying data to fit."""
    seen = has_data(panel)
    if seen.any() and (~np.isnan(panel.values)).sum() < MIN_TIMES and panel.censored.any():
        raise ValueError(
            "Nearly every value is censored, so their scale is unknown. Check the limits and censored_below=."
        )
    if not seen.any():
        raise ValueError("The panel has no values: everything is missing. Check the data.")
    if np.isinf(panel.values).any():
        raise ValueError("The panel holds an infinite value. Correct it or set it to NaN.")
    if seen.any(axis=0).sum() < 2:
        raise ValueError(
            "Only one site has data, and the model needs at least 2. Add sites, or use a time series model."
        )
    if (n_times := int(seen.any(axis=1).sum())) < MIN_TIMES:
        raise ValueError(f"Only {n_times} times have data, and the dynamics need at least {MIN_TIMES}. Add times.")
    flat = np.fmax.reduce(panel.values) == np.fmin.reduce(panel.values)
    if counted and flat[seen.any(axis=0)].all():
        raise ValueError("No site's count ever changes, so there is nothing to model. Check the data.")
    stuck = flat & ~panel.censored.any(axis=0) & (seen.sum(axis=0) >= min(_STUCK_READINGS, n_times))
    if stuck.any() and not counted:
        name = panel.sites[stuck].tolist()[0]
        raise ValueError(
            f"Site {name!r} is constant, like a stuck sensor, and would pull the noise to zero. "
            f"Leave its values out with panel.hide([{name!r}]). If it is always dry, pass censored_below=0."
        )


def check_range(name: str, values: Any, regular: bool = True, signed: bool = False) -> None:
    """Raise unless ``values`` are possible for the parameter ``name``."""
    values = np.asarray(values, dtype=float)
    if name in _MEMORIES:
        valid = (np.abs(values) <= 1) & (regular | (values > 0))
        allowed = "between -1 and 1" if regular else "between 0 and 1 when times are irregular"
    elif signed or name in _UNBOUNDED:
        valid = np.isfinite(values)
        allowed = "finite"
    else:
        valid = np.isfinite(values) & (values >= 0 if name in _MAY_BE_ZERO else values > 0)
        allowed = "positive"
    if name in _HIGHEST:
        valid = valid & (values <= _HIGHEST[name])
        allowed = f"between 0 and {_HIGHEST[name]:g}"
    if not valid.all():
        raise ValueError(f"{name} must be {allowed}, but can be {values[~valid].flat[0]:g}. Change its value or prior.")


def given_masses(mass: Any, sites: pd.Index) -> Array:
    """Return a user's masses (site,): a number, a sequence in the panel's order, or a mapping from names."""
    if isinstance(mass, dict | pd.Series):
        mass = pd.Series(mass).rename(str).reindex(sites.astype(str))
    masses = np.asarray(mass, dtype=float)
    if masses.shape not in ((), (len(sites),)) or not np.all((masses > 0) & (masses < np.inf)):
        raise ValueError(f"mass needs one positive value for each of the {len(sites)} sites. Check names and length.")
    return np.broadcast_to(masses, len(sites)).copy()
