"""A quick approximate posterior: a Gaussian near the mode, checked by importance sampling."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import xarray as xr

from hamst_pymc.fitting.convergence import MAX_PARETO_K, array_stats
from hamst_pymc.fitting.draws import in_threads
from hamst_pymc.fitting.groups import log_likelihood
from hamst_pymc.model.build import MISSING, dimensions
from hamst_pymc.model.design import Design
from hamst_pymc.model.process import require_finite
from hamst_pymc.numerics.compiled import Array
from hamst_pymc.numerics.optimise import recentre
from hamst_pymc.sampling.base import one_blas_thread
from hamst_pymc.sampling.target import Target
from hamst_pymc.sampling.warm_start import warm_start

DRAWS = 400
DRAWS_FOR_MANY_SITES = 100
_FEWEST_TO_CHECK = 30
_MAX_DISTANCE = 3.0  # posterior sds between the optimiser's end and the mode


def approximate(
    design: Design, draws: int, rng: np.random.Generator, cores: int
) -> tuple[dict[str, xr.Dataset], list[str]]:
    """Return the groups of a Laplace fit, with one chain, and its problems."""
    if draws < _FEWEST_TO_CHECK:
        raise ValueError(f"draws={draws} is too few to check the approximation. Ask for {_FEWEST_TO_CHECK} or more.")
    target = Target(design)
    size = target.coordinates.size
    with one_blas_thread(), ThreadPoolExecutor(cores) as pool:
        # The threads share out the blocks or, if there is only one, the rows of the Hessian.
        target.mapper = map if design.exact else pool.map
        mapper = pool.map if design.exact else map
        start = warm_start(target, mapper)
        metric = recentre(target, start.metric, mapper) if 0 < size == len(start.metric.head) else start.metric

    def draw(own: np.random.Generator) -> tuple[dict[str, Array], float]:
        white = own.standard_normal(target.size)
        position = metric.centre + metric.push(white)
        variables, log_prior = target.coordinates.unpack(position)[:2]
        variables |= design.unknowns.derived({**design.constants, **variables})
        if design.missing.any():
            p, anomalies = target.unpack(position)
            anomalies = design.with_trailing_cells(p, anomalies, own)
            variables[MISSING] = design.from_anomalies(anomalies, p)[design.missing]
            require_finite(variables[MISSING])
        return variables, log_prior + float(white[:size] @ white[:size]) / 2

    points, log_ratios = zip(*in_threads(draw, rng.spawn(draws), cores), strict=True)
    posterior = _as_dataset(design, points)
    pointwise = log_likelihood(design, posterior, cores)
    log_weights = np.array(log_ratios) + pointwise["y"].to_numpy()[0].sum(axis=1)
    pareto_k = float(array_stats().psislw(log_weights.max() - log_weights, r_eff=1.0)[1]) if size else 0.0
    log_weights -= np.logaddexp.reduce(log_weights)
    stats = xr.Dataset({"log_weight": (("chain", "draw"), log_weights[None])}, attrs={"pareto_k": pareto_k})
    stats = stats.assign_coords(chain=posterior["chain"], draw=posterior["draw"])
    problems = []
    if not pareto_k <= MAX_PARETO_K:
        problems.append(
            f"The Laplace approximation is rough: Pareto k is {pareto_k:.2f} (above {MAX_PARETO_K}). Forecasts "
            "usually suffer little, but use method='sample' before you report the parameters' intervals."
        )
    if start.distance > _MAX_DISTANCE:
        problems.append(f"The optimiser stopped {start.distance:.0f} sds from the mode. Use method='sample'.")
    return {"posterior": posterior, "sample_stats": stats, "log_likelihood": pointwise}, problems


def _as_dataset(design: Design, points: tuple[dict[str, Array], ...]) -> xr.Dataset:
    coords, dims = dimensions(design)
    dims[MISSING] = (f"{MISSING}_dim_0",)
    variables = {
        name: (("chain", "draw", *dims.get(name, ())), np.array([[point[name] for point in points]]))
        for name in points[0]
    }
    posterior = xr.Dataset(variables, {"chain": [0], "draw": np.arange(len(points))})
    return posterior.assign_coords({dim: np.asarray(values) for dim, values in coords.items() if dim in posterior.dims})
