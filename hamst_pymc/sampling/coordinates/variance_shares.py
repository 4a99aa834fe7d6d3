"""Coordinates for the noise and its shares in which their posterior is nearly Gaussian.

The data fix sums of variances far better than their splits, and in logs a fixed sum is a curved ridge.
So each variance is weighted by what it adds to the one-step contrast between neighbouring sites, and
the coordinates are the log of the weighted total and the logits of a tree of splits. The nugget trades off
against the power along a line that is straight in their own scales, so their logits are warped back toward those. The
change only affects how fast a sampler mixes.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import expit

from hamst_pymc.numerics.autodiff.functions import log_sum_exp
from hamst_pymc.runtime.types import Array, Tensor

# A part's weight is a product of logistic functions of other parameters, to these powers.
_WEIGHTS = {
    "sigma2": {"eta": 1},
    "field_y": {"length_y": 1},
    "field_x": {"length_x": 1, "alpha": 2},
    "nugget_x": {"alpha": 2},
}
_ARGUMENTS = ("eta", "alpha", "length_y", "length_x")
_WARP_WIDTH, _MOST_WARP = 1.2, 0.8  # far from the mode, a warped logit's slope is one plus or minus the second


class Straightening:
    """Maps the ``size`` global entries of a position to PyMC's unconstrained values.

    ``slices`` locate the parameters that have priors, and ``spacing`` is the usual distance from a site
    to its nearest neighbour. Up to a common term, the log variances are a linear function of the position
    plus a combination of softplus functions of it.
    """

    def __init__(self, slices: Mapping[str, slice], size: int, parts: list[str], spacing: float) -> None:
        self.noise = slices["noise"].start
        self.shares = slices["shares"]
        self.identity = np.eye(size)
        pairs = [(y, x) for y, x in (("field_y", "field_x"), ("nugget_y", "nugget_x")) if y in parts and x in parts]
        self.first, self.second = ([parts.index(pair[side]) for pair in pairs] for side in (0, 1))
        self.levels = [i for i in range(len(parts)) if i not in self.second]
        self.anchor = self.first[0] if pairs else 0  # the level from which the others are measured
        self.free = [i for i in range(len(parts)) if i != self.anchor]
        logits = np.insert(self.identity[self.shares], self.anchor, 0.0, axis=0)
        self.level_logits = logits[self.levels]
        self.linear = logits.copy()
        self.linear[self.second] += logits[self.first]

        rows = [self.identity[slices[name].start] if name in slices else np.zeros(size) for name in _ARGUMENTS]
        self.arguments = np.vstack([np.array(rows) * [[-1], [-1], [1], [1]], logits[self.second]])
        self.offsets = np.array([0.0, 0.0, -np.log(spacing), -np.log(spacing), *np.zeros(len(pairs))])
        self.power = self.identity[slices["power"].start] if "power" in slices else np.zeros(size)
        self.lengths = np.isin(np.arange(len(self.offsets)), [2, 3])
        self.powers = np.array([[_WEIGHTS.get(part, {}).get(name, 0) for name in _ARGUMENTS] for part in parts])
        splits = np.eye(len(parts))[:, self.first] + np.eye(len(parts))[:, self.second]
        self.combination = np.hstack([self.powers, -splits])
        self.centring = (np.eye(len(parts)) - 1 / len(parts))[:-1]
        nugget = [self.shares.start + self.free.index(i) for i in self.free if parts[i] == "nugget_y"]
        self.warped = np.array(nugget + ([slices["power"].start] if "power" in slices else []), dtype=int)
        self.modes, self.warps = np.zeros((2, len(self.warped)))

    def _logits(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """Return the warped entries' logits, and their slopes."""
        offsets = vector[self.warped] - self.modes
        lengths = np.sqrt(offsets**2 + _WARP_WIDTH**2)
        return vector[self.warped] + self.warps * (lengths - _WARP_WIDTH), 1 + self.warps * offsets / lengths

    def retune(self, vector: Array) -> None:
        """Warp around ``vector``. A logit's long tail points away from zero, the more the farther out it lies."""
        self.modes = self._logits(vector)[0]
        self.warps = _MOST_WARP * np.tanh(self.modes / 2.5)

    def _arguments(self, vector: Tensor) -> Tensor:
        """Return the softplus functions' arguments. A contrast goes as a power of the spacing."""
        return np.where(self.lengths, 2 * expit(self.power @ vector), 1.0) * (self.arguments @ vector + self.offsets)

    def to_pymc(self, vector: Tensor) -> Tensor:
        """Turn ``vector`` (global,) into the unconstrained values in place, and return the varying log Jacobian."""
        vector[self.warped], slopes = self._logits(vector)
        logs = self.linear @ vector + self.combination @ np.logaddexp(0.0, self._arguments(vector))
        vector[self.noise] += log_sum_exp(logs) - log_sum_exp(self.level_logits @ vector)
        vector[self.shares] = self.centring @ logs
        return np.log(slopes).sum()

    def from_pymc(self, values: Array) -> Array:
        """Undo ``to_pymc``."""
        shares = np.exp(np.append(values[self.shares], -values[self.shares].sum()))
        arguments = self._arguments(values)[: len(_ARGUMENTS)]
        sizes = np.exp(values[self.noise] - self.powers @ np.logaddexp(0.0, arguments)) * shares / shares.sum()
        vector = values.copy()
        first = sizes[self.first]
        second = sizes[self.second]
        vector[self.noise] = np.log(sizes.sum())
        sizes[self.first] = first + second
        sizes[self.second] = second / first
        sizes[self.levels] /= sizes[self.anchor]
        vector[self.shares] = np.log(sizes[self.free])
        offsets = vector[self.warped] - self.modes + self.warps * _WARP_WIDTH
        flat = 1 - self.warps**2
        vector[self.warped] = self.modes + (offsets - self.warps * np.sqrt(offsets**2 + _WARP_WIDTH**2 * flat)) / flat
        return vector
