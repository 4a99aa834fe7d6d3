"""The parameters as one unconstrained vector, in which the posterior is close to Gaussian.

A field's modes are partly non-centred: measured from their approximate conditional mean, in
conditional sds, given the field's own sds. That avoids a funnel whether the data say little about
a mode or much.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hamst_pymc.model.design import Design
from hamst_pymc.model.equations import Values
from hamst_pymc.model.fields import Field
from hamst_pymc.numerics.compiled import Array
from hamst_pymc.numerics.dense import LOG_TWO_PI
from hamst_pymc.sampling.skew import Skew
from hamst_pymc.sampling.straightening import Straightening

_LEAST_SPACING = 0.01


class Tape(NamedTuple):
    """The derivatives met on the way from a vector to the global variables."""

    scores: Array  # of the priors, in the unconstrained values
    jacobians: dict[str, Any]  # of each variable in its unconstrained value
    change: Array  # of the unconstrained values in the vector
    change_score: Array  # of that matrix's log determinant
    spreads: list[tuple[Array, Array]]  # each field's conditional sds and prior variances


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
        self.size, self.straightening = int(ends[-1]), None
        self.skew: Skew | None = None
        if {"noise", "shares"} <= self.centres.keys():
            nearest = KDTree(design.points).query(design.points, [2])[0]
            spacing = max(float(np.median(nearest)), _LEAST_SPACING)
            self.straightening = Straightening(self.slices, self.n_global, unknowns.parts, spacing)
        # The likelihood of each mode is taken to be exp(shift × mode - precision × mode² / 2).
        guess = len(design.values) / 4
        self.precisions = {field.name: np.full(sizes[field.modes], guess) for field in unknowns.fields}
        self.shifts = {field.name: np.zeros(sizes[field.modes]) for field in unknowns.fields}

    def conditional_sds(self, field: Field, p: Values) -> Array:
        """Return the approximate sds (mode,) of a field's modes given everything else."""
        return (self.precisions[field.name] + 1 / field.variances(p)) ** -0.5

    def _conditional_sds_at(self, field: Field, unconstrained: Values) -> Array:
        priors = self.design.unknowns.priors
        sds = {name: priors[name].evaluate(np.float64(unconstrained[name]))[0] for name in field.sds if name in priors}
        return self.conditional_sds(field, self.design.constants | sds)

    def _to_pymc(self, vector: Array) -> tuple[dict[str, Any], Array, float, Array]:
        """Return the global variables' unconstrained values, their Jacobian, its log determinant and its gradient."""
        head = vector[: self.n_global].copy()
        head, jacobian, log_det, score = (
            self.skew.apply(head) if self.skew else (head, np.eye(len(head)), 0.0, 0 * head)
        )
        if self.straightening:
            head, outer = self.straightening.to_pymc(head)
            jacobian = outer @ jacobian
        named = {name: head[self.slices[name]].reshape(centre.shape) for name, centre in self.centres.items()}
        return named, jacobian, log_det, score

    def unpack(self, vector: Array) -> tuple[dict[str, Any], float, Tape]:
        """Return the variables, the log prior of ``vector``, and what ``pull`` needs."""
        unconstrained, change, total, change_score = self._to_pymc(vector)
        variables, jacobians, scores = {}, {}, np.zeros(self.n_global)
        for name, prior in self.design.unknowns.priors.items():
            variables[name], density, scores[self.slices[name]], jacobians[name] = prior.evaluate(
                unconstrained[name][()]
            )
            total += density
        p, spreads = {**self.design.constants, **variables}, []
        for field in self.design.unknowns.fields:
            variances = field.variances(p)
            sds = (self.precisions[field.name] + 1 / variances) ** -0.5
            spreads.append((sds, variances))
            variables[field.modes] = modes = sds * (sds * self.shifts[field.name] + vector[self.slices[field.modes]])
            total -= (modes * modes / variances + np.log(variances / sds**2) + LOG_TWO_PI).sum() / 2
        return variables, total, Tape(scores, jacobians, change, change_score, spreads)

    def pull(self, vector: Array, p: Values, d: dict[str, Any], tape: Tape) -> Array:
        """Turn ``d``, the likelihood's gradient in the variables, into the posterior's in ``vector``."""
        gradient = np.zeros(self.size)
        for field, (sds, variances) in zip(self.design.unknowns.fields, tape.spreads, strict=True):
            where, modes = self.slices[field.modes], p[field.modes]
            d_modes = d[field.modes] - modes / variances
            gradient[where] = d_modes * sds
            d_sds = d_modes * (2 * sds * self.shifts[field.name] + vector[where]) + 1 / sds
            d_variances = (modes * modes - variances + d_sds * sds**3) / (2 * variances**2)
            for name, slope in zip(field.sds, field.spectra @ d_variances, strict=True):
                d[name] += 2 * p[name] * slope
        for name, jacobian in tape.jacobians.items():
            gradient[self.slices[name]] = d[name] @ jacobian if np.ndim(jacobian) == 2 else d[name] * jacobian
        gradient[: self.n_global] = (gradient[: self.n_global] + tape.scores) @ tape.change + tape.change_score
        return gradient

    def pack(self, unconstrained: Values) -> Array:
        """Undo ``unpack``, from PyMC's unconstrained value of each variable."""
        vector = np.zeros(self.size)
        for name in self.centres:
            vector[self.slices[name]] = unconstrained[name]
        if self.straightening:
            vector[: self.n_global] = self.straightening.from_pymc(vector[: self.n_global])
        if self.skew:
            vector[: self.n_global] = self.skew.undo(vector[: self.n_global])
        for field in self.design.unknowns.fields:
            sds = self._conditional_sds_at(field, unconstrained)
            vector[self.slices[field.modes]] = unconstrained[field.modes] / sds - sds * self.shifts[field.name]
        return vector

    def unconstrained(self, vector: Array) -> dict[str, Array]:
        """Undo ``pack``."""
        named = self._to_pymc(vector)[0]
        for field in self.design.unknowns.fields:
            sds = self._conditional_sds_at(field, named)
            named[field.modes] = sds * (sds * self.shifts[field.name] + vector[self.slices[field.modes]])
        return named
