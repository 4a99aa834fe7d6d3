"""Checking a fit against its own data, each value predicted from the times before it."""

import numpy as np
import xarray as xr
from scipy.special import chdtri

from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import as_points, of_member
from hamst_pymc.model.values.censoring import as_reported, limits_in_force
from hamst_pymc.model.values.transforms import log_slopes
from hamst_pymc.numerics.kernels.compiled import as_floats, run
from hamst_pymc.numerics.kernels.dense import LOG_TWO_PI
from hamst_pymc.numerics.kernels.evidence import log_chances
from hamst_pymc.numerics.kernels.student_scales import mean_scale
from hamst_pymc.prediction.laws import Laws, rolling_laws
from hamst_pymc.runtime.types import Array

_SCALE_QUANTILES = (np.arange(16) + 0.5) / 16


def own_laws(design: BaseDesign, posterior: xr.Dataset) -> Laws:
    """Predict each row of the fitted data from the rows before it, with any outliers left out."""
    return rolling_laws(design, posterior, design.source, 0, 1)


def standardised_residuals(design: BaseDesign, posterior: xr.Dataset, rng: np.random.Generator) -> list[xr.DataArray]:
    """Return each variable's transformed errors (time, site), over the sds of their predictions."""
    laws = own_laws(design, posterior)
    about = {"long_name": "standardised one-step residual"}
    found = []
    for number, member in enumerate(design.members):
        own = laws.of_variable(design, number)
        errors = member.design.family.residuals(*own.one_step_moments(), own.usual_parameters, rng)
        found.append(xr.DataArray(errors, member.design.data.labels(), ["time", "site"], "residual", about))
    return found


def simulated_residuals(design: BaseDesign, posterior: xr.Dataset, rng: np.random.Generator) -> Array:
    """Return such residuals (draw, time, series) of panels that the model makes, with the same gaps and limits."""
    process = design.process
    members = design.members
    found = []
    limits = [np.array(limits_in_force(member.design.data)) for member in members]
    for point in as_points(posterior, design.unknowns.names):
        p, anomalies = design.draw_fresh(design.parameters(point), rng)
        field = design.from_anomalies(anomalies, p)
        families = [
            member.design.family.replicated(field[:, member.columns], member.own(p), own_limits, rng)
            for member, own_limits in zip(members, limits, strict=True)
        ]
        exact = design.anomalies(np.hstack([family.exact for family in families]), p)
        anchors, evidence = design.partial_cells(p, design.family_of(families))
        laws = process.one_step_laws(process.inputs(p), exact, bounds=anchors, evidence=evidence)
        means = design.from_anomalies(laws.mean[0], p)
        sds = design.scale * np.sqrt(laws.variance[0])
        errors = [
            family.residuals(means[:, member.columns], sds[:, member.columns], member.own(p), rng)
            for member, family in zip(members, families, strict=True)
        ]
        found.append(np.hstack(errors))
    return np.array(found)


def one_step_groups(design: BaseDesign, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    """Return the observed cells, a draw of each given the earlier times, and its log density, as ArviZ's groups.

    Several variables' cells follow one another, and have the coordinate ``variable``.
    """
    laws = own_laws(design, posterior)
    each = [
        _one_step_groups(member.design, of_member(design, member, posterior), laws.of_variable(design, number), rng)
        for number, member in enumerate(design.members)
    ]
    if design.members[0].variable is None:
        return each[0]
    counts = [groups["observed_data"].sizes["cell"] for groups in each]
    names = np.repeat([str(member.variable) for member in design.members], counts)
    cells = {"cell": np.arange(len(names)), "variable": ("cell", names)}
    return {name: xr.concat([groups[name] for groups in each], "cell").assign_coords(cells) for name in each[0]}


def _one_step_groups(
    design: Design, posterior: xr.Dataset, laws: Laws, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    data = design.data
    transform = design.options.transform
    seen = ~design.missing | design.partial
    reported = as_reported(data)[seen]
    partial = design.partial[seen]
    family = design.family.at(seen)
    parameters = {name: draws[:, None] for name, draws in laws.family_parameters.items()}
    points = as_points(posterior, design.unknowns.priors.keys() & parameters.keys()) if partial.any() else []
    evidence = as_floats([family.at(partial).evidence(design.constants | point, 1.0) for point in points])
    means, variances = laws.mean[:, 0, seen], laws.variance[:, 0, seen]

    def variances_at(levels: Array | float) -> Array:
        if laws.dof is None or laws.scaled_part is None:
            return variances
        usual = np.array([mean_scale.py_func(dof) for dof in laws.dof])  # type: ignore[attr-defined]
        student_scales = (laws.dof / usual)[:, None] / chdtri(laws.dof[:, None], levels)
        return variances + (student_scales - 1) * laws.scaled_part[:, 0, seen]

    errors = np.fmin(family.exact, family.anchors) - means
    density = np.full(means.shape, -np.inf)
    levels = _SCALE_QUANTILES if laws.dof is not None else [0.5]
    for spread in map(variances_at, levels):
        terms = -(errors**2 / spread + np.log(spread) + LOG_TWO_PI) / 2
        if partial.any():
            law = as_floats(-errors[:, partial]), as_floats(np.sqrt(spread[:, partial]))
            terms[:, partial] = run(log_chances, evidence, *law)
        density = np.logaddexp(density, terms)
    density += log_slopes(data.values, transform)[seen] - np.log(len(levels))
    sds = np.sqrt(variances_at(rng.random(means.shape)))
    draws = family.draw(rng.normal(means, sds), parameters, rng).clip(*(own[seen] for own in limits_in_force(data)))
    rows, columns = np.nonzero(seen)
    cells = {"time": ("cell", data.times[rows].to_numpy()), "site": ("cell", data.sites[columns].to_numpy())}
    sample = {name: posterior[name].to_numpy() for name in ("chain", "draw")}
    shape = (*map(len, sample.values()), -1)
    dims = (*sample, "cell")
    cells |= {"cell": ("cell", np.arange(len(rows)))}
    return {
        "observed_data": xr.Dataset({"y": ("cell", reported)}, cells),
        "posterior_predictive": xr.Dataset({"y": (dims, draws.reshape(shape))}, {**sample, **cells}),
        "log_likelihood": xr.Dataset({"y": (dims, density.reshape(shape))}, {**sample, **cells}),
    }
