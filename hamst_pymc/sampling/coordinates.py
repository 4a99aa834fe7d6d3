"""The parameters as one unconstrained vector, in which the posterior is close to Gaussian.

A field's modes are partly non-centred: measured from their approximate conditional mean, in
conditional sds, given the field's own sds. That avoids a funnel whether the data say little about
a mode or much.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hamst_pymc.model.design import Design
from hamst_pymc.model.equations import Values
from hamst_pymc.model.fields import Field
from hamst_pymc.numerics.compiled import Array
from hamst_pymc.numerics.dense import LOG_TWO_PI


class Coordinates:
    """Lays out the parameters that have priors, then each field's modes."""

    def __init__(self, design: Design) -> None:
        self.design, unknowns = design, design.unknowns
        self.centres = {name: prior.centre(unknowns.shape(name)) for name, prior in unknowns.priors.items()}
        sizes = {name: centre.size for name, centre in self.centres.items()}
        self.n_global = sum(sizes.values())
        sizes |= {field.modes: field.basis.shape[1] for field in unknowns.fields}
        ends = np.cumsum([0, *sizes.values()])
        self.slices = {name: slice(ends[i], ends[i + 1]) for i, name in enumerate(sizes)}
        self.size = int(ends[-1])
        # The likelihood of each mode is taken to be exp(shift × mode - precision × mode² / 2).
        guess = len(design.values) / 4
        self.precisions = {field.name: np.full(sizes[field.modes], guess) for field in unknowns.fields}
        self.shifts = {field.name: np.zeros(sizes[field.modes]) for field in unknowns.fields}

    def conditional_sds(self, field: Field, p: Values) -> Array:
        """Return the approximate sds (mode,) of a field's modes given everything else."""
        return (self.precisions[field.name] + 1 / field.variances(p)) ** -0.5

    def unpack(self, vector: Array) -> tuple[dict[str, Any], float, Array, dict[str, Any]]:
        """Return the variables, the log prior of ``vector``, its gradient in the priors alone, and Jacobians."""
        variables, jacobians, total, gradient = {}, {}, 0.0, np.zeros(self.size)
        for name, prior in self.design.unknowns.priors.items():
            where = self.slices[name]
            z = vector[where] if self.centres[name].ndim else vector[where.start]
            variables[name], density, gradient[where], jacobians[name] = prior.evaluate(z)
            total += density
        p = {**self.design.constants, **variables}
        for field in self.design.unknowns.fields:
            sds, variances = self.conditional_sds(field, p), field.variances(p)
            variables[field.modes] = modes = sds * (sds * self.shifts[field.name] + vector[self.slices[field.modes]])
            total -= (modes * modes / variances + np.log(variances / sds**2) + LOG_TWO_PI).sum() / 2
        return variables, total, gradient, jacobians

    def pull(self, vector: Array, p: Values, d: dict[str, Any], jacobians: Mapping[str, Any]) -> Array:
        """Turn ``d``, the likelihood's gradient in the variables, into one in ``vector``, with the fields' priors."""
        gradient = np.zeros(self.size)
        for field in self.design.unknowns.fields:
            where, modes = self.slices[field.modes], p[field.modes]
            sds, variances = self.conditional_sds(field, p), field.variances(p)
            d_modes = d[field.modes] - modes / variances
            gradient[where] = d_modes * sds
            d_sds = d_modes * (2 * sds * self.shifts[field.name] + vector[where]) + 1 / sds
            d_variances = (modes * modes - variances + d_sds * sds**3) / (2 * variances**2)
            for name, slope in zip(field.sds, field.spectra @ d_variances, strict=True):
                d[name] += 2 * p[name] * slope
        for name, jacobian in jacobians.items():
            gradient[self.slices[name]] = d[name] @ jacobian if np.ndim(jacobian) == 2 else d[name] * jacobian
        return gradient

    def pack(self, unconstrained: Values) -> Array:
        """Undo ``unpack``, from PyMC's unconstrained value of each variable."""
        vector = np.zeros(self.size)
        for name in self.centres:
            vector[self.slices[name]] = unconstrained[name]
        p = {**self.design.constants, **self.unpack(vector)[0]}
        for field in self.design.unknowns.fields:
            sds = self.conditional_sds(field, p)
            vector[self.slices[field.modes]] = unconstrained[field.modes] / sds - sds * self.shifts[field.name]
        return vector

    def unconstrained(self, vector: Array) -> dict[str, Array]:
        """Undo ``pack``."""
        variables = self.unpack(vector)[0]
        named = {name: vector[self.slices[name]].reshape(centre.shape).copy() for name, centre in self.centres.items()}
        return named | {field.modes: variables[field.modes] for field in self.design.unknowns.fields}
