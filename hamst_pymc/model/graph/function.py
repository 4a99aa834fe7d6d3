"""A modeller's PyTensor graph as a function that the sampler's tape can call."""

import threading
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.mode import Mode

from hamst_pymc.model.graph.interpreter import graph_lock
from hamst_pymc.numerics.autodiff.functions import call
from hamst_pymc.numerics.autodiff.tape import Pullback
from hamst_pymc.runtime.types import Array, Tensor

_ONE_AT_A_TIME = threading.Lock()  # a PyTensor function keeps its inputs in storage that threads would share


class GraphFunction:
    """Computes ``outputs``, which have these ``shapes``, from ``inputs``. It is compiled when it is first called."""

    def __init__(
        self,
        inputs: Sequence[pt.TensorVariable],
        outputs: Sequence[pt.TensorVariable],
        shapes: Sequence[tuple[int, ...]],
        mode: Mode | None = None,
    ) -> None:
        self.inputs = list(inputs)
        self.shapes = list(shapes)
        self.mode = mode
        self.outputs = [pt.as_tensor(output).astype("float64") for output in outputs]

    def _compiled(self, inputs: list[pt.TensorVariable], outputs: list[pt.TensorVariable]) -> Any:
        return pm.compile(inputs, outputs, mode=self.mode, on_unused_input="ignore", trust_input=True)

    @cached_property
    def _forward(self) -> Any:
        with graph_lock:
            return self._compiled(self.inputs, self.outputs)

    @cached_property
    def _backward(self) -> Any:
        with graph_lock:
            weights = [output.type() for output in self.outputs]
            total = pt.sum([(weight * output).sum() for weight, output in zip(weights, self.outputs, strict=True)])
            slopes = pt.grad(total, self.inputs, disconnected_inputs="ignore") if self.inputs else []
            return self._compiled([*self.inputs, *weights], slopes)

    def __call__(self, *arguments: Tensor) -> tuple[Tensor, ...]:
        """Return the outputs, for plain or traced ``arguments``."""
        return call(self._with_gradient, self.shapes, *arguments)

    def _with_gradient(self, _: type | None, *arguments: Array) -> tuple[tuple[Array, ...], Pullback]:
        given = [np.array(value, dtype=entry.dtype) for value, entry in zip(arguments, self.inputs, strict=True)]
        forward = self._forward
        with _ONE_AT_A_TIME, np.errstate(all="ignore"):
            results = forward(*given)

        def pull(*weights: Array) -> tuple[Array, ...]:
            backward = self._backward
            with _ONE_AT_A_TIME:
                return tuple(backward(*given, *map(np.array, weights)))

        return tuple(results), pull
