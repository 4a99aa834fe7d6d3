"""Measurements of the field itself, after a transform. Some may be censored: known only to lie beyond a limit."""

from dataclasses import replace
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from hamst_pymc.data.panel import Panel, sides
from hamst_pymc.model.families.base import Family
from hamst_pymc.model.process.equations import Values
from hamst_pymc.model.values import transforms
from hamst_pymc.model.values.censoring import transformed_limits
from hamst_pymc.model.values.transforms import NO_MEAN, Transform, forward, restored
from hamst_pymc.runtime.types import Array, Keywords

if TYPE_CHECKING:
    from hamst_pymc.model.options import Options


class Gaussian(Family):
    """Each value is exact, or its z is truncated at its limit."""

    size_option = "error"

    @classmethod
    def of(cls, panel: Panel, sizes: Array | None, transform: Transform) -> "Gaussian":
        """Transform the values and the limits."""
        limits = transformed_limits(panel, transform)
        readings = np.where(panel.censored, limits, transforms.transformed(panel, transform))
        return cls(readings, limits, sides(panel), np.zeros(limits.shape), transform)

    @property
    def measured(self) -> Array:
        """The readings that are not censored."""
        return np.where(self.truncated, np.nan, self.readings)

    @property
    def truncation(self) -> Array:
        """The sides of all the censored cells."""
        return self.sides

    @property
    def indirect(self) -> Array:
        """No cell."""
        return np.zeros(self.sides.shape, dtype=bool)

    @property
    def anchors(self) -> Array:
        """The partial cells' own readings."""
        return np.where(self.partial, self.readings, np.nan)

    def _evidence(self, p: Values) -> tuple[Array | float, ...]:
        return self.sides, 0.0, 0.0, 0.0

    def stand_ins(self) -> Array:
        """Put each censored value a little beyond its limit, and the farther the more values are censored."""
        depth = np.nanstd(self.readings) * (0.25 + self.truncated.mean())
        return self.readings - self.sides * depth

    def _read(self, z: Array, rng: np.random.Generator) -> Array:
        """Return what an instrument reads, on the scale of ``z``."""
        return z

    def draw(self, z: Array, p: Values, rng: np.random.Generator) -> Array:
        """Undo the transform."""
        return restored(z, self.transform)

    def predict(self, z: Array, p: Values, rng: np.random.Generator, as_reported: bool) -> dict[str, Array]:
        """Return the values ``y``."""
        return {"y": self.draw(z, p, rng) if as_reported else restored(z, self.transform)}

    def field_of(self, predicted: Values) -> Array:
        """Transform the values."""
        return forward(predicted["y"], self.transform)

    def replicated(self, z: Array, p: Values, limits: Array, rng: np.random.Generator) -> Self:
        """Return new readings."""
        limits = limits.copy()
        limits[np.isfinite(limits)] = forward(limits[np.isfinite(limits)], self.transform)
        drawn = np.where(np.isnan(self.readings), np.nan, self._read(z, rng))
        readings = drawn.clip(*limits)
        beyond = np.sign(np.nan_to_num(readings - drawn))
        return replace(self, readings=readings, limits=np.where(beyond, readings, np.nan), sides=beyond)

    def residuals(self, means: Array, sds: Array, p: Values, rng: np.random.Generator) -> Array:
        """Standardise the readings. A censored one gets a normal beyond its limit's (Dunn and Smyth, 1996)."""
        errors = (self.readings - means) / np.hypot(sds, self.error_sds)
        censored = self.truncated
        log_chance = log_ndtr((self.sides * errors)[censored])
        errors[censored] = self.sides[censored] * ndtri_exp(log_chance - rng.exponential(size=censored.sum()))
        return errors

    def title(self) -> str:
        """Add nothing to the model's name."""
        return ""

    def unit(self, values_unit: str) -> str:
        """Name the transformed unit."""
        return transforms.unit_after(values_unit, self.transform)

    def note(self) -> str:
        """Explain the transform's scale."""
        return transforms.note_on(self.transform)

    def remedy(self, options: "Options") -> str:
        """Point to the transform and the tails, which set the extremes."""
        other = "transform='learned'" if "transform" not in options.reasons else "another transform"
        return f"Try {other} if the values are never negative, or tails={not options.tails}"

    def attributes(self, cells: Panel, options: "Options") -> dict[str, Keywords]:
        """Name the values, and say if their draws have no mean."""
        about = {"long_name": cells.name, "units": cells.units}
        return {"y": about | NO_MEAN if transforms.lacks_mean(self.transform) else about}
