"""Everything that the package takes from PyMC beyond its documented interface.

``tests/test_private_interfaces.py`` names each of these when PyMC changes it. Those of Numba are in
``numerics/kernels/compiled.py``, ``linking.py`` and ``simd.py``, and PyTensor's in ``model/graph/ops.py``.
"""

import inspect
from collections.abc import Callable, Sequence
from types import FrameType
from typing import Any, ClassVar, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.backends.ndarray import NDArray
from pymc.logprob.basic import transformed_conditional_logp
from pymc.pytensorf import rvs_in_graph
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_value_vars_from_user_vars
from pytensor.graph.traversal import ancestors
from rich.progress import TextColumn
from rich.table import Column

from hamst_pymc.runtime.types import Keywords

__all__ = ["StepMethodState", "dataclass_state", "get_value_vars_from_user_vars", "rvs_in_graph"]

NO_DRAWS = "Not enough samples"  # how pm.sample's error begins when it was stopped during tuning


def log_densities(model: pm.Model, terms: Sequence[pt.TensorVariable]) -> list[pt.TensorVariable]:
    """Return the summed log density of each of a ``model``'s variables or potentials, in its value variables.

    ``model.logp`` would derive the density of every variable first, which takes a second for a built model.
    """
    variables = [term for term in terms if term in model.basic_RVs]
    nodes = {variable.owner for variable in ancestors(variables)}
    needed = [variable for variable in model.basic_RVs if variable.owner in nodes]
    found = {}
    if variables:
        densities = transformed_conditional_logp(
            variables,
            rvs_to_values={variable: model.rvs_to_values[variable] for variable in needed},
            rvs_to_transforms={variable: model.rvs_to_transforms[variable] for variable in needed},
        )
        found = dict(zip(variables, densities, strict=True))
    return [found[term].sum() if term in found else model.replace_rvs_by_values([term])[0].sum() for term in terms]


class Step(BlockedStep):
    """A step that declares its state and its progress bar's columns through plain attributes."""

    state_class: ClassVar[type] = StepMethodState
    shown_stats: ClassVar[dict[str, tuple[str, str]]] = {}  # each one's title and format

    @property
    def _state_class(self) -> type:
        return self.state_class

    @classmethod
    def _progressbar_config(cls, n_chains: int = 1) -> tuple[list[Any], dict[str, list[int]]]:
        columns = [
            TextColumn(f"{{task.fields[{name}]{form}}}", table_column=Column(title, ratio=1))
            for name, (title, form) in cls.shown_stats.items()
        ]
        return columns, {name: [0] * n_chains for name in cls.shown_stats}

    @classmethod
    def _make_progressbar_update_functions(cls) -> tuple[Any, ...]:
        def update(stats: dict[str, Any]) -> dict[str, Any]:
            shown = {name: stats[name] for name in cls.shown_stats}
            return shown | ({"failing": shown["divergences"] > 0} if "divergences" in shown else {})

        return (update,)


def _caller(function_name: str) -> FrameType | None:
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_name != function_name:
        frame = frame.f_back
    return frame


def model_being_assigned() -> pm.Model | None:
    """Return the model whose steps PyMC is choosing. It shows ``competence`` only one variable of that model."""
    frame = _caller("assign_step_methods")
    return pm.Model.get_context(error_if_none=False) if frame is None else frame.f_locals["model"]


def claim_nuts_keywords() -> Keywords:
    """Take what ``pm.sample`` has set aside for NUTS, as it does a bare ``target_accept=``, if it is building steps.

    PyMC offers a step only the keywords under its own name, and raises if any others are left over.
    """
    frame = _caller("instantiate_steppers")
    return {} if frame is None else (frame.f_locals.get("step_kwargs") or {}).pop("nuts", {})


class FunctionTrace(NDArray):
    """PyMC's trace, filled by a Python function of the point's values, with no graph to compile."""

    @classmethod
    def of(cls, model: pm.Model, function: Callable[..., list[Any]], shapes: dict[str, tuple[int, ...]]) -> Self:
        """Return an empty trace of the variables in ``shapes``, whose values ``function`` lists."""
        variables = [model[name] for name in shapes]
        dtypes = dict.fromkeys(shapes, np.dtype(float))
        return cls(model=model, vars=variables, fn=function, var_shapes=shapes, var_dtypes=dtypes)

    def __copy__(self) -> Self:
        # PyMC copies the trace for each chain, and a shallow copy would share the draws.
        shared = {name: getattr(self, name) for name in ("model", "vars", "fn", "var_shapes", "var_dtypes")}
        return type(self)(**shared)


def distribution_name(op: Any) -> str | None:
    """Return the name of PyMC's continuous distribution that makes this ``op``, if one does."""
    names = [*pm.distributions.continuous.__all__, "Dirichlet", "MvNormal"]
    return next((name for name in names if getattr(getattr(pm, name), "rv_type", None) is type(op)), None)


def distribution_from(name: str, constants: list[Any]) -> Any:
    """Rebuild a distribution from its op's parameters, which are not always those of its own ``dist``."""
    return pm.Distribution.dist.__func__(getattr(pm, name), [pt.as_tensor(np.array(value)) for value in constants])
