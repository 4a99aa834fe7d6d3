"""Values that are known only to lie below a limit: non-detects, and dry days."""

from dataclasses import replace

import numpy as np

from hamst_pymc.data.panel import Panel
from hamst_pymc.model.scale import transformed
from hamst_pymc.numerics.compiled import Array


def with_floor(panel: Panel, floor: float | None) -> Panel:
    """Return ``panel`` with every value at or below ``floor`` censored there."""
    if floor is None:
        return panel
    low, limits = panel.values <= floor, np.nan if panel.limits is None else np.maximum(panel.limits, floor)
    return replace(panel, values=np.where(low, np.nan, panel.values), limits=np.where(low, floor, limits))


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
