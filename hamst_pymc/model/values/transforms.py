"""The transforms between a user's values and the scale on which the model is Gaussian.

Each is a power of the values. The power 0 stands for the log, and a negative one has its sign changed, so that every
transform increases.
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from hamst_pymc.data.panel import Panel
from hamst_pymc.runtime.types import Array

type Transform = str | float | None

LEARNED = "learned"
NAMED_POWERS = {"sqrt": 0.5, "log": 0.0}
NO_MEAN = {"finite_mean": "no"}  # an attribute of draws that must not be averaged
_CAP = 0.99
_POWERS = (0.01, 10.0)  # the sizes that leave enough digits, and do not overflow
_LEAST_POWER_WITH_MEAN = 1 / 3  # Student-t noise is sure to have three moments
_LOG_LARGEST = 69.0  # of the value that a negative power's infinity stands for


def normalised(transform: Any) -> Transform:
    """Return a user's ``transform`` in its one stored form, or raise if it is none."""
    if transform is None or (isinstance(transform, str) and transform in (*NAMED_POWERS, LEARNED)):
        return transform
    is_number = isinstance(transform, Real) and not isinstance(transform, bool)
    if not is_number or not (transform == 0 or _POWERS[0] <= abs(transform) <= _POWERS[1]):
        raise ValueError(
            f"transform={transform!r} is unknown. Choose 'sqrt', 'log', 'learned', or a power such as 0.25, whose size "
            f"is from {_POWERS[0]} to {_POWERS[1]:g}."
        )
    return next((name for name, power in NAMED_POWERS.items() if power == transform), float(transform))


def power_of(transform: str | float) -> float:
    """Return a transform's power."""
    return NAMED_POWERS[transform] if isinstance(transform, str) else transform


def forward(values: Array, transform: Transform) -> Array:
    """Apply the transform, with no check of the values."""
    if transform is None:
        return values
    power = power_of(transform)
    return np.sign(power) * values**power if power else np.log(values)


def transformed(panel: Panel, transform: Transform) -> Array:
    """Return the transformed values (time, site), or raise if one has none."""
    values = panel.values
    if transform is None:
        return values.copy()
    require_domain(panel, transform, allows_zero=power_of(transform) > 0)
    return forward(values, transform)


def require_domain(panel: Panel, transform: Transform, allows_zero: bool) -> None:
    """Raise if a value is negative, or if it is zero and that is not allowed."""
    values = panel.values
    outside = values < 0 if allows_zero else values <= 0
    if outside.any():
        row, column = np.argwhere(outside)[0]
        other = "transform='sqrt'" if np.nanmin(values) == 0 else "no transform"
        raise ValueError(
            f"transform={transform!r} cannot take the value {values[row, column]:g} of site {panel.sites[column]} "
            f"at {panel.times[row]} ({outside.sum()} such values). Use {other}, or correct the values."
        )


def restored(values: Array, transform: Transform) -> Array:
    """Undo the transform. Beyond a power's range lies zero, or for a negative power a huge value."""
    if transform is None:
        return values
    power = power_of(transform)
    if power < 0:
        return np.maximum(-values, np.exp(power * _LOG_LARGEST)) ** (1 / power)
    return np.maximum(values, 0.0) ** (1 / power) if power else np.exp(values)


def lacks_mean(transform: Transform) -> bool:
    """Say whether Student-t noise may leave the restored values without a mean."""
    return transform is not None and power_of(transform) < _LEAST_POWER_WITH_MEAN


def has_mean(attrs: Mapping[Any, Any]) -> bool:
    """Say whether draws with these attributes may be averaged."""
    return attrs.get("finite_mean") != NO_MEAN["finite_mean"]


def capped(draws: Array) -> Array:
    """Cap ``draws`` (draw, ...) at their 99% quantile, so that they have a mean.

    The exponential of a Student-t variable has none, and an average of its draws follows the largest.
    """
    return np.minimum(draws, np.quantile(draws, _CAP, axis=0))


def log_slopes(values: Array, transform: Transform) -> Array:
    """Return the log of the transform's slope at the user's ``values``, and 0 where they are NaN.

    A root has no slope at zero, so a zero takes the slope at a quarter of the least positive value.
    """
    if transform is None:
        return np.zeros_like(values)
    power = power_of(transform)
    logs = np.log(np.maximum(values, values[values > 0].min(initial=np.inf) / 4))
    return np.nan_to_num((power - 1) * logs + np.log(abs(power) or 1.0))


def unit_after(unit: str, transform: Transform) -> str:
    """Name a ``unit`` after the transform."""
    if transform is None:
        return unit
    if isinstance(transform, str):
        return f"{transform}({unit})"
    return f"{'-' if transform < 0 else ''}({unit})^{transform:g}"


def note_on(transform: Transform) -> str:
    """Say how an effect on the transformed values is to be read."""
    if transform is None:
        return ""
    if transform == "log":
        return "The mean's effects are on the log scale: an effect e multiplies the value by exp(e)."
    if transform == "sqrt":
        return "The mean's effects are on the scale of the square root: near a value v, an effect e adds about 2 e √v."
    power = power_of(transform)
    return (
        f"The mean's effects are on the scale of the power {power:g}: near a value v, an effect e adds about "
        f"{1 / abs(power):.3g} e v^{1 - power:.3g}."
    )
