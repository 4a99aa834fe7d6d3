"""Conditioning a fit on later times, with its parameters left as they are.

Each draw needs the drift at the new times, which its part draws, and the new gaps and Student-t scales. Those are
sampled on a window of the last rows, by one chain that takes a step for each draw of the parameters. In the chain's
coordinates they hardly depend on those parameters.
"""

import json
from collections.abc import Iterator

import numpy as np
import xarray as xr

from hamst_pymc.data.panel import Panel, has_data
from hamst_pymc.data.variables import Data, panel_of
from hamst_pymc.fitting.results.groups import data_groups
from hamst_pymc.fitting.results.residuals import standardised_residuals
from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import as_dataset, as_points, in_model_names, thinned
from hamst_pymc.model.frame import Frame
from hamst_pymc.model.names import MISSING
from hamst_pymc.model.pointwise import row_log_densities, row_log_jacobians
from hamst_pymc.model.priors.fields import StudentScales
from hamst_pymc.model.process.equations import Values
from hamst_pymc.model.process.process import require_finite
from hamst_pymc.model.values.observations import with_usable_sizes
from hamst_pymc.runtime.progress import stage
from hamst_pymc.runtime.types import Array
from hamst_pymc.sampling.adaptation import Adaptation
from hamst_pymc.sampling.coordinates.vector import Coordinates
from hamst_pymc.sampling.hmc import QUARTER_TURN
from hamst_pymc.sampling.target import Target
from hamst_pymc.sampling.warm_start import warm_start

REFIT = "A refit is due"
_STILL_VALID = ("sample_stats", "log_likelihood", "log_prior", "new_log_likelihood")
_REDRAWN, _LEAD_IN = 8, 24  # earlier rows whose unknowns the new ones revise, and rows for the filter before those
_TUNE = 60
_ACCEPT = 0.9
_RESIDUAL_DRAWS = 8
_LARGEST_SHIFT = 2.0  # posterior sds
_LARGEST_SURPRISE = 4.0  # standard errors


def _extended(design: Design, panel: Panel) -> Design:
    """Return the design of the longer ``panel``. The readings that were screened before keep their verdict."""
    base = design.base or design
    frame = Frame(panel, design.options, None, base)
    np.copyto(frame.set_aside[: len(design.values)], design.set_aside, where=has_data(design.data))
    return Design(panel, design.options, frame.set_aside, base, frame.mean)


def _from_row(design: Design, first: int) -> Design:
    """Return the design of the rows from the ``first`` on."""
    rows = with_usable_sizes(design.panel, design.options).isel(time=slice(first, None))
    return Design(rows, design.options, design.set_aside[first:], design.base, design.mean.from_row(first))


def _window_draws(
    window: BaseDesign, points: list[dict[str, Array]], rng: np.random.Generator
) -> Iterator[tuple[Values, Array]]:
    """Yield each point's parameters, with the window's Student-t scales, and its values with the gaps drawn."""
    coordinates = Coordinates(window, held=points[0])
    target = Target(window, coordinates)
    start = warm_start(target) if target.size else None
    evaluation = target.evaluate(start.state.position if start else np.zeros(0))
    tuning = Adaptation(start.metric, target.size**-0.25, _ACCEPT, _TUNE, kept=0.0) if start else None
    while tuning and tuning.iteration < _TUNE:
        evaluation = tuning.move(target, evaluation, QUARTER_TURN, rng, True)[0]
    for coordinates.held in points:
        evaluation = target.evaluate(evaluation.position)
        if tuning:
            evaluation = tuning.move(target, evaluation, QUARTER_TURN, rng, False)[0]
        p, anomalies = evaluation.p, evaluation.anomalies
        if window.has_trailing_cells:
            anomalies = window.draw_hidden(p, anomalies, rng)[0]
        require_finite(anomalies)
        yield p, window.from_anomalies(anomalies, p)


def _later_mean(design: BaseDesign, longer: BaseDesign, point: Values, rng: np.random.Generator) -> dict[str, Array]:
    """Return the variables with which the parts' mean reaches the end of the ``longer`` design, given its data."""
    p = design.parameters(point)
    drawn = dict[str, Array]()
    for member in longer.members:
        own = member.own(p)
        for part in member.design.mean_parts:
            drawn |= member.names.in_full(
                part.extended(own, longer.positions, rng, member.design.rough_departures(own))
            )
    return drawn


