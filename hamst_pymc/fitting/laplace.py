"""A quick posterior: a Gaussian at the mode, corrected by a pilot run and checked by importance sampling."""

from typing import Any, NamedTuple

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
from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.draws import as_dataset
from hamst_pymc.model.graph.assembly import stand_in_model
from hamst_pymc.model.graph.interpreter import initial_point
from hamst_pymc.model.names import MISSING, is_added
from hamst_pymc.model.process.process import require_finite
from hamst_pymc.numerics.autodiff.program import Program
from hamst_pymc.runtime.progress import stage
from hamst_pymc.runtime.threads import in_threads, thread_mapper
from hamst_pymc.runtime.types import Array, Keywords, Tensor, Tensors
from hamst_pymc.sampling.mean.conditional import ConditionalMean
from hamst_pymc.sampling.mean.terms import LinearTerms
from hamst_pymc.sampling.metric import Metric
from hamst_pymc.sampling.mode_jump import ModeJump
from hamst_pymc.sampling.pilot import corrected, second_share
from hamst_pymc.sampling.target import Target
from hamst_pymc.sampling.warm_start import NEAR, WarmStart

_FEWEST_TO_CHECK = 30
_ALIKE = 1e-6  # log weights that differ by less are equal but for rounding, as when every parameter is fixed
_LEAST_PILOT_ESS = 5.0  # below which the pilot run has not found a parameter's centre to half an sd


class _Gaussian(NamedTuple):
    """The approximation in the sampler's coordinates, and the ``share`` of any second mode."""

    metric: Metric
    mode_jump: ModeJump | None
    share: float
    pilot_ess: Array  # (global,)


class _Proposal(NamedTuple):
    """One draw from the Gaussian."""

    variables: Tensors
    normals: Array  # of the unknown cells
    side: int  # which mode it came from
    log_ratio: float  # of the prior to the Gaussian, in the time-invariant variables


def _gaussian(target: Target, start: WarmStart, cores: int) -> _Gaussian:
    """Correct the Gaussian at the mode by a pilot run, if the options ask for one."""
    coordinates = target.coordinates
    if not (coordinates.n_time_invariant and target.design.options.pilot):
        return _Gaussian(start.metric, start.mode_jump, 0.0, np.zeros(coordinates.n_global))
    with thread_mapper(cores) as threads, stage("Correcting the Gaussian", 800) as target.on_evaluation:
        target.mapper = map if target.design.exact else threads
        metric, pilot_ess, mode_jump = corrected(target, start.metric, start.mode_jump)
        share = second_share(target, metric, mode_jump) if mode_jump else 0.0
    target.mapper = map
    target.on_evaluation = None
    return _Gaussian(metric, mode_jump, share, pilot_ess)


def _proposals(target: Target, gaussian: _Gaussian, rngs: list[np.random.Generator], cores: int) -> list[_Proposal]:
    coordinates = target.coordinates
    metric, mode_jump, share, _ = gaussian
    # The likelihood of the weights has all that changes over time integrated out, so they need the rest's marginal.
    time_invariant = np.r_[: coordinates.n_global, coordinates.n_leading : coordinates.n_time_invariant]
    in_head = time_invariant[time_invariant < len(metric.head)]
    in_tail = time_invariant[time_invariant >= len(metric.head)]
    directions = np.linalg.qr(metric.head[in_head].T)[0]

    def unpacked(vector: Tensor) -> tuple[Tensor, Tensors]:
        variables, _, log_prior, transient = coordinates.unpack(vector)
        return log_prior - transient, {"variables": variables}

    program = Program(unpacked, [(coordinates.size,)])

    def draw(rng: np.random.Generator) -> _Proposal:
        white = rng.standard_normal(target.size)
        position = metric.centre + metric.push(white)
        side = int(rng.random() < share)
        if mode_jump and side:
            position = mode_jump.mapped(position, 0)
            log_chance = np.log(share) - mode_jump.log_det
        else:
            log_chance = np.log1p(-share)
        log_prior = program.run([position[: coordinates.size]], None)[0]
        marginal = np.append(white[: len(metric.head)] @ directions, white[in_tail])
        log_ratio = log_prior - log_chance + float(marginal @ marginal) / 2
        return _Proposal(program.value("variables"), position[coordinates.size :], side, log_ratio)

    return in_threads(draw, rngs, cores, "Drawing")


def _with_joint_means(
    target: Target, gaussian: _Gaussian, proposals: list[_Proposal], rng: np.random.Generator, cores: int
) -> tuple[list[Tensors], bool]:
    """Return each proposal's variables with the mean's linear terms drawn again, and whether the solver converged."""
    design = target.design
    points = [dict(proposal.variables) for proposal in proposals]
    converged = True
    for side in sorted({proposal.side for proposal in proposals}):
        chosen = [point for point, proposal in zip(points, proposals, strict=True) if proposal.side == side]
        centre = np.asarray(gaussian.metric.centre)
        if gaussian.mode_jump and side:
            centre = gaussian.mode_jump.mapped(centre, 0)
        draws = [design.constants | point for point in chosen]
        with thread_mapper(cores) as mapper:
            conditional = ConditionalMean(design, *target.unpack(centre), draws, mapper)
        means, solved = conditional.draw_in_batches(draws, rng, cores)
        for point, terms in zip(chosen, means, strict=True):
            point |= terms
        converged &= solved
    return points, converged


