"""Spatial random effects that are correlated between variables.

A site's level in one variable then tells of its level in another, and so does its season. The smooth part follows a
linear model of coregionalisation, as the noises do, and the rough part is correlated within a site.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg

from hamst_pymc.model.parts.links import SITE_LINK, mixing_of
from hamst_pymc.model.priors.fields import Field
from hamst_pymc.model.process.equations import Values
from hamst_pymc.model.space.site_space import site_correlation, site_stretch
from hamst_pymc.numerics.autodiff.functions import congruent, normal_log_density
from hamst_pymc.runtime.types import Array, ArrayModule, Tensor, Tensors

if TYPE_CHECKING:
    from hamst_pymc.model.base_design import BaseDesign, Member

type Effects = dict[str, dict[int, Field]]  # by their name, and then by the number of their variable


def shared_effects(members: Sequence["Member"]) -> Effects:
    """Return the levels, harmonics and trends that two or more variables have at each site."""
    effects: Effects = {}
    for number, member in enumerate(members):
        for field in member.design.unknowns.site_fields:
            if field.name in member.design.mean.fitted.loadings:
                effects.setdefault(field.name, {})[number] = field
    return {name: fields for name, fields in effects.items() if len(fields) > 1}


def source_correlations(design: "BaseDesign", p: Values, points: Array, xp: ArrayModule = np) -> list[Tensor]:
    """Return the correlation (site, site) of each variable's own smooth surface, between some ``points``."""
    stretch = site_stretch(design)
    plain = {"site_axis_weight": np.zeros(len(design.options.axes))}
    return [site_correlation(points, stretch, plain | member.own(p), xp) for member in design.members]


class LinkedEffects:
    """The joint prior of some ``effects``' modes, which replaces each variable's own."""

    def __init__(self, design: "BaseDesign", effects: Effects) -> None:
        self.design = design
        self.effects = effects
        spaces = [member.design.unknowns.space for member in design.members]
        if any(space and not isinstance(space.basis, np.ndarray) for space in spaces):
            raise ValueError("linked_effects=True needs exact eigenvectors. Pass nested_basis=False too.")
        bases = [
            space.basis if space else np.zeros((len(member.design.fitted), 0))
            for space, member in zip(spaces, design.members, strict=True)
        ]
        self._basis = linalg.block_diag(*bases)
        self._of_mode = np.repeat(np.arange(len(bases)), [basis.shape[1] for basis in bases])
        _, first, self._site = np.unique(design.series.places, return_index=True, return_inverse=True)
        self._points = design.site_points[first]
        self._within_sites = self._basis.T @ (self._site[:, None] == self._site) @ self._basis
        self._of_shapes = linalg.block_diag(*(space.shapes.T @ space.shapes for space in spaces if space))

    def modes(self, name: str) -> list[str]:
        """Name the variables that hold one effect's modes."""
        return [self.design.members[number].names.full(field.modes) for number, field in self.effects[name].items()]

    def covariances(self, p: Values, xp: ArrayModule = np) -> Tensors:
        """Return each effect's prior covariance (mode, mode), over the variables that have it."""
        members = self.design.members
        count = len(members)
        mixing = mixing_of(SITE_LINK, p, count, xp)
        sources = xp.stack(source_correlations(self.design, p, self._points, xp)).reshape((count, -1))
        by_pair = xp.dot((mixing[:, None] * mixing).reshape((count**2, count)), sources)
        variables = self.design.series.variables
        cells = by_pair[count * variables[:, None] + variables, len(self._points) * self._site[:, None] + self._site]
        smooth = congruent(self._basis, cells, xp) + self._of_shapes
        correlation = xp.dot(mixing, mixing.T)

        covariances = {}
        for name, fields in self.effects.items():
            modes = np.flatnonzero(np.isin(self._of_mode, list(fields)))
            numbers = np.array(list(fields))
            among = np.searchsorted(numbers, self._of_mode[modes])
            smooth_sds, rough_sds = (
                xp.stack([p[members[number].names.full(field.sds[part])] for number, field in fields.items()])
                for part in (0, 1)
            )
            of_smooth = smooth_sds[:, None] * smooth_sds
            of_rough = rough_sds[:, None] * rough_sds * correlation[numbers[:, None], numbers]
            covariances[name] = (
                of_smooth[among[:, None], among] * smooth[modes[:, None], modes]
                + of_rough[among[:, None], among] * self._within_sites[modes[:, None], modes]
            )
        return covariances

    def register(self, p: Values, dims: Mapping[str, tuple[str, ...]]) -> Tensors:
        """Add the modes to the current model, each variable's given those before it, and return them."""
        variables = {}
        for name, covariance in self.covariances(p, pt).items():
            factor = pt.linalg.cholesky(covariance)
            white = pt.zeros(0)
            first = 0
            for modes, field in zip(self.modes(name), self.effects[name].values(), strict=True):
                own = slice(first, first + field.shape[0])
                mean = pt.dot(factor[own, :first], white) if first else np.zeros(field.shape)
                variables[modes] = pm.MvNormal(modes, mean, chol=factor[own, own], dims=dims[modes])
                white = pt.concatenate(
                    [white, pt.linalg.solve_triangular(factor[own, own], variables[modes] - mean, lower=True)]
                )
                first = own.stop
        return variables

    def log_ratio(self, p: Values, smooth: Sequence[Tensor]) -> Tensor:
        """Return the log of the joint prior over the product of the variables' own.

        ``smooth`` holds the covariance of each variable's smooth modes, if its geometry is learned.
        """
        each = [member.own(p) for member in self.design.members]
        total = 0.0
        for name, covariance in self.covariances(p).items():
            total = total + normal_log_density(np.concatenate([p[modes] for modes in self.modes(name)]), covariance)
            for number, field in self.effects[name].items():
                total = total - field.log_density(each[number], smooth[number])
        return total