def _condition(
    design: BaseDesign, posterior: xr.Dataset, data: Data, rng: np.random.Generator
) -> tuple[BaseDesign, xr.Dataset, xr.Dataset]:
    """Return the design of the longer ``data``, its posterior, and each new time's log likelihood."""
    longer = design.remade(lambda member: _extended(member.design, panel_of(data, member.variable)))
    n_old = len(design.values)
    filled = np.flatnonzero((has_data(longer.data)[:n_old] != has_data(design.data)).any(axis=1))
    first = max(min([n_old, *filled[:1]]) - _REDRAWN - _LEAD_IN, 0)
    seam = first + _LEAD_IN if first else 0
    window = longer.remade(lambda member: _from_row(member.design, first))
    time_invariant = [name for name in design.unknowns.names if name != StudentScales.name]
    earlier = as_points(posterior, [name for name in (MISSING, StudentScales.name) if name in posterior])
    n_kept = int(design.missing[:seam].sum())
    drawn = []
    densities = []
    points = as_points(posterior, time_invariant)
    means = [_later_mean(design, longer, point, rng) for point in points]
    windows = _window_draws(window, [point | mean for point, mean in zip(points, means, strict=True)], rng)
    with stage("Updating", len(earlier)) as advance:
        for old, own, (p, values) in zip(earlier, means, windows, strict=True):
            if longer.missing.any():
                redrawn = values[seam - first :][longer.missing[seam:]]
                own[MISSING] = np.append(old.get(MISSING, np.zeros(0))[:n_kept], redrawn)
            if StudentScales.name in old:
                own[StudentScales.name] = np.append(
                    old[StudentScales.name][:seam], p[StudentScales.name][seam - first :]
                )
            drawn.append(own)
            densities.append(row_log_densities(window, p, longer)[n_old - first :])
            advance(1)
    sample = {name: posterior[name].to_numpy() for name in ("chain", "draw")}
    grown = ["time", f"{MISSING}_dim_0", *(field.term_dim for field in design.unknowns.fields)]
    kept = posterior.drop_dims(grown, errors="ignore")
    posterior = kept.assign(as_dataset(longer, drawn, len(sample["chain"])).assign_coords(sample).data_vars)
    seen = has_data(longer.data)[n_old:].any(axis=1)
    terms = (np.array(densities) + row_log_jacobians(longer)[n_old:])[:, seen]
    require_finite(terms)
    variables = {"y": ((*sample, "time"), terms.reshape(*map(len, sample.values()), seen.sum()))}
    return longer, posterior, xr.Dataset(variables, sample | {"time": longer.data.times[n_old:][seen].to_numpy()})


def _largest_shift(design: BaseDesign, posterior: xr.Dataset, new: Array) -> tuple[str, float]:
    """Estimate how far the ``new`` log likelihood (draw,) would move a parameter, in its posterior sds."""
    shifts = {"": 0.0}
    growth = len(design.values) / design.members[0].design.n_fitted_times
    for name in design.unknowns.priors:
        ranks = posterior[name].to_numpy().reshape(len(new), -1).argsort(axis=0).argsort(axis=0)
        slopes = ((ranks - ranks.mean(axis=0)) / ranks.std(axis=0)).T @ (new - new.mean()) / len(new)
        # Three Monte Carlo errors are let off.
        shifts[name] = (np.abs(slopes).max() - 3 * new.std() / np.sqrt(len(new))) / growth
    return max(shifts.items(), key=lambda entry: entry[1])


def _scores_by_time(
    design: BaseDesign, posterior: xr.Dataset, old: xr.DataArray, new: xr.DataArray, rows: Array
) -> tuple[Array, Array]:
    """Return the score and the number of values (2, time) of the fitted times, and of the new ones in these ``rows``.

    A count's probability falls as its exposure grows, and a censored cell's is on another scale than a density, however
    well either is predicted. Such panels are scored by their residuals instead, as are variables in different units.
    """
    first = design.members[0].design
    if design.partial.any() or len(design.members) > 1:
        residuals = np.hstack(
            standardised_residuals(design, thinned(posterior, _RESIDUAL_DRAWS), np.random.default_rng(0))
        )
        scores = np.array([-np.nansum(residuals**2, axis=1) / 2, np.isfinite(residuals).sum(axis=1)])
        fitted = scores[:, : first.n_fitted_times]
        later = scores[:, rows]
        return fitted[:, fitted[1] > 0], later[:, later[1] > 0]
    counts, fitted_counts = (has_data(frame.data).sum(axis=1) for frame in (first, first.base or first))
    before, after = (terms.mean(["chain", "draw"]).to_numpy() for terms in (old, new))
    return np.array([before, fitted_counts[fitted_counts > 0]]), np.array([after, counts[rows]])


