"""The process as PyMC variables: p(y) with the momentum integrated out, and p(x | y)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hamst_pymc.model.graph.joint_density import log_joint_graph
from hamst_pymc.model.graph.specification import Specification, attach
from hamst_pymc.model.process.equations import Values, at_sites
from hamst_pymc.model.process.process import Process, require_finite, volatility_inputs
from hamst_pymc.numerics.kernels.feedback import Feedback, feedback_graph
from hamst_pymc.runtime.types import Array, Keywords, Tensor

Arguments = tuple[list[Tensor], Keywords]  # of a CustomDist

START_BEYOND = 0.25  # its bound, in sds of the anomalies, is the nearest that a censored cell starts


def symbolic_inputs(process: Process, p: Values, anomalies: Tensor) -> Values:
    """Return the inputs of the equations as a graph, with the inflow and volatility of ``anomalies`` (time, site)."""
    q = process.inputs(p, pt)
    if not process.feeds_back(q):
        return q
    feedback = Feedback(*map(pt.as_tensor, process.feedback(q)))._replace(variables=process.layout.variables)
    inflow, logs = feedback_graph(feedback, anomalies, pt)
    q |= volatility_inputs(q, logs, pt)
    if "inflow_weights" in q:
        q["inflow"] = inflow
    if "relative_sds" in q:
        q["inflow"] = process.equations.folded_inflow(q, process.layout, anomalies, pt)
    return q


def _log_terms(process: Process, q: Values, anomalies: Tensor) -> tuple[Tensor, Tensor]:
    """Return log p(anomalies), and its term for each time (time,), which has an equal share of its gradient."""
    # This brings in PyTensor's Numba back end, which a fit never needs.
    from hamst_pymc.model.graph.ops import TermsOfTotal, log_marginal

    padded = process.equations.padded(anomalies, pt)
    total = 0.0
    by_time: Tensor = 0.0
    for sign, sites in process.factors:
        whole = len(process.factors) == 1
        system = process.equations.system(q if whole else at_sites(q, sites), process.layout_of(sites), pt)
        density, terms = log_marginal(system, padded if whole else padded[:, sites])
        total += pt.switch(pt.isinf(density), -np.inf, sign * density)
        by_time += sign * terms
    return total, TermsOfTotal()(process.equations.unpadded(by_time), total)


def summed(arguments: Arguments) -> Arguments:
    """Describe the same variable with one log density for the whole panel."""
    inputs, own = arguments
    return inputs, own | {"logp": lambda *given: own["logp"](*given).sum()}


def values_variable(
    process: Process, p: Values, mean: Tensor, scale: Array | float = 1.0, bounds: Array | None = None
) -> Arguments:
    """Describe y (time, site), which is its ``mean`` of that shape plus ``scale`` times the anomalies.

    Its log density has a term for each time, given the times before it. The filter gives the gradient of their sum
    alone, so each term carries an equal share of that. The density includes the observation that each cell lies between
    its two ``bounds`` (2, time, site). The op takes all of ``p`` as inputs, also what only a prediction needs.
    """
    names = list(p)
    every_cell = np.ones((len(process.positions), len(process.layout.points)), dtype=bool)

    def logp(value: Tensor, mean: Tensor, *parameters: Tensor) -> Tensor:
        anomalies = (value - mean) / scale
        q = symbolic_inputs(process, process.select(dict(zip(names, parameters, strict=True))), anomalies)
        total, by_time = _log_terms(process, q, anomalies)
        terms = by_time + process.log_jacobians(q, every_cell, pt) - np.sum(np.log(scale) * every_cell[0])
        possible = ~pt.isinf(total)
        if bounds is not None:
            possible &= pt.all((bounds[0] <= value) & (value <= bounds[1]))
        return pt.switch(possible, terms, -np.inf)

    def start(mean: Tensor) -> Tensor:
        return (
            mean
            if bounds is None
            else pt.clip(mean, bounds[0] + START_BEYOND * scale, bounds[1] - START_BEYOND * scale)
        )

    def random(mean: Array, *parameters: Array, rng: np.random.Generator) -> Array:
        q = process.inputs(process.select(dict(zip(names, parameters, strict=True))))
        anomalies = process.draw(q, np.zeros(mean.shape), np.full(mean.shape[1], -1), rng)[0]
        require_finite(anomalies)
        return mean + scale * anomalies

    name = "SpaceTimeGP" if process.equations.latent else "Hamiltonian"
    return _arguments([mean], p, logp, random, start, name)


def momentum_variable(process: Process, p: Values, mean: Tensor, values: Tensor, scale: Array | float) -> Arguments:
    """Describe x given y. There must be a single block."""
    names = list(p)

    def logp(value: Tensor, mean: Tensor, values: Tensor, *parameters: Tensor) -> Tensor:
        anomalies = (values - mean) / scale
        q = symbolic_inputs(process, dict(zip(names, parameters, strict=True)), anomalies)
        joint = log_joint_graph(process.equations.system(q, process.layout, pt), anomalies, value)
        conditional = joint - _log_terms(process, q, anomalies)[0]
        return pt.switch(pt.isnan(conditional) | pt.isinf(conditional), -np.inf, conditional)

    def random(mean: Array, values: Array, *parameters: Array, rng: np.random.Generator) -> Array:
        q = process.inputs(dict(zip(names, parameters, strict=True)))
        momentum = process.draw(q, (values - mean) / scale, np.full(values.shape[1], len(values) - 1), rng)[1]
        require_finite(momentum)
        return momentum

    return _arguments([mean, values], p, logp, random, pt.zeros_like, "Momentum")


def batched(random: Callable[..., Array], ranks: list[int]) -> Callable[..., Array]:
    """Let a function of arrays that have these ``ranks`` take the leading axes and the ``size`` that PyMC may add."""

    def batched_random(*arrays: Array, rng: np.random.Generator, size: Any) -> Array:
        leading = [array.shape[: array.ndim - rank] for array, rank in zip(arrays, ranks, strict=True)]
        batch = np.broadcast_shapes(() if size is None else tuple(size), *leading)
        if not batch:
            return random(*arrays, rng=rng)
        full = [np.broadcast_to(a, batch + a.shape[a.ndim - rank :]) for a, rank in zip(arrays, ranks, strict=True)]
        draws = np.array([random(*(array[index] for array in full), rng=rng) for index in np.ndindex(batch)])
        return draws.reshape(batch + draws.shape[1:])

    return batched_random


def core_dimensions(inputs: list[Tensor]) -> list[str]:
    """Name the axes of each of ``inputs`` for a signature, so that PyMC takes none of them for a batch."""
    return [",".join(f"k{index}_{axis}" for axis in range(entry.ndim)) for index, entry in enumerate(inputs)]


def _arguments(
    panels: list[Tensor],
    p: Values,
    logp: Callable[..., Tensor],
    random: Callable[..., Array],
    centre: Tensor,
    name: str,
) -> Arguments:
    parameters = [pt.as_tensor(value).astype("float64") for value in p.values()]
    inputs = [*panels, *parameters]
    ranks = [2] * len(panels) + [parameter.ndim for parameter in parameters]
    cores = ["(t,n)"] * len(panels) + [f"({core})" for core in core_dimensions(parameters)]

    return inputs, {
        "logp": logp,
        "random": batched(random, ranks),
        "support_point": lambda rv, size, mean, *rest: centre(mean),
        "signature": ",".join(cores) + "->(t,n)",
        "class_name": name,
    }


def flattened(arguments: Arguments, shape: tuple[int, ...]) -> Arguments:
    """Describe the same variable (time, site) as a vector, like the missing cells of one that is partly observed."""
    inputs, own = arguments

    def random(_: Array, *arrays: Array, rng: np.random.Generator, size: Any) -> Array:
        draws = own["random"](*arrays, rng=rng, size=size)
        return draws.reshape(*draws.shape[:-2], -1)

    return [pt.zeros(int(np.prod(shape))), *inputs], own | {
        "logp": lambda value, _, *rest: own["logp"](value.reshape(shape), *rest).sum(),
        "random": random,
        "support_point": lambda rv, size, _, mean, *rest: mean.ravel(),
        "signature": "(c)," + own["signature"].replace("->(t,n)", "->(c)"),
    }


def add_variable(
    name: str, arguments: Arguments, specification: Specification | None = None, **keywords: Any
) -> Tensor:
    """Add a ``CustomDist`` to the current model, with any ``specification`` on its op."""
    variable = pm.CustomDist(name, *arguments[0], **arguments[1], **keywords)
    if specification is not None:
        attach(pm.modelcontext(None), variable, specification)
    return variable
