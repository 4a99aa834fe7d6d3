"""The predictive distribution of each row given earlier ones, for each draw of a posterior."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import xarray as xr

from hamst_pymc.data.panel import Panel
from hamst_pymc.data.variables import Data, panel_of
from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import as_points, stacked
from hamst_pymc.model.frame import Frame
from hamst_pymc.model.pointwise import foreseen, log_jacobians
from hamst_pymc.model.process.process import require_finite
from hamst_pymc.model.values.transforms import Transform
from hamst_pymc.runtime.memory import require_memory
from hamst_pymc.runtime.threads import in_threads
from hamst_pymc.runtime.types import Array


class Laws(NamedTuple):
    """Predictions of some rows, on the field's scale: a Gaussian for each draw, perhaps with a Student-t scale."""

    log_density: Array  # (draw, horizon, time), joint over the observed cells, in the user's units
    mean: Array  # (draw, horizon, time, site)
    variance: Array  # (draw, horizon, time, site)
    transform: Transform
    scaled_part: Array | None = None  # like the variance: its part that a Student-t scale multiplies
    dof: Array | None = None  # (draw,), of that Student-t scale
    family_parameters: Mapping[str, Array] = MappingProxyType({})  # each (draw,)
    by_variable: Array | None = None  # (draw, horizon, time, variable), the log density of each of several by itself

    def of_variable(self, design: BaseDesign, number: int) -> "Laws":
        """Keep the sites of one of a ``design``'s variables, and its own log density if that was asked for."""
        member = design.members[number]
        return Laws(
            self.log_density if self.by_variable is None else self.by_variable[..., number],
            self.mean[..., member.columns],
            self.variance[..., member.columns],
            member.design.options.transform,
            None if self.scaled_part is None else self.scaled_part[..., member.columns],
            self.dof,
            member.own(self.family_parameters),
        )

    @property
    def usual_parameters(self) -> dict[str, Array]:
        """The median of each of the family's parameters."""
        return {name: np.median(draws) for name, draws in self.family_parameters.items()}

    def one_step_moments(self) -> tuple[Array, Array]:
        """Return the means and sds (time, site) one step ahead, pooled over the draws."""
        means = self.mean[:, 0]
        return means.mean(axis=0), np.sqrt(self.variance[:, 0].mean(axis=0) + means.var(axis=0))


def _longer_frame(design: Design, panel: Panel, first: int) -> Frame:
    """Return one variable's frame of a longer ``panel``. Only readings before any row that is scored are set aside."""
    if panel is design.panel and first == 0:
        return design
    set_aside = np.zeros((len(panel.times), len(design.fitted)), dtype=bool)
    known = min(len(set_aside) if first == 0 else first, len(design.set_aside))
    set_aside[:known] = design.set_aside[:known]
    return Frame(panel, design.options, set_aside, design.base or design)


def rolling_laws(
    design: BaseDesign, posterior: xr.Dataset, data: Data, first: int, horizon: int, by_variable: bool = False
) -> Laws:
    """Predict the rows of some ``data`` from ``first`` on, each from the rows 1 to ``horizon`` before it.

    The ``data`` extend the fitted ones in time; their sites without training data are left out. No
    forecast starts before row ``first``, so the earliest entries at longer horizons are NaN.
    """
    members = design.members
    frames = [_longer_frame(own.design, panel_of(data, own.variable), first) for own in members]
    family = design.family_of([frame.family for frame in frames])
    guessed = np.hstack([frame.guess_variances[first:] for frame in frames])
    standardised = (np.hstack([frame.values for frame in frames]) - design.centre) / design.scale
    limits = (family.anchors - design.centre) / design.scale
    jacobians = np.column_stack([(log_jacobians(frame) * ~frame.set_aside).sum(axis=1) for frame in frames])[first:]
    process = design.process.at(frames[0].positions)
    by_variable = by_variable and len(members) > 1

    def predict(variables: dict[str, Array]) -> tuple[Array, ...]:
        p, added = foreseen(design, design.parameters(variables), frames, first, horizon)
        mean = added.next_step.copy()
        new_levels = np.zeros(mean.shape)
        for member, frame in zip(members, frames, strict=True):
            mean[:, member.columns] += frame.mean.fitted.evaluate(member.own(p))
            new_levels[:, member.columns] = frame.mean.new_level_variances(member.own(p))
        shifts = added.next_step[first:] - added.later
        evidence = family.evidence(p, design.scale)
        bounds = None if evidence is None else limits - mean
        q = process.inputs(p)
        laws = process.one_step_laws(q, standardised - mean, first, horizon, bounds, shifts, evidence, by_variable)
        require_finite(laws.log_density[0])
        centres = design.centre + design.scale * (laws.mean + mean[first:] - shifts)
        variances = design.scale**2 * (laws.variance + added.variance + guessed + new_levels[first:])
        density = laws.log_density[:, first:] + jacobians.sum(axis=1)
        marginals = laws.by_variable[:, first:] + (jacobians if by_variable else 0.0)
        return density, centres, variances, design.scale**2 * laws.scaled_part, marginals

    points = as_points(posterior, design.unknowns.names)
    require_memory(
        6.0 * len(points) * horizon * standardised[first:].size,
        f"Predicting {standardised[first:].size:,} cells from {len(points):,} draws",
        "Pass a smaller draws=, or use fewer times.",
    )
    density, mean, variance, scaled_part, marginals = map(np.array, zip(*in_threads(predict, points), strict=True))
    names = [member.names.full(name) for member in members for name in member.design.family.parameters]
    laws = Laws(density, mean, variance, design.options.transform, family_parameters=stacked(design, posterior, names))
    if by_variable:
        laws = laws._replace(by_variable=marginals)
    if design.options.tails:
        return laws._replace(scaled_part=scaled_part, dof=stacked(design, posterior, ["dof"])["dof"])
    return laws
