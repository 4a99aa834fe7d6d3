"""Measurements whose errors are normal with a known sd, as those of cheap sensors are."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hamst_pymc.data.panel import Panel
from hamst_pymc.model.families.base import refuse_cells
from hamst_pymc.model.families.gaussian import Gaussian
from hamst_pymc.model.process.equations import Values
from hamst_pymc.model.values.transforms import Transform, forward, restored
from hamst_pymc.numerics.kernels.dense import LOG_TWO_PI
from hamst_pymc.numerics.kernels.evidence import READING
from hamst_pymc.runtime.types import Array, Tensor

_SWEEPS = 4
_LEAST_SHARE = 0.02  # of the readings' variance about their rough mean that is taken to be the field's


class KnownErrors(Gaussian):
    """The ``sizes`` are the errors' sds on the scale of z. A value with an sd of zero is exact.

    A transform is linearised at each value, over one sd. A censored value's limit bounds z itself.
    """

    @classmethod
    def of(cls, panel: Panel, sizes: Array | None, transform: Transform) -> Gaussian:
        """Put the sds, which are in the values' unit, on the scale of z."""
        plain = super().of(panel, None, transform)
        if sizes is None:
            return plain
        values = panel.values
        seen = ~np.isnan(values)
        remedy = "Give each value its sd, and 0 for one that has no error."
        refuse_cells(panel, seen & np.isnan(sizes), "the value {:g}, but no error", remedy, values)
        refuse_cells(panel, seen & ((sizes < 0) | np.isinf(sizes)), "the error {:g}, which is no sd", remedy, sizes)
        sds = forward(values + np.where(seen, sizes, 0.0), transform) - plain.readings
        return replace(plain, sizes=np.where(seen & (sizes > 0), sds, 0.0))

    @property
    def indirect(self) -> Array:
        """The values that have an error."""
        return (self.sizes > 0) & np.isfinite(self.measured)

    @property
    def error_sds(self) -> Array:
        """The sds of the values that have an error, and 0 elsewhere."""
        return self.sizes * self.indirect

    def log_kernel(self, z: Tensor, p: Values) -> Tensor:
        """Return the normal density's exponent."""
        return -(((self.readings - z) / self.sizes) ** 2) / 2

    def log_constant(self) -> Array:
        """Return the normal density's constant."""
        return -np.log(self.sizes) - LOG_TWO_PI / 2

    def slope_and_weight(self, z: Array, p: Values) -> tuple[Array, Array]:
        """Return the exact Gaussian pseudo-observation."""
        weights = np.where(self.indirect, self.sizes, np.inf) ** -2.0
        return weights * np.nan_to_num(self.readings - z), weights

    def register(self, name: str, z: pt.TensorVariable, p: Values) -> None:
        """Add the transformed readings."""
        pm.Normal(name, z, self.sizes, observed=self.readings)

    def _evidence(self, p: Values) -> tuple[Array | float, ...]:
        return np.where(self.indirect, READING, self.sides), 0.0, self.sizes, 0.0

    def stand_ins(self) -> Array:
        """Shrink each reading toward its site's level plus its time's effect, by as much as its error calls for."""
        rough = super().stand_ins()
        seen = np.isfinite(rough)
        values = np.nan_to_num(rough)
        noise = self.error_sds**2
        variance = float(np.nanvar(rough))
        effects = np.zeros((len(values), 1))
        for _ in range(_SWEEPS):
            weights = seen / (variance + noise)
            levels = _average(values - effects, weights, 0)
            effects = _average(values - levels, weights, 1)
            squares = (values - levels - effects) ** 2
            whole = np.average(squares, weights=weights**2)
            variance = max(whole - np.average(noise, weights=weights**2), _LEAST_SHARE * whole, 1e-100)
        return rough + (levels + effects - rough) * noise / (variance + noise)

    def _read(self, z: Array, rng: np.random.Generator) -> Array:
        return z + self.sizes * rng.standard_normal(z.shape)

    def draw(self, z: Array, p: Values, rng: np.random.Generator) -> Array:
        """Add the errors in the values' own unit. Under a transform, a reading is never negative."""
        sds = restored(self.readings + self.sizes, self.transform) - restored(self.readings, self.transform)
        values = restored(z, self.transform) + np.nan_to_num(sds) * rng.standard_normal(z.shape)
        return values if self.transform is None else np.abs(values)

    def title(self) -> str:
        """Mention the errors."""
        return " with known errors"


def _average(values: Array, weights: Array, axis: int) -> Array:
    return (weights * values).sum(axis, keepdims=True) / np.maximum(weights.sum(axis, keepdims=True), 1e-300)
