"""Priors that a user gives as PyMC distributions, and the JSON form of every prior."""

import threading
from collections.abc import Mapping
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from hamst_pymc.model.graph.interpreter import INTERPRETED, SIMPLIFIED, graph_lock
from hamst_pymc.model.graph.pymc_internals import distribution_from, distribution_name, rvs_in_graph
from hamst_pymc.model.priors.distributions import (
    Dirichlet,
    InverseGamma,
    Logistic,
    LogitNormal,
    LogNormal,
    Normal,
    PowerNormal,
    Prior,
    ShiftedLogNormal,
    TanhNormal,
    UpperLogitNormal,
)
from hamst_pymc.numerics.autodiff.functions import call
from hamst_pymc.numerics.autodiff.tape import Pullback
from hamst_pymc.runtime.types import Array, Tensor

_BUILT_IN: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        Normal,
        LogNormal,
        ShiftedLogNormal,
        LogitNormal,
        UpperLogitNormal,
        TanhNormal,
        PowerNormal,
        Logistic,
        InverseGamma,
    )
}

_BOUNDED_BY_PARAMETERS = ("Uniform", "TruncatedNormal", "Triangular", "Pareto", "Interpolated")
_ONE_AT_A_TIME = threading.Lock()  # a PyTensor function keeps its inputs in storage that threads would share


class UserPrior(Prior):
    """Any continuous PyMC distribution, evaluated through its own graph."""

    def __init__(self, distribution: pt.TensorVariable) -> None:
        self.distribution = distribution
        self._compiled: dict[tuple[int, ...], Any] = {}
        self._centres: dict[tuple[int, ...], Array] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _prepared, (self.distribution, list(self._centres))

    def register(self, name: str, shape: tuple[int, ...], dims: tuple[str, ...] | None) -> pt.TensorVariable:
        """Add the variable to the current model."""
        batch = shape[: len(shape) - self.distribution.owner.op.ndim_supp]
        return pm.modelcontext(None).register_rv(change_dist_size(self.distribution, batch), name, dims=dims)

    def centre(self, shape: tuple[int, ...]) -> Array:
        """Return a typical ``z`` for a value of this ``shape``."""
        if shape in self._centres:
            return self._centres[shape].copy()
        with graph_lock, pm.Model(model=None) as model:
            variable = self.register("value", shape, None)
            z = model.rvs_to_values[variable]
            (value,) = model.replace_rvs_by_values([variable])
            density = model.logp()
            slope = pt.grad(value.sum(), z) if variable.owner.op.ndim_supp == 0 else pt.jacobian(value, z)
            centre = np.asarray(model.initial_point(0)[z.name], dtype=float)
            graph = [value, density, pt.grad(density, z), slope]
            self._compiled[centre.shape] = pm.compile([z], graph, mode=SIMPLIFIED)
        self._centres[shape] = centre
        return centre.copy()

    def evaluate(self, z: Tensor) -> tuple[Tensor, ...]:
        """Return the value, and the log density of ``z``."""
        shape = next(shape for shape, centre in self._centres.items() if centre.shape == np.shape(z))
        return call(self._with_gradient, [shape, ()], z)

    def _with_gradient(self, _: type | None, z: Array) -> tuple[tuple[Tensor, float], Pullback]:
        with _ONE_AT_A_TIME:
            value, density, score, slope = self._compiled[np.shape(z)](z)

        def pull(d_value: Array, d_density: float) -> tuple[Array]:
            return (d_density * score + (d_value @ slope if slope.ndim == 2 else d_value * slope),)

        return (value[()], float(density)), pull

    def log_density(self, values: Array) -> Array:
        """Return the log density of each of some ``values`` (...), on their own scale."""
        with graph_lock:
            return pm.compile([], pm.logp(self.distribution, values), mode=INTERPRETED)()


def _prepared(distribution: pt.TensorVariable, shapes: list[tuple[int, ...]]) -> UserPrior:
    prior = UserPrior(distribution)
    for shape in shapes:
        prior.centre(shape)
    return prior


