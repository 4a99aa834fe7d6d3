"""From a modeller's PyMC model to the design that a fit runs on."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pymc.model.fgraph import fgraph_from_model, model_from_fgraph
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.traversal import ancestors

from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.graph.inspection import BuiltProcess, built_processes, only_process
from hamst_pymc.model.graph.interpreter import INTERPRETED, graph_lock
from hamst_pymc.model.graph.specification import parents
from hamst_pymc.model.names import MISSING
from hamst_pymc.sampling.steps.points import Point, values_at

_POINTS = 3
_MOVE = 0.2  # of each unconstrained value, from one point to the next
_TOLERANCE = 1e-7  # as a share of the log density


def _fast_density(design: BaseDesign, keys: dict[str, str], point: Point) -> float:
    """Return the log density as the sampler computes it, up to a constant and but for the random effects' priors."""
    unconstrained = {name: point[key][()] for name, key in keys.items()}
    p = values_at(design, keys, point)
    anomalies = design.completed_anomalies(p)
    last = np.full(len(design.points), len(anomalies) - 1)
    total = design.process.log_likelihood(design.process.inputs(p), anomalies, last)
    total += sum(prior.evaluate(unconstrained[name])[1] for name, prior in design.unknowns.priors.items())
    if design.additions:
        total += design.additions.evaluate(unconstrained)[0]
    if design.indirect.any():
        total += design.indirect_log_kernel(p, anomalies)
    return float(total)


def _own_density(process: BuiltProcess) -> Callable[[Point], Any]:
    """Return the same terms as PyMC computes them. Those left out are the library's own, and cannot be changed."""
    model = process.model
    unknowns = process.as_built.unknowns
    left_out = {
        "x",
        *(field.modes for field in unknowns.fields),
        *([unknowns.student_scales.name] if unknowns.student_scales else []),
    }
    terms = [term for term in [*model.basic_RVs, *model.potentials] if process.own_names.get(term.name) not in left_out]
    with graph_lock:
        density = sum(term.sum() for term in model.logp(vars=terms, sum=False))
        return model.compile_fn(density, inputs=model.value_vars, mode=INTERPRETED, on_unused_input="ignore")


def _require_same_density(process: BuiltProcess) -> None:
    """Raise unless the fast density changes from point to point as the model's own does."""
    design = process.design
    keys = process.keys
    rng = np.random.default_rng(0)
    for name, prior in design.unknowns.priors.items():
        prior.centre(design.unknowns.shape(name))  # prepares a modeller's prior for evaluation
    start = process.initial_point
    points = [start]
    for _ in range(_POINTS - 1):
        moved = [key for name, key in keys.items() if name != MISSING]
        points.append(start | {key: np.array(rng.normal(start[key], _MOVE)) for key in moved})
    own_density = _own_density(process)
    with np.errstate(all="ignore"):
        own, fast = np.transpose([(own_density(point), _fast_density(design, keys, point)) for point in points])
    possible = np.isfinite(own)
    if not possible.any():
        raise ValueError("The model's log density is not finite at its initial point. Look at model.debug().")
    differences = (own - fast)[possible]
    if np.isfinite(fast[~possible]).any() or not np.ptp(differences) <= _TOLERANCE * np.abs(own[possible]).max():
        raise ValueError(
            "The model's log density differs from the one that the library's steps would sample, so some change to "
            "the model would be ignored. Undo changes to the library's own variables, or run pm.sample with NUTS."
        )


def design_to_fit(model: pm.Model) -> BaseDesign:
    """Return the design of a ``model``, with all that was added to it; or raise if a fit could not honour that."""
    process = only_process(model)
    if process.other_values is not None:
        raise ValueError(
            "y is observed with other values than the model was built for, and a fit keeps its panel. "
            "Put those values in a panel and build the model again, or run pm.sample."
        )
    if additions := process.design.additions:
        own = {model.rvs_to_values[rv] for name, rv in process.free.items() if name not in additions.variables}
        for variable in [*additions.variables.values(), *additions.mean_inputs.values()]:
            with graph_lock:
                graph = model.replace_rvs_by_values([variable])
            if not own.isdisjoint(ancestors(graph)):
                raise ValueError(
                    f"The range or the value of {variable.name} depends on one of the library's variables. "
                    "Give it fixed bounds and add a pm.Potential, or run pm.sample."
                )
    _require_same_density(process)
    return process.design


def modellers_part(model: pm.Model) -> pm.Model:
    """Return a copy of ``model`` without any built process, and without all that depends on one."""
    dropped = {name for process in built_processes(model) for name in process.own_names}
    named = model.named_vars.values()
    while more := {own.name for own in named if dropped & {rv.name for rv in parents(model, [own])}} - dropped:
        dropped |= more
    with graph_lock:
        graph, copies = fgraph_from_model(model)
        unwanted = {copies[variable] for variable in named if variable.name in dropped}
        part = FunctionGraph(outputs=[output for output in graph.outputs if output not in unwanted], clone=False)
        part._coords, part._dim_lengths = graph._coords, graph._dim_lengths
        return model_from_fgraph(part, mutate_fgraph=True)