def _unknown_cells(target: Target, variables: Tensors, normals: Array, rng: np.random.Generator) -> Array:
    """Return the values of the missing cells, given the ``variables``."""
    design = target.design
    p = design.parameters(variables)
    anomalies = target.cells.filled(design.process.inputs(p), normals)[0]
    if design.has_trailing_cells:
        anomalies = design.draw_hidden(p, anomalies, rng)[0]
    values = design.from_anomalies(anomalies, p)[design.missing]
    require_finite(values)
    return values


def _as_posterior(design: BaseDesign, points: list[Tensors], chains: int) -> xr.Dataset:
    """Label the ``points``, with the variables that follow from them."""
    complete = []
    for point in points:
        variables = {name: value for name, value in point.items() if not is_added(name)}
        complete.append(variables | design.unknowns.derived(design.constants | variables))
    return with_added_variables(design, as_dataset(design, complete, chains))


def _importance_weights(design: BaseDesign, proposals: list[_Proposal], pointwise: xr.DataArray) -> xr.Dataset:
    """Return the sample statistics, from the ``pointwise`` log likelihood (chain, draw, time) of the ``proposals``."""
    log_weights = np.array([own.log_ratio for own in proposals]) + pointwise.to_numpy().sum(axis=2).ravel()
    k, threshold = pareto_k(log_weights if np.ptp(log_weights) > _ALIKE else 0 * log_weights)
    log_weights -= np.logaddexp.reduce(log_weights)
    loss = score_loss(log_weights, int(has_data(design.data).sum()))
    variables = {"log_weight": (("chain", "draw"), log_weights.reshape(pointwise.shape[:2]))}
    coords = {"chain": pointwise["chain"], "draw": pointwise["draw"]}
    return xr.Dataset(variables, coords, {"pareto_k": k, "rough": int(not k <= threshold), "score_loss": loss})


def _problems(target: Target, start: WarmStart, gaussian: _Gaussian, stats: xr.Dataset, joint: list[str]) -> list[str]:
    """List what cannot be trusted. The ``joint`` variables were drawn given the rest, so the Gaussian spares them."""
    design = target.design
    coordinates = target.coordinates
    problems = []
    if stats.attrs["rough"]:
        columns = [member.names.full(name) for member in design.members for name in member.design.mean.fitted.columns]
        effects = [name for name in columns if name in coordinates.slices and name not in joint]
        flawed = [name for name in effects if gaussian.pilot_ess[coordinates.slices[name]].min() < _LEAST_PILOT_ESS]
        problems += approximation_problems(stats.attrs["pareto_k"], stats.attrs["score_loss"], flawed)
    problems += censoring_problems(
        max(own.design.censored.sum() / has_data(own.design.data).sum() for own in design.members)
    )
    if coordinates.dense_curvature and has_mirror_mode(target, start):
        problems.append(TWO_MODES)
    if start.distance > NEAR and not start.settled:
        problems.append(f"The optimiser stopped {start.distance:.0f} sds from the mode. Use method='sample'.")
    return problems


def approximate(
    design: BaseDesign, draws: int, chains: int, start_at: Keywords, rng: np.random.Generator, cores: int
) -> tuple[dict[str, xr.Dataset], list[str]]:
    """Return the groups of a Laplace fit, whose optimiser begins at the values ``start_at``, and its problems.

    The ``design``'s options hold every choice of the method.
    """
    if draws < _FEWEST_TO_CHECK:
        raise ValueError(f"draws={draws} is too few to check the approximation. Ask for {_FEWEST_TO_CHECK} or more.")
    target = Target(design, composite=bool(design.options.composite))
    start = prepared(target, cores, _unconstrained(design, start_at))
    gaussian = _gaussian(target, start, cores)
    proposals = _proposals(target, gaussian, rng.spawn(chains * draws), cores)
    points = [proposal.variables for proposal in proposals]
    pointwise = log_likelihood(design, _as_posterior(design, points, chains), cores)
    stats = _importance_weights(design, proposals, pointwise["y"])

    # This is a Gibbs step, after which each draw's importance weight still holds.
    joint = LinearTerms(design).drawn if design.options.joint_mean else []
    converged = True
    if joint:
        points, converged = _with_joint_means(target, gaussian, proposals, rng, cores)
    if design.missing.any():
        jobs = zip(points, (proposal.normals for proposal in proposals), rng.spawn(len(points)), strict=True)
        filled = in_threads(lambda job: _unknown_cells(target, *job), jobs, cores, "Filling the gaps")
        points = [point | {MISSING: values} for point, values in zip(points, filled, strict=True)]
    posterior = _as_posterior(design, points, chains)
    if joint:
        pointwise = log_likelihood(design, posterior, cores)
    problems = _problems(target, start, gaussian, stats, joint)
    if not converged:
        problems.append("The draws of the mean did not converge, so its intervals are too narrow. Use method='sample'.")
    return {"posterior": posterior, "sample_stats": stats, "log_likelihood": pointwise}, problems


def _unconstrained(design: BaseDesign, values: dict[str, Any]) -> dict[str, Array]:
    if not values:
        return {}
    model = stand_in_model(design, for_chains=True)
    for name, value in values.items():
        model.set_initval(model[name], value)
    point = initial_point(model)
    return {name: point[model.rvs_to_values[model[name]].name] for name in values}
