"""A function of arrays, recorded once, and then evaluated and differentiated at the speed of compiled code."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hamst_pymc.numerics.autodiff.tape import Tape
from hamst_pymc.numerics.autodiff.traced import Traced
from hamst_pymc.runtime.types import Array


def _gathered(entry: Any, memory: Array) -> Any:
    if isinstance(entry, dict):
        return {name: _gathered(own, memory) for name, own in entry.items()}
    return memory[entry.cells] if type(entry) is Traced else entry


class Program:
    """Records a ``function`` of inputs with these ``shapes``. It returns a number, and a dict of other results.

    Whatever else the function reads is a constant from then on. `value` and `slopes` refer to this thread's last run.
    """

    def __init__(self, function: Callable[..., tuple[Any, dict[str, Any]]], shapes: list[tuple[int, ...]]) -> None:
        self._tape = tape = Tape()
        self._inputs = [tape.variable(shape) for shape in shapes]
        total, results = function(*(Traced(tape, slot.cells) for slot in self._inputs))
        self._total = int((Traced(tape, 0) + total).cells)
        self._results = dict(results)
        tape.finish()

    def run(self, inputs: list[Any], precision: type | None = None) -> tuple[float, Array]:
        """Return the number and, given the ``precision`` that it needs, its gradient in the first input."""
        memory, adjoints, _ = self._tape.workspace()
        for slot, values in zip(self._inputs, inputs, strict=True):
            memory[slot.span] = np.ravel(values)
        with np.errstate(all="ignore"):
            self._tape.replay(self._total, precision)
        return float(memory[self._total]), adjoints[self._inputs[0].span].copy()

    def value(self, name: str) -> Any:
        """Return the named result of the last run."""
        return _gathered(self._results[name], self._tape.workspace()[0])

    def slopes(self, name: str) -> Mapping[str, Any]:
        """Return the gradient of the last run's total in the named result."""
        return _gathered(self._results[name], self._tape.workspace()[1])
