"""Coordinates for the noise and its shares in which their posterior is nearly Gaussian.

The data fix sums of variances far better than their splits, and in logs a fixed sum is a bent ridge.
So each variance is weighted by what it adds to the one-step contrast between neighbouring sites, and
the coordinates are the log of the weighted total and the logits of a tree of splits. The change has a
constant Jacobian, and only affects how fast a sampler mixes.
"""

from collections.abc import Mapping

import numpy as np

from hamst_pymc.numerics.compiled import Array

_IMAGINARY_STEP = 1e-30j  # a complex step differentiates to rounding error


class Straightening:
    """Maps the global part of a position to PyMC's unconstrained values.

    ``slices`` locate the parameters that have priors, and ``spacing`` is the usual distance from a site
    to its nearest neighbour.
    """

    def __init__(self, slices: Mapping[str, slice], parts: list[str], spacing: float) -> None:
        self.parts, self.spacing = parts, spacing
        self.index = {name: where.start for name, where in slices.items()}
        self.noise, self.shares = self.index["noise"], slices["shares"]
        pairs = [(y, x) for y, x in (("field_y", "field_x"), ("nugget_y", "nugget_x")) if y in parts and x in parts]
        self.first, self.second = ([parts.index(pair[side]) for pair in pairs] for side in (0, 1))
        self.levels = [i for i in range(len(parts)) if i not in self.second]
        self.anchor = self.first[0] if pairs else 0  # the level from which the others are measured
        self.free = [i for i in range(len(parts)) if i != self.anchor]

    def _weights(self, vector: Array) -> Array:
        """Return the weights (part, ...), from parameters that the map leaves as they are."""

        def unconstrained(name: str) -> Array:
            return vector[self.index[name]] if name in self.index else 0 * vector[0]

        load = (1 + np.exp(-unconstrained("alpha"))) ** -2
        weights = {
            "sigma2": 1 / (1 + np.exp(-unconstrained("eta"))),
            "field_y": 1 / (1 + np.exp(unconstrained("length_y")) / self.spacing),
            "field_x": load / (1 + np.exp(unconstrained("length_x")) / self.spacing),
            "nugget_y": np.ones_like(load),
            "nugget_x": load,
        }
        return np.array([weights[name] for name in self.parts])

    def to_pymc(self, vector: Array) -> tuple[Array, Array]:
        """Return the unconstrained values (global,), and their Jacobian (global, global) in ``vector``."""
        columns = vector[:, None] + _IMAGINARY_STEP * np.eye(len(vector))
        sizes = np.ones((len(self.parts), len(vector)), dtype=complex)
        sizes[self.free] = np.exp(columns[self.shares])
        sizes[self.levels] *= np.exp(columns[self.noise]) / sizes[self.levels].sum(axis=0)
        sizes[self.first] /= 1 + sizes[self.second]
        sizes[self.second] *= sizes[self.first]
        variances = sizes / self._weights(columns)
        logs = np.log(variances)
        columns[self.noise], columns[self.shares] = (np.log(variances.sum(axis=0)), (logs - logs.mean(axis=0))[:-1])
        return columns[:, 0].real, columns.imag / _IMAGINARY_STEP.imag

    def from_pymc(self, values: Array) -> Array:
        """Undo ``to_pymc``."""
        shares = np.exp(np.append(values[self.shares], -values[self.shares].sum()))
        sizes = np.exp(values[self.noise]) * shares / shares.sum() * self._weights(values)
        vector, first, second = values.copy(), sizes[self.first], sizes[self.second]
        vector[self.noise] = np.log(sizes.sum())
        sizes[self.first], sizes[self.second] = first + second, second / first
        sizes[self.levels] /= sizes[self.anchor]
        vector[self.shares] = np.log(sizes[self.free])
        return vector
