"""Values that are known only to lie below a limit: non-detects, and dry days."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hamst_pymc.data.panel import Panel
from hamst_pymc.model.values.transforms import transformed
from hamst_pymc.numerics.kernels.compiled import Array


def with_floor(panel: Panel, floor: float | None) -> Panel:
    """Return ``panel`` with every value at or below ``floor`` censored there."""
    if floor is None:
        return panel
    low, limits = panel.values <= floor, np.nan if panel.limits is None else np.maximum(panel.limits, floor)
    return replace(panel, values=np.where(low, np.nan, panel.values), limits=np.where(low, floor, limits))


def as_reported(panel: Panel) -> Array:
    """Return the values (time, site), with its limit in each censored cell."""
    return panel.values if panel.limits is None else np.where(panel.censored, panel.limits, panel.values)


def limits_in_force(panel: Panel) -> Array:
    """Return the limit (time, site) below which each cell would have been censored; minus infinity if none.

    A site keeps a limit until it reports another. One that reported none takes the network's lowest.
    """
    stated = np.where(panel.censored, as_reported(panel), np.nan)
    limits = pd.DataFrame(stated).ffill().bfill().fillna(np.fmin.reduce(stated, axis=None)).to_numpy()
    return np.where(np.isnan(limits) | (panel.values < limits), -np.inf, limits)


def transformed_limits(panel: Panel, transform: str | None) -> Array:
    """Return the censored cells' limits (time, site) on the model's scale, and NaN in every other cell."""
    limits = np.where(panel.censored, np.nan if panel.limits is None else panel.limits, np.nan)
    try:
        return np.ascontiguousarray(transformed(replace(panel, values=limits), transform))
    except ValueError:
        raise ValueError(
            f"transform={transform!r} cannot take the limit {np.nanmin(limits):g}. "
            "Censor at a positive limit, such as the smallest amount that is recorded, or choose another transform."
        ) from None
