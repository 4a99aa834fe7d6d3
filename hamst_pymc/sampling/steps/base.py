"""What the step methods share: reading a PyMC point as parameters and anomalies, and writing it back."""

import difflib
import inspect
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import Competence

from hamst_pymc.model.graph.build import MISSING, additions_to, completed_anomalies, design_of, model_behind, name_in
from hamst_pymc.model.graph.pymc_internals import Step, get_value_vars_from_user_vars
from hamst_pymc.model.process.equations import Values
from hamst_pymc.numerics.kernels.compiled import Array
from hamst_pymc.runtime.threads import one_blas_thread
from hamst_pymc.sampling.steps.points import Point, point_keys, values_at

Stats = list[dict[str, Any]]

_GIVEN_TO_EVERY_STEP = ("initial_point", "compile_kwargs", "blocked")


def step_names(model: pm.Model) -> dict[str, str]:
    """Name the step of each free variable. A variance that a user's addition depends on is no longer conjugate."""
    design, additions = design_of(model), additions_to(model)
    conjugate = (
        design.conjugate.keys() - (additions.inputs if additions else ())
        if design and "x" in model.named_vars
        else set()
    )
    return {
        name: "momentum" if name == "x" else "variance" if name in conjugate else "collapsed"
        for name in point_keys(model)
    }


class DesignStep(Step):
    """A step for the models of `build_model`. Subclasses implement ``update``.

    Each leaves the joint posterior unchanged by itself, so they can run in any order, beside any other steps.
    """

    name: ClassVar[str]
    also_moves: ClassVar[tuple[str, ...]] = ()  # other steps whose variables this one may be given
    default_blocked = True
    default_tune_steps = 120

    def __init__(self, vars: Any = None, *, model: Any = None, rng: Any = None, **others: Any) -> None:
        self.refuse_unknown(others)
        model, title = pm.modelcontext(model), type(self).__name__
        design = design_of(model)
        if design is None:
            raise ValueError(
                f"{title} needs a model from hamst.build_model, with no addition that is discrete or depends on x "
                "or on a gap. Use NUTS."
            )
        self.design, self.rng, self.tune, self.keys = design, np.random.default_rng(rng), True, point_keys(model)
        steps = {self.keys[name]: step for name, step in step_names(model).items()}
        own = [rv for rv in model.free_RVs if steps[self.keys[name_in(model, rv)]] == self.name]
        self.vars = get_value_vars_from_user_vars(own if vars is None else vars, model)
        if foreign := [var.name for var in self.vars if steps[var.name] not in (self.name, *self.also_moves)]:
            raise ValueError(f"{title} cannot draw {foreign[0]}. Leave out vars=, and it picks its own variables.")
        if not self.vars and self.name != "collapsed":
            raise ValueError(f"This model has nothing for {title} to draw. Leave that step out.")
        for name, prior in design.unknowns.priors.items():
            prior.centre(design.unknowns.shape(name))  # prepares a user's prior for evaluation

    @classmethod
    def refuse_unknown(cls, keywords: dict[str, Any]) -> None:
        """Raise if this step would ignore one of ``keywords``."""
        own = [name for name, p in inspect.signature(cls.__init__).parameters.items() if p.kind is p.KEYWORD_ONLY]
        for name in keywords.keys() - {*own, *_GIVEN_TO_EVERY_STEP}:
            remedy = "".join(f"Did you mean {near}? " for near in difflib.get_close_matches(name, own, 1))
            raise TypeError(f"{cls.__name__} takes no keyword {name!r}. {remedy}It takes {', '.join(own)}.")

    @classmethod
    def competence(cls, var: Any, has_grad: bool) -> Competence:
        """Claim this step's variables of a model from `build_model`, and nothing else."""
        model = model_behind(var)
        claimed = model is not None and step_names(model)[name_in(model, var)] == cls.name
        return Competence.IDEAL if claimed else Competence.INCOMPATIBLE

    def step(self, point: Point) -> tuple[Point, Stats]:
        """Return the next point and this step's statistics."""
        with one_blas_thread():
            changes, stats = self.update(point)
        # PyMC's compiled functions take arrays, and fail on NumPy's scalars.
        moved = {self.keys[name]: np.asarray(value) for name, value in changes.items()}
        return point | {key: value.reshape(np.shape(point[key])) for key, value in moved.items()}, [stats]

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

    def redrawn(self, p: Values, anomalies: Array) -> dict[str, Array] | None:
        """Return the change that draws x, if the model has it, and each site's trailing cells; None if that fails."""
        anomalies, momentum = self.design.draw_hidden(p, anomalies, self.rng)
        if not np.isfinite(momentum.sum() + anomalies.sum()):
            return None
        return ({"x": momentum} if "x" in self.keys else {}) | self.missing_cells(p, anomalies)
