"""Values that are known only to lie beyond a limit: non-detects, dry days and saturated sensors."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hamst_pymc.data.panel import Panel, sides
from hamst_pymc.model.values.transforms import Transform, transformed
from hamst_pymc.runtime.types import Array


def as_censored(panel: Panel, limits: tuple[float, float]) -> Panel:
    """Return ``panel`` with every value at or beyond the lower or the upper of ``limits`` censored there."""
    floor, ceiling = limits
    stated = as_reported(panel)
    if np.isinf(limits).all():
        return panel
    low = (panel.values <= floor) | (sides(panel) > 0)
    high = (panel.values >= ceiling) | (sides(panel) < 0)
    own = np.where(low, np.maximum(stated, floor), np.where(high, np.minimum(stated, ceiling), np.nan))
    return replace(
        panel, values=np.where(low | high, np.nan, panel.values), limits=own, above=high if high.any() else None
    )


def cell_limits(panel: Panel, limits: tuple[float, float] = (-np.inf, np.inf)) -> Array:
    """Return the least and the most (time, site, 2) that a prediction counts as: its cell's limit, or ``limits``."""
    beyond = sides(panel)[..., None] == [1, -1]
    return np.where(beyond, as_reported(panel)[..., None], limits)


def as_reported(panel: Panel) -> Array:
    """Return the values (time, site), with its limit in each censored cell."""
    return panel.values if panel.limits is None else np.where(panel.censored, panel.limits, panel.values)


def limits_in_force(panel: Panel) -> tuple[Array, Array]:
    """Return the limits (time, site) below and above which each cell would have been censored; infinite if none.

    A site keeps a limit until it reports another. One that reported none takes the network's farthest.
    """

    def floors(side: float) -> Array:
        stated = np.where(sides(panel) == side, side * as_reported(panel), np.nan)
        limits = pd.DataFrame(stated).ffill().bfill().fillna(np.fmin.reduce(stated, axis=None)).to_numpy()
        return side * np.where(np.isnan(limits) | (side * panel.values < limits), -np.inf, limits)

    return floors(1.0), floors(-1.0)


def transformed_limits(panel: Panel, transform: Transform) -> Array:
    """Return the censored cells' limits (time, site) on the model's scale, and NaN in every other cell."""
    limits = np.where(panel.censored, np.nan if panel.limits is None else panel.limits, np.nan)
    try:
        return np.ascontiguousarray(transformed(replace(panel, values=limits), transform))
    except ValueError:
        raise ValueError(
            f"transform={transform!r} cannot take the limit {np.nanmin(limits):g}. "
            "Censor at a positive limit, such as the smallest amount that is recorded, or choose another transform."
        ) from None