def _is_surprising(fitted: Array, later: Array) -> bool:
    """Say whether the last of the ``later`` times, or all of them, score worse than any such stretch of the fitted."""
    fitted = fitted[:, 1:]  # the first time is predicted from nothing
    usual = fitted[0].sum() / fitted[1].sum()
    # Few values a time can lie far from their usual score by chance, so each is weighed by its count.
    typical, surprises = ((scores - usual * counts) / np.sqrt(counts) for scores, counts in (fitted, later))
    for length in {1, min(len(surprises), len(typical))} - {0}:
        worst = np.convolve(typical, np.ones(length), "valid").min()
        if surprises[-length:].sum() < min(worst, -_LARGEST_SURPRISE * typical.std() * np.sqrt(length)):
            return True
    return False


def _unused_data(design: Design) -> list[str]:
    """Return a clause for each kind of new data from which one variable cannot learn."""
    reasons = []
    unused = has_data(design.panel).any(axis=0) & (design.originals < 0)
    if unused.any():
        reasons.append(f"site {design.panel.sites[unused][0]} had no data in the fit, so its new values are not used")
    for group in design.mean.groups.values():
        if (group.is_new(design.mean.covariates.given[group.name]) & has_data(design.data)).any():
            reasons.append(f"{group.label} has a new level, whose effect is not learned")
    return reasons


def _refit_problems(
    design: BaseDesign, posterior: xr.Dataset, old: xr.DataArray | None, new: xr.DataArray
) -> list[str]:
    """Return a sentence if the log likelihoods of the ``new`` times, beside the ``old`` ones, call for a refit."""
    reasons = [member.says(reason) for member in design.members for reason in _unused_data(member.design)]
    name, shift = _largest_shift(design, posterior, new.sum("time").to_numpy().ravel())
    if shift > _LARGEST_SHIFT:
        reasons.append(f"the new data would move {name} by over {shift:.0f} of its sds")
    if old is not None and new.sizes["time"]:
        rows = design.data.times.get_indexer(new["time"].to_numpy())
        if _is_surprising(*_scores_by_time(design, posterior, old, new, rows)):
            reasons.append("the newest data are predicted worse than any stretch of the fitted data was")
    return [f"{REFIT}: {'; '.join(reasons)}. Check the new rows, and call hamst.fit on fit.panel."] if reasons else []


def updated(
    design: BaseDesign, idata: xr.DataTree, posterior: xr.Dataset, data: Data, rng: np.random.Generator
) -> tuple[BaseDesign, xr.DataTree]:
    """Return the design of the longer ``data``, and ``idata`` conditioned on it, at the draws of ``posterior``."""
    design, posterior, scores = _condition(design, posterior, data, rng)
    kept = [name for name in _STILL_VALID if name in idata.children]
    groups = {name: idata[name].to_dataset().sel(draw=posterior["draw"]) for name in kept}
    if "new_log_likelihood" in groups:
        scores = xr.concat([groups["new_log_likelihood"], scores], "time")
    groups |= data_groups(design) | {"posterior": in_model_names(design, posterior), "new_log_likelihood": scores}
    if "constant_data" in idata.children:  # which holds a modeller's data too
        groups["constant_data"] = idata["constant_data"].to_dataset()
    tree = xr.DataTree.from_dict(groups)
    problems = [problem for problem in json.loads(idata.attrs["problems"]) if not problem.startswith(REFIT)]
    old = groups.get("log_likelihood", xr.Dataset()).get("y")
    problems += _refit_problems(design, posterior, old if old is not None and "time" in old.dims else None, scores["y"])
    tree.attrs = idata.attrs | {"problems": json.dumps(problems)}
    return design, tree
