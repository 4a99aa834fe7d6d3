"""What the step methods share: reading a PyMC point as parameters and anomalies, and writing it back."""

import difflib
import inspect
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.compound import Competence, CompoundStep

from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.graph.inspection import BuiltProcess, built_processes
from hamst_pymc.model.graph.pymc_internals import Step, get_value_vars_from_user_vars, model_being_assigned
from hamst_pymc.model.names import MISSING
from hamst_pymc.model.process.equations import Values
from hamst_pymc.runtime.quiet import log
from hamst_pymc.runtime.threads import one_blas_thread
from hamst_pymc.runtime.types import Array, Keywords, Seed, Tensors
from hamst_pymc.sampling.steps.points import Point, values_at

type Statistics = dict[str, Any]  # of one draw, by name
Stats = list[Statistics]

_GIVEN_TO_EVERY_STEP = ("initial_point", "compile_kwargs", "blocked")


class Assignment(NamedTuple):
    """A design, and for each of its free variables, by the sampler's name, its key in a point and its step's name."""

    design: BaseDesign
    keys: dict[str, str]
    steps: dict[str, str]


def step_names(process: BuiltProcess) -> dict[str, str]:
    """Name the step of each free variable. A variance is no longer conjugate if anything else depends on it."""
    design = process.as_built
    conjugate = set[str]()
    if "x" in process.free:
        conjugate = design.conjugate.keys() - process.read_by_additions
        if not process.replaced.keys().isdisjoint(design.unknowns.shared):
            conjugate.discard("noise")
    return {
        name: "momentum" if name == "x" else "variance" if name in conjugate else "collapsed" for name in process.free
    }


def _by_process(model: pm.Model, variables: Any) -> list[tuple[BuiltProcess, list[pt.TensorVariable]]]:
    """Return each built process that has any of the ``variables``, with those. None stands for all."""
    values = model.value_vars if variables is None else get_value_vars_from_user_vars(variables, model)
    found = []
    for process in built_processes(model):
        own = [value for value in values if value.name in process.keys.values()]
        if own or not values:
            found.append((process, own))
    return found


class DesignStep(Step):
    """A step for the models of `build_model`. Subclasses implement ``update``.

    Each leaves the joint posterior unchanged by itself, so they can run in any order, beside any other steps.
    """

    name: ClassVar[str]
    also_moves: ClassVar[tuple[str, ...]] = ()  # other steps whose variables this one may be given
    default_blocked = True
    default_tune_steps = 120

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        """Give each process a step of its own, if the variables that PyMC has assigned belong to several."""
        if keywords.get("vars") is not None:
            groups = _by_process(pm.modelcontext(keywords.get("model")), keywords["vars"])
            if len(groups) > 1:
                keywords = dict(cls.with_bare_keywords(keywords))
                del keywords["vars"]
                return CompoundStep([cls(vars=variables, **keywords) for _, variables in groups])
        return super().__new__(cls, *arguments, **keywords)

    @classmethod
    def with_bare_keywords(cls, keywords: Keywords) -> Keywords:
        """Add to ``keywords`` any that ``pm.sample`` was given under no step's name, and that this step takes."""
        return keywords

    def assignment(self, model: pm.Model, variables: Any) -> Assignment:
        """Find the process that the ``variables`` belong to, or raise if the steps cannot sample it."""
        groups = _by_process(model, variables)
        title = type(self).__name__
        if len(groups) != 1:
            raise ValueError(f"{title} needs a model from hamst.build_model, or vars= of one such process. Use NUTS.")
        process = groups[0][0]
        if process.refusal:
            raise ValueError(f"{title} cannot take this model from hamst.build_model. {process.refusal}")
        return Assignment(process.design, process.keys, step_names(process))

    def __init__(self, vars: Any = None, *, model: pm.Model | None = None, rng: Seed = None, **others: Any) -> None:
        self.refuse_unknown(others)
        model = pm.modelcontext(model)
        title = type(self).__name__
        design, self.keys, by_name = self.assignment(model, vars)
        self.design = design
        self.rng = np.random.default_rng(rng)
        self.tune = True
        steps = {self.keys[name]: step for name, step in by_name.items()}
        own = [value for value in model.value_vars if steps.get(value.name) == self.name]
        self.vars = own if vars is None else get_value_vars_from_user_vars(vars, model)
        if foreign := [var.name for var in self.vars if steps[var.name] not in (self.name, *self.also_moves)]:
            raise ValueError(f"{title} cannot draw {foreign[0]}. Leave out vars=, and it picks its own variables.")
        if not self.vars and self.name != "collapsed":
            raise ValueError(f"This model has nothing for {title} to draw. Leave that step out.")
        for name, prior in design.unknowns.priors.items():
            prior.centre(design.unknowns.shape(name))  # prepares a user's prior for evaluation

    @classmethod
    def refuse_unknown(cls, keywords: Keywords) -> None:
        """Raise if this step would ignore one of ``keywords``."""
        own = [name for name, p in inspect.signature(cls.__init__).parameters.items() if p.kind is p.KEYWORD_ONLY]
        for name in keywords.keys() - {*own, *_GIVEN_TO_EVERY_STEP}:
            remedy = "".join(f"Did you mean {near}? " for near in difflib.get_close_matches(name, own, 1))
            raise TypeError(f"{cls.__name__} takes no keyword {name!r}. {remedy}It takes {', '.join(own)}.")

    @classmethod
    def competence(cls, var: pt.TensorVariable, has_grad: bool) -> Competence:
        """Claim this step's variables of a model from `build_model`, and nothing else."""
        model = model_being_assigned()
        for process in [] if model is None else built_processes(model):
            names = [name for name, rv in process.free.items() if rv is var]
            if names and process.refusal is None and step_names(process)[names[0]] == cls.name:
                return Competence.IDEAL
            is_first = names and names[0] == next(iter(process.free))
            if is_first and process.refusal and cls.name == "collapsed":  # so that it is said once
                log.warning(f"The fast steps give way to NUTS, which mixes poorly on this model. {process.refusal}")
        return Competence.INCOMPATIBLE

    def step(self, point: Point) -> tuple[Point, Stats]:
        """Return the next point and this step's statistics."""
        with one_blas_thread():
            changes, stats = self.update(point)
        # PyMC's compiled functions take arrays, and fail on NumPy's scalars.
        moved = {self.keys[name]: np.asarray(value) for name, value in changes.items()}
        return point | {key: value.reshape(np.shape(point[key])) for key, value in moved.items()}, [stats]

    def update(self, point: Point) -> tuple[Tensors, Statistics]:
        """Return the new unconstrained values, by variable name, and the statistics."""
        raise NotImplementedError

    def read(self, point: Point) -> tuple[Tensors, Array]:
        """Return every parameter, and the complete anomalies (time, site), at ``point``."""
        p = values_at(self.design, self.keys, point)
        return p, self.design.completed_anomalies(p)

    def missing_cells(self, p: Values, anomalies: Array) -> dict[str, Array]:
        """Return the change that sets the missing cells to those of ``anomalies``."""
        design = self.design
        return {MISSING: design.from_anomalies(anomalies, p)[design.missing]} if MISSING in self.keys else {}

    def redrawn(self, p: Values, anomalies: Array) -> dict[str, Array] | None:
        """Return the change that draws x, if the model has it, and each site's trailing cells; None if that fails."""
        anomalies, momentum = self.design.draw_hidden(p, anomalies, self.rng)
        if not np.isfinite(momentum.sum() + anomalies.sum()):
            return None
        return ({"x": momentum} if "x" in self.keys else {}) | self.missing_cells(p, anomalies)
