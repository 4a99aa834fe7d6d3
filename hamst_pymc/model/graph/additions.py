"""What a modeller has added to a built model: potentials, other data, and variables of their own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import ancestors

from hamst_pymc.model.graph.function import GraphFunction
from hamst_pymc.model.graph.interpreter import INTERPRETED, graph_lock
from hamst_pymc.model.graph.pymc_internals import log_densities
from hamst_pymc.model.names import unconstrained_name
from hamst_pymc.model.priors.distributions import Prior
from hamst_pymc.runtime.types import Array, Tensor, Tensors


@dataclass(frozen=True, eq=False)
class Unconstrained(Prior):
    """Stands for a modeller's variable on PyMC's unconstrained scale. Its density is among the additions."""

    start: Array

    def evaluate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the unconstrained ``z`` and no density, since the modeller's graph holds this prior."""
        return z, 0.0

    def centre(self, shape: tuple[int, ...]) -> Array:
        """Return the value to start from, as a vector."""
        return self.start.ravel().copy()


class Additions:
    """The log density of some ``terms`` of a ``model``, and the ``mean_inputs`` that a modeller's own mean reads.

    Both are functions of the unconstrained values of the ``free`` variables, which are listed by the sampler's names.
    ``point`` is PyMC's initial point, and ``guess`` holds better starts for some of the variables.
    """

    def __init__(
        self,
        model: pm.Model,
        terms: Sequence[pt.TensorVariable],
        free: Mapping[str, pt.TensorVariable],
        mean_inputs: Mapping[str, pt.TensorVariable],
        point: Mapping[str, Array],
        guess: Mapping[str, Array] | None = None,
        mode: Mode | None = None,
    ) -> None:
        self.model = model
        self.terms = list(terms)
        self.mean_inputs = dict(mean_inputs)
        self.variables = {name: rv for name, rv in free.items() if name == unconstrained_name(rv.name)}
        with graph_lock:
            density = sum(log_densities(model, self.terms), pt.constant(0.0))
            outputs = [density, *model.replace_rvs_by_values(list(mean_inputs.values()))]
        values = {name: model.rvs_to_values[rv] for name, rv in free.items()}
        self.start = {name: np.asarray(point[value.name]) for name, value in values.items()}
        used = set(ancestors(outputs))
        self._inputs = {name: value for name, value in values.items() if value in used}

        self.priors = {}
        for name in self.variables:
            start = (guess or {}).get(name, self.start[name])
            self.priors[name] = Unconstrained(start if start.shape == self.start[name].shape else self.start[name])

        inputs = list(self._inputs.values())
        first = GraphFunction(inputs, outputs[1:], [], INTERPRETED)(*(self.start[name] for name in self._inputs))
        self._function = GraphFunction(inputs, outputs, [(), *map(np.shape, first)], mode)

    @property
    def reads(self) -> set[str]:
        """The free variables on which the added terms depend, by the sampler's names."""
        return set(self._inputs)

    def evaluate(self, unconstrained: Mapping[str, Tensor]) -> tuple[Tensor, Tensors]:
        """Return the log density, and the values of the mean's inputs."""
        arguments = [np.reshape(unconstrained[name], self.start[name].shape) for name in self._inputs]
        density, *values = self._function(*arguments)
        return density, dict(zip(self.mean_inputs, values, strict=True))
