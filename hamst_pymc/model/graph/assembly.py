"""Writing a design's variables into a PyMC model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import ImputationWarning

from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.graph.interpreter import graph_lock
from hamst_pymc.model.graph.specification import Specification
from hamst_pymc.model.graph.variables import add_variable, flattened, momentum_variable, values_variable
from hamst_pymc.model.names import MISSING, model_name
from hamst_pymc.model.priors.distributions import Flat, Prior
from hamst_pymc.model.priors.given import Hierarchical, UnsavedPrior
from hamst_pymc.runtime.quiet import ignoring
from hamst_pymc.runtime.types import Tensors

type Dims = dict[str, tuple[str, ...]]


def dimensions(design: BaseDesign) -> tuple[dict[str, Any], Dims]:
    """Return the coordinates, and the dimensions of each variable that has any."""
    unknowns = design.unknowns
    columns = "site" if len(design.members) == 1 else "series"
    coords = {"time": design.data.times, columns: design.data.sites, **unknowns.coords}
    coords |= {member.names.dim("site"): member.design.data.sites for member in design.members}
    dims: Dims = {name: (dim,) for name, dim in unknowns.dims.items()}
    for field in unknowns.fields:
        dims |= {field.name: field.dims_of(0), field.modes: field.dims_of(1)}
        coords = {dim: np.arange(size) for dim, size in zip(field.dims_of(1), field.shape, strict=True)} | coords
    if unknowns.student_scales:
        dims[unknowns.student_scales.name] = ("time",)
    return coords, dims | dict.fromkeys("xy", ("time", columns))


def _add_coordinates(design: BaseDesign, model: pm.Model) -> Dims:
    """Add the coordinates, and return each variable's dimensions. One whose name is taken gets the model's prefix."""
    coords, dims = dimensions(design)
    names = {}
    for dim, labels in coords.items():
        differs = dim in model.coords and not np.array_equal(model.coords[dim], tuple(labels))
        names[dim] = f"{model.prefix or 'hamst'}_{dim}" if differs or dim in model.root.named_vars else dim
        if names[dim] not in model.coords:
            model.add_coord(names[dim], labels)
    return {name: tuple(names[dim] for dim in own) for name, own in dims.items()}


def _add_parameters(design: BaseDesign, priors: Mapping[str, Prior], dims: Dims) -> Tensors:
    """Add the random parameters and those that follow from them."""
    unknowns = design.unknowns
    # PyMC orders steps by their first variable, and a sweep's order is variance, collapsed, momentum.
    names = sorted(priors, key=lambda name: name not in design.conjugate)
    variables = {name: priors[name].register(name, unknowns.shape(name), dims.get(name)) for name in names}
    if design.linked_effects:
        variables |= design.linked_effects.register(design.constants | variables, dims)
    for member in design.members:
        for field in member.design.unknowns.fields:
            if (name := member.names.full(field.modes)) not in variables:
                variables[name] = field.register(name, member.own(design.constants | variables), dims[name])
    if student_scales := unknowns.student_scales:
        variables[student_scales.name] = student_scales.register(
            design.constants | variables, dims[student_scales.name]
        )
    for name, value in unknowns.derived(design.constants | variables, pt).items():
        variables[name] = pm.Deterministic(name, pt.as_tensor(value), dims=dims.get(name))
    return variables


def _add_variables(design: BaseDesign, priors: Mapping[str, Prior], mean_inputs: Tensors, with_momentum: bool) -> None:
    """Add the parameters, the values ``y``, any data that depend on them and any momentum ``x`` to the open model."""
    model = pm.modelcontext(None)
    shape = design.values.shape
    dims = _add_coordinates(design, model)
    variables = _add_parameters(design, priors, dims)
    transforms = {name: type(model.rvs_to_transforms[rv]) for name, rv in variables.items() if rv in model.free_RVs}
    p = design.with_added_means(design.constants | variables | mean_inputs, None, pt)
    mean = pt.broadcast_to(design.from_anomalies(0.0, p, pt), shape)
    inputs = design.process.select(p) | variables | mean_inputs
    bounds = design.family.intervals if design.censored.any() else None
    values = values_variable(design.process, inputs, mean, design.scale, bounds)
    specification = Specification(design, ("mean", *inputs), transforms)
    if design.missing.all():
        cells = add_variable(MISSING, flattened(values, shape), specification)
        y = pm.Deterministic("y", cells.reshape(shape), dims=dims["y"])
    else:
        with ignoring(ImputationWarning):
            y = add_variable("y", values, specification, observed=design.values, dims=dims["y"])
    for member in design.members:
        family = member.design.family
        if family.indirect.any():
            name = member.names.full(family.observed_name)
            family.at(family.indirect).register(name, y[:, member.columns][family.indirect], member.own(p))
    if design.has_momentum and with_momentum:
        momentum = momentum_variable(design.process, design.process.select(p), mean, y, design.scale)
        add_variable("x", momentum, dims=dims["x"])


def add_design(design: BaseDesign, model: pm.Model) -> pm.Model:
    """Add a design's variables to ``model``, which holds any variables that a modeller's own mean reads."""
    mean_inputs = {name: model.root[model_name(name)] for name in design.unknowns.added}
    with graph_lock, model:
        _add_variables(design, design.unknowns.priors, mean_inputs, with_momentum=True)
    return model


def model_of(design: BaseDesign) -> pm.Model:
    """Return a new PyMC model of a design to which nothing was added."""
    return add_design(design, pm.Model(name=design.options.prefix, model=None))


def stand_in_model(design: BaseDesign, for_chains: bool = False) -> pm.Model:
    """Return a model with a design's variables under the library's own names, and without the momentum.

    PyMC runs a fit's chains in it, and draws its predictions. Neither reads its priors, so a modeller's variables are
    flat: those that the chains move, or else those that a prediction reads.
    """
    priors = dict(design.unknowns.priors)
    for name, prior in priors.items():
        if isinstance(prior, UnsavedPrior):
            priors[name] = Flat()
        elif isinstance(prior, Hierarchical):
            priors[name] = prior.stand_in
    guesses = {name: design.guess[name] for name in design.unknowns.added}
    with graph_lock, pm.Model(model=None) as model:
        if for_chains:
            for name, moved in (design.additions.priors if design.additions else {}).items():
                pm.Flat(name, shape=moved.start.shape)
            mean_inputs = {name: pt.as_tensor(guess) for name, guess in guesses.items()}
        else:
            mean_inputs = {name: pm.Flat(name, shape=np.shape(guess)) for name, guess in guesses.items()}
        _add_variables(design, priors, mean_inputs, with_momentum=False)
    return model
