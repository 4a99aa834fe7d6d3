"""Reading a PyMC model that holds a built process: what has been added to it, and what has been changed."""

from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.graph.additions import Additions
from hamst_pymc.model.graph.interpreter import evaluated, initial_point
from hamst_pymc.model.graph.specification import ProcessVariable, is_random, parents, process_variables, with_data
from hamst_pymc.model.names import MISSING, is_added, model_name, unconstrained_name
from hamst_pymc.model.priors.given import Hierarchical
from hamst_pymc.runtime.types import Array

_OWN_PROCESS = "Write the model with hamst.HamiltonianProcess, and run pm.sample."


class BuiltProcess:
    """A process from `build_model`, as it stands in a ``model`` now.

    ``members`` are the model's random variables and potentials that its steps answer for. Those are all of them,
    unless the model holds further built processes, which are ``linked`` if they share anything with this one.
    """

    def __init__(
        self, model: pm.Model, variable: ProcessVariable, members: list[pt.TensorVariable], linked: bool = False
    ) -> None:
        self.model = model
        self.variable = variable
        self.members = members
        self.linked = linked
        self.inputs = variable.inputs
        origin = variable.specification.origin
        assert isinstance(origin, BaseDesign)
        self.as_built = origin
        self.prefix = variable.name.removesuffix("y").removesuffix("::")
        self.own_names = {model_name(name, self.prefix): name for name in origin.variable_names}

    def named(self, name: str) -> pt.TensorVariable | None:
        """Return the model's variable that the library knows by this ``name``."""
        return self.model.named_vars.get(model_name(name, self.prefix))

    @cached_property
    def free(self) -> dict[str, pt.TensorVariable]:
        """The free variables, by the sampler's names, in the order of a point."""
        members = [rv for rv in self.model.free_RVs if rv in self.members]
        return {self.own_names.get(rv.name) or unconstrained_name(rv.name): rv for rv in members}

    @property
    def keys(self) -> dict[str, str]:
        """Each free variable's key in a point."""
        return {name: self.model.rvs_to_values[rv].name for name, rv in self.free.items()}

    @cached_property
    def added_terms(self) -> list[pt.TensorVariable]:
        """The terms of the log density that the library's own fast density lacks."""
        priors = self.as_built.unknowns.priors
        return [
            term
            for term in self.members
            if term.name not in self.own_names or isinstance(priors.get(self.own_names[term.name]), Hierarchical)
        ]

    @cached_property
    def read_by_additions(self) -> set[str]:
        """The library's variables on which the added terms depend."""
        read = parents(self.model, self.added_terms) | set(self.added_terms)
        return {self.own_names[variable.name] for variable in read if variable.name in self.own_names}

    @cached_property
    def replaced(self) -> dict[str, pt.TensorVariable]:
        """The op's inputs that ``pm.do`` or ``pm.observe`` have put in place of the library's variables."""
        unknowns = self.as_built.unknowns
        found = {}
        for name in unknowns.names:
            if not is_added(name) and self.inputs[name] is not self.free.get(name):
                found[name] = self.inputs[name]
        sources = {field.name: field.modes for field in unknowns.fields}
        for member in self.as_built.members:
            sources |= member.names.in_full(dict.fromkeys(member.design.unknowns.shared, member.names.full("noise")))
        for name, source in sources.items():
            renamed = f"do_{model_name(name, self.prefix)}" in self.model.named_vars
            detached = source in self.inputs and self.inputs[source] not in set(ancestors([self.inputs[name]]))
            if name not in unknowns.interventions and (
                renamed or detached or self.named(name) not in self.model.deterministics
            ):
                found[name] = self.inputs[name]
        return dict(zip(found, with_data(self.model, list(found.values())), strict=True))

    def _observed(self, name: str) -> Array | None:
        variable = self.named(name)
        return evaluated(self.model.rvs_to_values[variable]) if variable in self.model.observed_RVs else None

    @cached_property
    def initial_point(self) -> dict[str, Array]:
        """The model's initial point."""
        return initial_point(self.model)

    @cached_property
    def other_values(self) -> Array | None:
        """The values (time, site) with NaN in gaps, if ``pm.observe`` has given ``y`` others than it was built for."""
        design = self.as_built
        observed = self._observed("y_observed" if design.missing.any() else "y")
        if observed is None or np.array_equal(observed.ravel(), design.values[~design.missing]):
            return None
        values = design.values.copy()
        values[~design.missing] = observed.ravel()
        return values

    @cached_property
    def refusal(self) -> str | None:
        """Why the library's steps cannot sample the model, and the way round; None if they can."""
        design = self.as_built
        if self.linked:
            return f"Two built processes share a variable. Fit each in a model of its own. Or else: {_OWN_PROCESS}"
        for rv in self.free.values():
            if not rv.dtype.startswith("float"):
                return f"{rv.name} is discrete, so no gradient can move it. Marginalise it. Or else: {_OWN_PROCESS}"
        for name, meaning in (("x", "the momentum x"), (MISSING, "a gap, or another unknown cell of y")):
            if name in self.read_by_additions:
                return f"An addition depends on {meaning}, which the steps integrate out or rescale. {_OWN_PROCESS}"
        if self.named("x") in self.model.observed_RVs:
            return "The momentum x is observed, but the steps integrate it out. Leave it free, or use NUTS."
        exact = "y_observed" if design.missing.any() else "y"
        is_observed = design.missing.all() or self.named(exact) in self.model.observed_RVs
        if not is_observed or design.missing.any() != (MISSING in self.free):
            return "The cells of y that are observed have changed. Put the new data in a panel, and build it again."
        for member in design.members:
            family = member.design.family
            name = member.names.full(family.observed_name)
            readings = family.readings[family.indirect]
            if len(readings) and not np.array_equal(np.asarray(self._observed(name)), readings):
                return f"The {name} have changed. Put the new ones in a panel, and build it again."
        for name, value in self.replaced.items():
            if is_random(self.model, value):
                return (
                    f"pm.do has made {name} depend on other variables. Set it to numbers, or let its prior depend on "
                    "those variables, through priors=."
                )
            if name not in design.unknowns.priors and name in design.unknowns.names:
                return f"The steps cannot hold {name} fixed. Set the quantity that follows from it, or drop that part."
        for name, kind in self.variable.specification.transforms.items():
            if name in self.free and type(self.model.rvs_to_transforms[self.free[name]]) is not kind:
                return f"The transform of {name} has changed, but the steps move it on its usual scale. Undo that."
        return None

    @cached_property
    def design(self) -> BaseDesign:
        """The design with every change and addition, for a model that has no `refusal`."""
        design = self.as_built
        held = {name: evaluated(value) for name, value in self.replaced.items()}
        added = tuple(str(term.name) for term in self.added_terms)
        if held:
            design = design.with_interventions({**design.options.interventions, **held})
        if self.other_values is not None:
            design = design.with_values(self.other_values)
        additions = None
        options = design.options.changed(prefix=self.prefix, added=added)
        if added or options.own_means:
            mean_inputs = {name: value for name, value in self.inputs.items() if is_added(name)}
            guess = {name: start for own in options.own_means for name, start in own.start.items()}
            additions = Additions(self.model, self.added_terms, self.free, mean_inputs, self.initial_point, guess)
        elif not self.prefix:
            return design
        return design.with_additions(options, additions)


