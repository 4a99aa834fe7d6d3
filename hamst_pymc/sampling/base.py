"""What the step methods share: reading a PyMC point as parameters and anomalies, and writing it back."""

from functools import cache
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from threadpoolctl import ThreadpoolController

from hamst_pymc.model.build import MISSING, completed_anomalies, design_behind, design_of
from hamst_pymc.model.design import Design
from hamst_pymc.model.equations import Values
from hamst_pymc.numerics.compiled import Array
from hamst_pymc.sampling.points import Point, point_keys, values_at

Stats = list[dict[str, Any]]


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """Return a context that holds BLAS to one thread; ``blas_cores`` does not reach forked workers."""
    return _thread_pools().limit(limits=1, user_api="blas")


def step_name_for(design: Design, variable: str) -> str:
    """Name the step that a variable is assigned to."""
    return "momentum" if variable == "x" else "variance" if variable in design.conjugate else "collapsed"


class DesignStep(BlockedStep):
    """A step for the models of `build_model`. Subclasses implement ``update``."""

    name: ClassVar[str]
    default_blocked = True
    default_tune_steps = 250
    _state_class = StepMethodState

    def __init__(self, vars: Any = None, *, model: Any = None, rng: Any = None, **_: Any) -> None:
        model = pm.modelcontext(model)
        design = design_of(model)
        if design is None:
            raise ValueError(f"{type(self).__name__} needs an unchanged model from hamst.build_model. Use NUTS.")
        own = [rv for rv in model.free_RVs if step_name_for(design, rv.name) == self.name]
        self.vars = get_value_vars_from_user_vars(own if vars is None else vars, model)
        self.design, self.rng, self.tune = design, get_random_generator(rng), True
        self.keys = point_keys(model)
        for name, prior in design.unknowns.priors.items():
            prior.centre(design.unknowns.shape(name))  # prepares a user's prior for evaluation

    @classmethod
    def competence(cls, var: Any, has_grad: bool) -> Competence:
        """Claim this step's variables of an unchanged model from `build_model`, and nothing else."""
        design = design_behind(var)
        claimed = design is not None and step_name_for(design, var.name) == cls.name
        return Competence.IDEAL if claimed else Competence.INCOMPATIBLE

    def step(self, point: Point) -> tuple[Point, Stats]:
        """Return the next point and this step's statistics."""
        with one_blas_thread():
            changes, stats = self.update(point)
        return point | {self.keys[name]: np.asarray(value) for name, value in changes.items()}, [stats]

    def update(self, point: Point) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the new unconstrained values, by variable name, and the statistics."""
        raise NotImplementedError

    def read(self, point: Point) -> tuple[dict[str, Any], Array]:
        """Return every parameter, and the complete anomalies (time, site), at ``point``."""
        p = values_at(self.design, self.keys, point)
        return p, completed_anomalies(self.design, p)

    def missing_cells(self, p: Values, anomalies: Array) -> dict[str, Array]:
        """Return the change that sets the missing cells to those of ``anomalies``."""
        design = self.design
        return {MISSING: design.from_anomalies(anomalies, p)[design.missing]} if MISSING in self.keys else {}
