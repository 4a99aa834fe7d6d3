"""All the priors as one function of one vector. Most are normal on that scale, and are evaluated together."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hamst_pymc.model.priors.families import Normal, Prior, linked
from hamst_pymc.model.process.equations import Slopes
from hamst_pymc.numerics.kernels.compiled import Array
from hamst_pymc.numerics.kernels.dense import LOG_TWO_PI


class Evaluated(NamedTuple):
    """The priors at one vector."""

    variables: dict[str, Any]
    log_density: float
    scores: Array  # (entry,), its gradient
    slopes: Array  # (entry,), of each value in its own entry
    jacobians: dict[str, Array]  # of the variables whose values depend on several entries


class PriorTable:
    """Lays out the unconstrained values of some ``priors``, whose typical values are ``centres``."""

    def __init__(self, priors: Mapping[str, Prior], centres: Mapping[str, Array]) -> None:
        ends = np.cumsum([0, *(centre.size for centre in centres.values())]).tolist()
        self.size, self.slices = ends[-1], {name: slice(ends[i], ends[i + 1]) for i, name in enumerate(centres)}
        self.where: dict[str, Any] = {}  # indexing by one of these gives a variable its own shape
        for name, own in self.slices.items():
            entries = np.arange(self.size)[own].reshape(centres[name].shape)
            self.where[name] = {0: own.start, 1: own}.get(entries.ndim, entries)
        self.others = {name: prior for name, prior in priors.items() if not isinstance(prior, Normal)}
        self.means, self.precisions, *self.form = table = np.zeros((6, self.size))
        for name, prior in priors.items():
            if isinstance(prior, Normal):
                table.T[self.slices[name]] = prior.mu, prior.sigma**-2, *prior.form
        self.constant = (np.log(self.precisions[self.precisions > 0]) - LOG_TWO_PI).sum() / 2

    def named(self, vector: Array) -> dict[str, Any]:
        """Split a ``vector`` (entry,) by variable."""
        return {name: vector[where] for name, where in self.where.items()}

    def evaluate(self, vector: Array) -> Evaluated:
        """Evaluate every prior at its entries of ``vector`` (entry,)."""
        (values, slopes), offsets = linked(vector, *self.form), self.means - vector
        variables, scores, jacobians = self.named(values), offsets * self.precisions, {}
        total = self.constant - scores @ offsets / 2
        for name, prior in self.others.items():
            variables[name], density, scores[self.slices[name]], jacobian = prior.evaluate(vector[self.where[name]])
            total += density
            if np.ndim(jacobian) == 2:
                jacobians[name], jacobian = jacobian, 1.0
            slopes[self.slices[name]] = jacobian
        return Evaluated(variables, total, scores, slopes, jacobians)

    def pull(self, found: Evaluated, d: Slopes) -> Array:
        """Return the posterior's gradient in the vector, given the likelihood's ``d`` in the variables."""
        gradient = np.empty(self.size)
        for name, where in self.slices.items():
            gradient[where] = d[name] @ found.jacobians[name] if name in found.jacobians else d[name]
        return gradient * found.slopes + found.scores