@dataclass(frozen=True, eq=False)
class Hierarchical(Prior):
    """A ``distribution`` whose parameters are a user's variables. Its density is among the model's additions.

    The ``stand_in`` has constant parameters, and the same transform.
    """

    distribution: pt.TensorVariable
    stand_in: UserPrior

    def register(self, name: str, shape: tuple[int, ...], dims: tuple[str, ...] | None) -> pt.TensorVariable:
        """Add the variable to the current model."""
        return UserPrior(self.distribution).register(name, shape, dims)

    def centre(self, shape: tuple[int, ...]) -> Array:
        """Return a typical ``z`` for a value of this ``shape``."""
        return self.stand_in.centre(shape)

    def evaluate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the value, and no density."""
        return self.stand_in.evaluate(z)[0], 0.0


def hierarchical_priors(model: pm.Model, priors: Mapping[str, Tensor]) -> dict[str, Hierarchical]:
    """Return those of ``priors`` whose parameters are random variables of ``model``."""
    found = {}
    for name, given in priors.items():
        op = given.owner.op if isinstance(given, pt.TensorVariable) and given.owner and not given.name else None
        parameters = list(op.dist_params(given.owner)) if op is not None and hasattr(op, "dist_params") else []
        if rvs_in_graph(parameters) & set(model.free_RVs):
            if (kind := distribution_name(op)) in (None, *_BOUNDED_BY_PARAMETERS):
                raise TypeError(
                    f"priors[{name!r}] has random parameters, so its range must not depend on them. "
                    "Use one of PyMC's plain distributions, such as Normal, LogNormal, Gamma or Beta."
                )
            with graph_lock:
                graph = model.replace_rvs_by_values(parameters)
                point = model.initial_point(0)
                starts = model.compile_fn(graph, inputs=model.value_vars, mode=INTERPRETED, on_unused_input="ignore")
                found[name] = Hierarchical(given, UserPrior(distribution_from(str(kind), starts(point))))
    return found


@dataclass(frozen=True)
class UnsavedPrior(Prior):
    """Stands, in a loaded fit, for a prior that was Python code. Predictions do not need it."""

    description: str

    def register(self, name: str, shape: tuple[int, ...], dims: tuple[str, ...] | None) -> pt.TensorVariable:
        """Raise, since a prior that was not saved cannot be added to a model."""
        return self.centre(shape)

    def centre(self, shape: tuple[int, ...]) -> Array:
        """Raise, since a prior that was not saved has no known centre."""
        raise ValueError(
            f"The prior {self.description} is code, which a saved fit does not hold. "
            "Pass it again: hamst.build_model(fit.panel, priors=...)."
        )


def _named_form(distribution: pt.TensorVariable) -> tuple[str, list[Array]] | None:
    """Return the name in PyMC and the constant parameters that rebuild ``distribution``, if any do."""
    op = distribution.owner.op
    if (name := distribution_name(op)) is None:
        return None
    with graph_lock:
        constants = pytensor.function([], list(op.dist_params(distribution.owner)), mode=INTERPRETED)()
    return name, [np.asarray(constant, dtype=float) for constant in constants]


def as_prior(name: str, given: Any) -> Prior | Array:
    """Convert one entry of ``priors=`` to a prior, or to an array if it fixes the parameter."""
    if isinstance(given, Prior):
        return given
    remedy = f"Give a number to fix {name}, or an unnamed distribution such as pm.LogNormal.dist(0, 1)."
    if not isinstance(given, pt.TensorVariable):
        try:
            fixed = np.array(given, dtype=float)
        except (TypeError, ValueError):
            raise TypeError(f"priors[{name!r}] is {given!r}. {remedy}") from None
        if not np.isfinite(fixed).all():
            raise ValueError(f"priors[{name!r}] is not finite. {remedy}")
        return fixed
    op = given.owner.op if given.owner else None
    if not hasattr(op, "dist_params") or given.name or not given.dtype.startswith("float"):
        raise TypeError(f"priors[{name!r}] is not a free-standing continuous distribution. {remedy}")
    form = _named_form(given)
    if form is None:
        return UserPrior(given)
    if rvs_in_graph(list(given.owner.op.dist_params(given.owner))):
        raise TypeError(
            f"priors[{name!r}] has random parameters. For a hierarchy, make them named variables, call "
            "hamst.build_model inside their `with pm.Model():`, and pass that model to hamst.fit."
        )
    kind, constants = form
    if kind == "Dirichlet":
        return Dirichlet(tuple(constants[0].tolist()))
    if kind in ("Normal", "LogNormal", "LogitNormal", "InverseGamma") and all(
        constant.size == 1 for constant in constants
    ):
        return _BUILT_IN[kind](*(constant.item() for constant in constants))
    return UserPrior(given)


def to_json(prior: Prior | Array) -> dict[str, Any]:
    """Describe a prior or a fixed value by names and numbers alone."""
    if not isinstance(prior, Prior):
        return {"kind": "fixed", "arguments": np.asarray(prior).tolist()}
    if isinstance(prior, Hierarchical):
        return to_json(UnsavedPrior(f"{prior.distribution.owner.op.name} with random parameters"))
    if isinstance(prior, UserPrior):
        form = _named_form(prior.distribution)
        if form is None:
            return to_json(UnsavedPrior(str(prior.distribution.owner.op)))
        return {"kind": "pymc", "name": form[0], "arguments": [constant.tolist() for constant in form[1]]}
    return {"kind": type(prior).__name__, "arguments": astuple(prior)}  # type: ignore[call-overload]


def from_json(described: dict[str, Any]) -> Prior | Array:
    """Undo ``to_json``."""
    kind, arguments = described["kind"], described["arguments"]
    if kind == "fixed":
        return np.array(arguments, dtype=float)
    if kind == "pymc":
        return UserPrior(distribution_from(described["name"], arguments))
    if kind == "UnsavedPrior":
        return UnsavedPrior(*arguments)
    return Dirichlet(tuple(arguments[0])) if kind == "Dirichlet" else _BUILT_IN[kind](*arguments)