def _connected(model: pm.Model, first: set[pt.TensorVariable]) -> set[pt.TensorVariable]:
    """Return the random variables and potentials that share a variable with the ``first`` ones, however indirectly."""
    cliques = [{term} | parents(model, [term]) for term in [*model.basic_RVs, *model.potentials]]
    found = set(first)
    while more := set().union(*(clique for clique in cliques if clique & found)) - found:
        found |= more
    return found


def built_processes(model: pm.Model) -> list[BuiltProcess]:
    """List the processes that `build_model` has put in a ``model``, or in the one that it was made from."""
    variables = [own for own in process_variables(model) if isinstance(own.specification.origin, BaseDesign)]
    terms = [*model.basic_RVs, *model.potentials]
    processes = [BuiltProcess(model, variable, terms) for variable in variables]
    if len(processes) < 2:
        return processes
    groups = [_connected(model, {term for term in terms if term.name in own.own_names}) for own in processes]
    groups[0] |= set(terms).difference(*groups)
    linked = sum(map(len, groups)) > len(terms)
    return [
        BuiltProcess(model, variable, [term for term in terms if term in group], linked)
        for variable, group in zip(variables, groups, strict=True)
    ]


def design_of(model: pm.Model) -> BaseDesign:
    """Return the design of a ``model`` that holds one built process, or raise if the steps cannot sample it."""
    return only_process(model).design


def only_process(model: pm.Model) -> BuiltProcess:
    """Return the one built process of a ``model``, or raise if it has none, several, or one that has a refusal."""
    processes = built_processes(model)
    if not processes:
        raise ValueError(
            "The model holds no process from hamst.build_model. Build it with that, and give your own mean as mean=. "
            "For a HamiltonianProcess, run pm.sample and then hamst.compute_log_likelihood."
        )
    if len(processes) > 1:
        raise ValueError("The model holds several built processes, but a fit is of one. Build each in its own model.")
    if refusal := processes[0].refusal:
        raise ValueError(f"The library's steps cannot take this model. {refusal}")
    return processes[0]
