"""The linear map of space that makes a field look the same in every direction."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hamst_pymc.model.process.equations import Values
from hamst_pymc.runtime.types import Array, ArrayModule, Tensor

DIRECTIONS = ["east", "northeast"]  # along which a positive entry of the anisotropy lengthens the range
_ISOTROPIC = np.zeros(2)


@dataclass(frozen=True)
class Stretch:
    """The map (axis, axis) of `Space.located` points, for parameters whose names start with ``prefix``.

    With ``anisotropy`` (a, b), the tangent plane is multiplied by exp(-[[a, b], [b, -a]] / 2), so the longest range
    is exp √(a² + b²) times the shortest. The vertical, along which a long band of sites curves away, follows the
    east. Any linear map keeps a correlation valid, on the whole sphere. Covariates are scaled by ``axis_weight``,
    and everything is divided by any ``range``.
    """

    prefix: str
    n_plain: int
    n_axes: int

    @cached_property
    def _patterns(self) -> Array:
        """The matrices (pattern, axis × axis) that the map is a combination of."""
        patterns = np.zeros((3 + self.n_axes - self.n_plain, self.n_axes, self.n_axes))
        space = np.arange(self.n_plain)
        patterns[0, space, space], patterns[1, space, space] = 1.0, np.where(space == 1, 1.0, -1.0)
        patterns[2, [0, 1], [1, 0]] = -1.0
        for pattern, axis in zip(patterns[3:], range(self.n_plain, self.n_axes), strict=True):
            pattern[axis, axis] = 1.0
        return patterns.reshape(len(patterns), -1)

    def matrix(self, p: Values, xp: ArrayModule = np) -> Tensor:
        """Return the linear map from plain positions to stretched ones."""
        halves = p.get(f"{self.prefix}anisotropy", _ISOTROPIC) / 2
        patterns = self._patterns
        size = xp.sqrt(halves[0] ** 2 + halves[1] ** 2 + 1e-12)
        flat = xp.cosh(size) * patterns[0] + xp.sinh(size) / size * xp.dot(halves, patterns[1:3])
        if len(patterns) > 3:
            flat = flat + xp.dot(p[f"{self.prefix}axis_weight"], patterns[3:])
        return (flat / p.get(f"{self.prefix}range", 1.0)).reshape((self.n_axes, self.n_axes))
