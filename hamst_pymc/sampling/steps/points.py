"""Reading PyMC's points, which hold each variable on its unconstrained scale."""

import numpy as np
import pymc as pm

from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.graph.assembly import dimensions
from hamst_pymc.model.graph.interpreter import graph_lock
from hamst_pymc.model.graph.pymc_internals import FunctionTrace
from hamst_pymc.model.graph.variables import START_BEYOND
from hamst_pymc.model.names import MISSING
from hamst_pymc.runtime.types import Array, Tensor, Tensors

Point = dict[str, Array]


def point_keys(model: pm.Model) -> dict[str, str]:
    """Return each free variable's key in a point, in the point's order."""
    return {rv.name: model.rvs_to_values[rv].name for rv in model.free_RVs}


def values_at(design: BaseDesign, keys: dict[str, str], point: Point) -> Tensors:
    """Return every variable and parameter at ``point``."""
    variables = {name: point[key][()] for name, key in keys.items()}
    if design.additions and design.unknowns.added:
        variables |= design.additions.evaluate(variables)[1]
    for name, prior in design.unknowns.priors.items():
        variables[name] = prior.evaluate(variables[name])[0]
    if student_scales := design.unknowns.student_scales:
        variables[student_scales.name] = np.exp(variables[student_scales.name])
    return design.parameters(variables)


def quick_trace(design: BaseDesign, model: pm.Model, names: list[str]) -> FunctionTrace:
    """Return an empty trace of the named variables of a design's stand-in ``model``, which is filled from NumPy."""
    keys = point_keys(model)

    def evaluate(*values: Array) -> list[Tensor]:
        p = values_at(design, keys, dict(zip(keys.values(), values, strict=True)))
        return [p[name] for name in names]

    coords, dims = dimensions(design)
    shapes = {name: tuple(len(coords[dim]) for dim in dims.get(name, ())) for name in names}
    if MISSING in names:
        shapes |= {MISSING: (int(design.missing.sum()),)}
    if design.additions:
        shapes |= {name: prior.start.shape for name, prior in design.additions.priors.items()}
    return FunctionTrace.of(model, evaluate, shapes)


def changed_start(design: BaseDesign, keys: dict[str, str], point: Point, usual: Point) -> dict[str, Array]:
    """Return the unconstrained values, by name, in which a chain's first ``point`` is not PyMC's ``usual`` one."""
    given = {name: point[key] for name, key in keys.items() if name not in ("x", MISSING)}
    given = {name: z for name, z in given.items() if keys[name] not in usual or not np.allclose(z, usual[keys[name]])}
    if MISSING in keys:
        # By default the gaps start at the mean, wherever that starts, or else beyond their bounds.
        p = values_at(design, keys, point)
        lowest, highest = design.anomalies(design.family.intervals, p)
        expected = np.clip(0.0, lowest + START_BEYOND, highest - START_BEYOND)
        moved = (design.completed_anomalies(p) - expected)[design.gaps]
        if not np.allclose(moved, 0.0, atol=1e-6):
            given |= {MISSING: point[MISSING]}
    return given


def usual_start(model: pm.Model) -> Point:
    """Return PyMC's first point, without the variables whose start was set on the model."""
    with graph_lock:
        point = model.initial_point()
    chosen = [model.rvs_to_values[rv].name for rv, value in model.rvs_to_initial_values.items() if value is not None]
    return {key: value for key, value in point.items() if key not in chosen}
