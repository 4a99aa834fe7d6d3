"""The linear map of space that makes a field look the same in every direction."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hamst_pymc.model.equations import Slopes, Values
from hamst_pymc.numerics.compiled import Array

DIRECTIONS = ["east", "northeast"]  # along which a positive entry of the anisotropy lengthens the range
_TURNS = np.array([[[1.0, 0.0], [0.0, -1.0]], [[0.0, 1.0], [1.0, 0.0]]])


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

    def _plane(self, p: Values, xp: Any) -> tuple[Any, Any, Any]:
        """Return the plane's generator (2, 2), its eigenvalue, and its exponential."""
        a = p.get(f"{self.prefix}anisotropy", np.zeros(2))
        generator, size = -(a[0] * _TURNS[0] + a[1] * _TURNS[1]) / 2, xp.sqrt((a**2).sum() / 4 + 1e-12)
        return generator, size, xp.cosh(size) * np.eye(2) + xp.sinh(size) / size * generator

    def matrix(self, p: Values, xp: Any = np) -> Any:
        """Return the map."""
        plane, units = self._plane(p, xp)[2], np.eye(self.n_axes)
        matrix = xp.dot(xp.dot(units[:, :2], plane), units[:2])
        matrix = matrix + plane[0, 0] * np.diag(units[2 : self.n_plain].sum(axis=0))
        if self.n_axes > self.n_plain:
            matrix = matrix + units * xp.dot(p[f"{self.prefix}axis_weight"], units[self.n_plain :])
        return matrix / p.get(f"{self.prefix}range", 1.0)

    def pull(self, p: Values, d_matrix: Array, d: Slopes) -> None:
        """Add to ``d`` the gradient in the parameters."""
        length, (generator, size, _) = p.get(f"{self.prefix}range", 1.0), self._plane(p, np)
        if f"{self.prefix}range" in p:
            d[f"{self.prefix}range"] -= np.vdot(d_matrix, self.matrix(p)) / length
        diagonal, d_plane = np.diag(d_matrix) / length, d_matrix[:2, :2] / length
        d[f"{self.prefix}axis_weight"] += diagonal[self.n_plain :]
        d_plane[0, 0] += diagonal[2 : self.n_plain].sum()
        ratio = np.sinh(size) / size
        d_size = np.sinh(size) * np.trace(d_plane) + (np.cosh(size) - ratio) / size * np.vdot(d_plane, generator)
        turned = -ratio * (_TURNS * d_plane).sum(axis=(1, 2)) / 2
        d[f"{self.prefix}anisotropy"] += turned + d_size * p.get(f"{self.prefix}anisotropy", 0.0) / (4 * size)
