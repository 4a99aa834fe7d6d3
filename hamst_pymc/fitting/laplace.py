"""A quick posterior: a Gaussian at the mode, corrected by a pilot run and checked by importance sampling."""

from typing import Any

import numpy as np
import xarray as xr

from hamst_pymc.data.panel import has_data
from hamst_pymc.fitting.additions import with_added_variables
from hamst_pymc.fitting.checks.approximation import (
    TWO_MODES,
    approximation_problems,
    censoring_problems,
    has_mirror_mode,
    score_loss,
)
from hamst_pymc.fitting.checks.convergence import pareto_k
from hamst_pymc.fitting.results.groups import log_likelihood
from hamst_pymc.fitting.start import prepared
from hamst_pymc.model import choices
from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import as_dataset
from hamst_pymc.model.graph.assembly import stand_in_model
from hamst_pymc.model.graph.interpreter import initial_point
from hamst_pymc.model.names import MISSING, is_added
from hamst_pymc.model.process.process import require_finite
from hamst_pymc.runtime.progress import stage
from hamst_pymc.runtime.threads import in_threads, thread_mapper
from hamst_pymc.runtime.types import Array, Keywords
from hamst_pymc.sampling.coordinates.vector import Coordinates
from hamst_pymc.sampling.pilot import corrected, second_share
from hamst_pymc.sampling.target import Target
from hamst_pymc.sampling.warm_start import NEAR

DRAWS = 400
DRAWS_FOR_MANY_SITES = 100
_FEWEST_TO_CHECK = 30
_LEAST_PILOT_ESS = 5.0  # below which the pilot run has not found a parameter's centre to half an sd


def approximate(
    design: Design, draws: int, chains: int, start_at: Keywords, rng: np.random.Generator, cores: int
) -> tuple[dict[str, xr.Dataset], list[str]]:
    """Return the groups of a Laplace fit, whose optimiser begins at the values ``start_at``, and its problems."""
    if draws < _FEWEST_TO_CHECK:
        raise ValueError(f"draws={draws} is too few to check the approximation. Ask for {_FEWEST_TO_CHECK} or more.")
    coordinates = Coordinates(design)
    composite = choices.composite(design.options, len(design.values), design.exact, coordinates.dense_curvature)
    target = Target(design, coordinates, bool(composite.value))
    start = prepared(target, cores, _unconstrained(design, start_at))
    metric = start.metric
    mode_jump = start.mode_jump
    pilot_ess = np.zeros(coordinates.n_global)
    share = 0.0
    if dense := coordinates.n_time_invariant > 0 and coordinates.dense_curvature:
        with thread_mapper(cores) as threads, stage("Correcting the Gaussian", 800) as target.on_evaluation:
            target.mapper = map if design.exact else threads
            metric, pilot_ess, mode_jump = corrected(target, metric, mode_jump)
            share = second_share(target, metric, mode_jump) if mode_jump else 0.0
        target.mapper = map
        target.on_evaluation = None
    # The likelihood of the weights has all that changes over time integrated out, so they need the rest's marginal.
    time_invariant = np.r_[: coordinates.n_global, coordinates.n_leading : coordinates.n_time_invariant]
    in_head = time_invariant[time_invariant < len(metric.head)]
    in_tail = time_invariant[time_invariant >= len(metric.head)]
    directions = np.linalg.qr(metric.head[in_head].T)[0]

    def draw(own: np.random.Generator) -> tuple[dict[str, Array], float]:
        white = own.standard_normal(target.size)
        position = metric.centre + metric.push(white)
        if mode_jump and own.random() < share:
            position = mode_jump.mapped(position, 0)
            log_chance = np.log(share) - mode_jump.log_det
        else:
            log_chance = np.log1p(-share)
        variables, _, log_prior, transient = coordinates.unpack(position)
        variables = {name: value for name, value in variables.items() if not is_added(name)}
        variables |= design.unknowns.derived({**design.constants, **variables})
        if design.missing.any():
            p, anomalies = target.unpack(position)
            if design.has_trailing_cells:
                anomalies = design.draw_hidden(p, anomalies, own)[0]
            variables[MISSING] = design.from_anomalies(anomalies, p)[design.missing]
            require_finite(variables[MISSING])
        marginal = np.append(white[: len(metric.head)] @ directions, white[in_tail])
        return variables, log_prior - transient - log_chance + float(marginal @ marginal) / 2

    points, log_ratios = zip(*in_threads(draw, rng.spawn(chains * draws), cores, "Drawing"), strict=True)
    posterior = with_added_variables(design, as_dataset(design, points, chains))
    pointwise = log_likelihood(design, posterior, cores)
    log_weights = np.array(log_ratios) + pointwise["y"].to_numpy().sum(axis=2).ravel()
    k, threshold = pareto_k(log_weights if len(time_invariant) else 0 * log_weights)
    log_weights -= np.logaddexp.reduce(log_weights)
    stats = xr.Dataset({"log_weight": (("chain", "draw"), log_weights.reshape(chains, -1))}, attrs={"pareto_k": k})
    stats = stats.assign_coords(chain=posterior["chain"], draw=posterior["draw"])
    problems = []
    loss = score_loss(log_weights, int(has_data(design.data).sum()))
    stats.attrs |= {"rough": int(not k <= threshold), "score_loss": loss}
    if not k <= threshold:
        # Without the whole Hessian, the mean is drawn as if the fields over the sites were known.
        effects = [name for name in design.mean.fitted.columns if name in coordinates.slices]
        flawed = [name for name in effects if pilot_ess[coordinates.slices[name]].min() < _LEAST_PILOT_ESS]
        problems += approximation_problems(k, loss, flawed)
    problems += censoring_problems(design.censored.sum() / has_data(design.data).sum())
    if dense and has_mirror_mode(target, start):
        problems.append(TWO_MODES)
    if start.distance > NEAR and not start.settled:
        problems.append(f"The optimiser stopped {start.distance:.0f} sds from the mode. Use method='sample'.")
    return {"posterior": posterior, "sample_stats": stats, "log_likelihood": pointwise}, problems


def _unconstrained(design: Design, values: dict[str, Any]) -> dict[str, Array]:
    if not values:
        return {}
    model = stand_in_model(design, for_chains=True)
    for name, value in values.items():
        model.set_initval(model[name], value)
    point = initial_point(model)
    return {name: point[model.rvs_to_values[model[name]].name] for name in values}
