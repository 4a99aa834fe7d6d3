"""The transforms between a user's values and the scale on which the model is Gaussian."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hamst_pymc.data.panel import Panel
from hamst_pymc.runtime.types import Array

NO_MEAN = {"finite_mean": "no"}  # an attribute of draws under the log transform
_CAP = 0.99


def forward(values: Array, transform: str | None) -> Array:
    """Apply the transform, with no check of the values."""
    if transform is None:
        return values
    return np.sqrt(values) if transform == "sqrt" else np.log(values)


def transformed(panel: Panel, transform: str | None) -> Array:
    """Return the transformed values (time, site), or raise if one has none."""
    values = panel.values
    if transform is None:
        return values.copy()
    outside = values < 0 if transform == "sqrt" else values <= 0
    if outside.any():
        row, column = np.argwhere(outside)[0]
        other = "transform='sqrt'" if np.nanmin(values) == 0 else "no transform"
        raise ValueError(
            f"transform={transform!r} cannot take the value {values[row, column]:g} of site {panel.sites[column]} "
            f"at {panel.times[row]} ({outside.sum()} such values). Use {other}, or correct the values."
        )
    return forward(values, transform)


def restored(values: Array, transform: str | None) -> Array:
    """Undo the transform. A negative root stands for zero."""
    if transform is None:
        return values
    return np.maximum(values, 0.0) ** 2 if transform == "sqrt" else np.exp(values)


def has_mean(attrs: Mapping[Any, Any]) -> bool:
    """Say whether draws with these attributes may be averaged."""
    return attrs.get("finite_mean") != NO_MEAN["finite_mean"]


def capped(draws: Array) -> Array:
    """Cap ``draws`` (draw, ...) at their 99% quantile, so that they have a mean.

    The exponential of a Student-t variable has none, and an average of its draws follows the largest.
    """
    return np.minimum(draws, np.quantile(draws, _CAP, axis=0))


def log_slopes(values: Array, transform: str | None) -> Array:
    """Return the log of the transform's slope at the user's ``values``, and 0 where they are NaN.

    The root has no slope at zero, so a zero takes the slope at a quarter of the least positive value.
    """
    if transform is None:
        return np.zeros_like(values)
    logs = np.log(np.maximum(values, values[values > 0].min(initial=np.inf) / 4))
    return np.nan_to_num(-logs / 2 - np.log(2) if transform == "sqrt" else -logs)
