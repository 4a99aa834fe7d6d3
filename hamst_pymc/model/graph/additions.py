"""What a user has added to a built model: potentials, other data, and variables of their own."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from hamst_pymc.model.graph.interpreter import graph_lock
from hamst_pymc.model.priors.families import Prior
from hamst_pymc.model.process.equations import Values
from hamst_pymc.numerics.autodiff.functions import call
from hamst_pymc.numerics.autodiff.tape import Pullback
from hamst_pymc.numerics.kernels.compiled import Array


def added_name(name: str) -> str:
    """Name a user's variable so that no equation can take it for one of its own inputs."""
    return f"added {name}"


@dataclass(frozen=True, eq=False)
class Unconstrained(Prior):
    """Stands for a user's variable on PyMC's unconstrained scale. Its density is among the additions."""

    start: Array

    def evaluate(self, z: Any) -> tuple[Any, Any]:
        """Return ``z`` as it is."""
        return z, 0.0

    def centre(self, shape: tuple[int, ...]) -> Array:
        """Return PyMC's first value, flat."""
        return self.start.ravel().copy()


class Additions:
    """The log density of the ``terms`` of a ``model``, as a function of its free variables' unconstrained values.

    ``own`` names the variables that the library built.
    """

    def __init__(self, model: pm.Model, terms: list[Any], own: set[str]) -> None:
        with graph_lock:
            self._density, point = model.logp(vars=terms), model.initial_point(0)
        used, values = set(ancestors([self._density])), model.rvs_to_values
        named = {rv.name if rv.name in own else added_name(rv.name): values[rv] for rv in model.free_RVs}
        self.inputs = {name: value for name, value in named.items() if value in used or name not in own}
        self.start = {name: np.asarray(point[value.name]) for name, value in named.items()}
        self.priors = {name: Unconstrained(self.start[name]) for name in self.inputs if name not in own}

    @property
    def continuous(self) -> bool:
        """Whether a gradient can move every added variable."""
        return all(value.dtype.startswith("float") for value in self.inputs.values())

    @cached_property
    def _function(self) -> Any:
        values = list(self.inputs.values())
        with graph_lock:
            slopes = pt.grad(self._density, values, disconnected_inputs="ignore") if values else []
            return pm.compile(values, [self._density, *slopes], on_unused_input="ignore")

    def evaluate(self, unconstrained: Values) -> Any:
        """Return the log density."""
        arguments = (np.reshape(unconstrained[name], self.start[name].shape) for name in self.inputs)
        return call(self._with_gradient, [()], *arguments)[0]

    def _with_gradient(self, _: type | None, *arguments: Array) -> tuple[tuple[float], Pullback]:
        density, *slopes = self._function(*map(np.array, arguments))
        return (float(density),), lambda weight: tuple(weight * slope for slope in slopes)
