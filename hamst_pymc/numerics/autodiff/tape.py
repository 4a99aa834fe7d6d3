"""A record of operations on addresses, and its replay.

Variables get the addresses from one upward, and constants count down from the end of the memory. Address zero holds
zero, so NumPy's functions that pad with zeros work on arrays of addresses as they do on numbers.
"""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hamst_pymc.numerics.kernels.compiled import run
from hamst_pymc.numerics.kernels.replay import sweep_back, sweep_forward
from hamst_pymc.runtime.types import Array

type Pullback = Callable[..., tuple[Any, ...]]  # from the gradient in a function's results to that in its arguments
# Takes the precision that a gradient may have, or None if none is wanted, and then its arguments.
type Differentiable = Callable[..., tuple[tuple[Any, ...], Pullback]]


@dataclass(frozen=True)
class Slot:
    """Consecutive addresses that hold an array."""

    start: int
    shape: tuple[int, ...]

    @cached_property
    def span(self) -> slice:
        """The range of the slot's addresses."""
        return slice(self.start, self.start + math.prod(self.shape))

    @property
    def cells(self) -> Array:
        """The address of each entry."""
        return np.arange(self.span.start, self.span.stop).reshape(self.shape)


class Call(NamedTuple):
    """A call of a Python function, between two runs of operations."""

    n_before: int
    function: Differentiable
    arguments: tuple[Any, ...]  # slots, constants, or named tuples of both
    results: tuple[Slot, ...]


def _read(entry: Any, memory: Array) -> Any:
    if type(entry) is Slot:
        return memory[entry.span].reshape(entry.shape) if entry.shape else memory[entry.start]
    if isinstance(entry, tuple):
        return type(entry)(*(_read(own, memory) for own in entry))  # a named tuple
    return entry


def _add(entry: Any, slopes: Any, adjoints: Array) -> None:
    if type(entry) is Slot:
        adjoints[entry.span] += slopes.ravel() if entry.shape else slopes
    elif isinstance(entry, tuple):
        for own, own_slopes in zip(entry, slopes, strict=True):
            _add(own, own_slopes, adjoints)


class Tape:
    """Records until it is first replayed. Threads may replay it side by side, since each has its own memory."""

    def __init__(self) -> None:
        self.n_variables = 1
        self.n_constants = 0
        self.n_cells = 0
        self.operations: list[tuple[int, ...]] = []
        self.calls: list[Call] = []
        self._cells = list[Array]()
        self._constants = list[Array]()
        self._own = threading.local()
        self._stored: dict[Any, tuple[Array, int, Array]] = {}

    def variable(self, shape: tuple[int, ...]) -> Slot:
        """Reserve addresses for an input or a result."""
        slot = Slot(self.n_variables, shape)
        self.n_variables = slot.span.stop
        return slot

    def constant(self, value: Any) -> Slot:
        """Store an array, unless it is there already."""
        array = np.asarray(value, dtype=float)
        key = (array.ctypes.data, array.shape, array.strides) if array.ndim else array.item()
        # An array may have been changed in place since it was stored.
        if key not in self._stored or not np.array_equal(self._stored[key][2], array.ravel(), equal_nan=True):
            self._constants.append(array.flatten())
            self.n_constants += array.size
            # Keeping the array keeps its key from being reused.
            self._stored[key] = array, -self.n_constants, self._constants[-1]
        return Slot(self._stored[key][1], array.shape)

    def record(self, code: int, result: Slot, first: Any, second: Any, length: int = 0) -> None:
        """Add an operation on the addresses ``first`` and ``second``."""
        self._cells += [np.ravel(first).astype(np.int32), np.ravel(second).astype(np.int32)]
        size = result.span.stop - result.start
        split = self.n_cells + self._cells[-2].size
        if size:
            self.operations.append((code, result.start, size, self.n_cells, split, length))
        self.n_cells = split + self._cells[-1].size

    def finish(self) -> None:
        """Put the record in the form that the kernels take."""
        self.cells = (np.concatenate([*self._cells, np.zeros(1, np.int32)]) % self.length).astype(np.uint32)
        operations = np.array(self.operations, dtype=np.int64).reshape(-1, 6)
        self.runs = np.split(operations, [call.n_before for call in self.calls])
        self.constants = np.concatenate([*self._constants[::-1], []])
        del self._cells, self._constants, self._stored

    @property
    def length(self) -> int:
        """The number of addresses, for variables and constants together."""
        return self.n_variables + self.n_constants

    def workspace(self) -> tuple[Array, Array, Array]:
        """Return this thread's values, their adjoints, which are the result's derivatives in them, and spare rows."""
        if not hasattr(self._own, "arrays"):
            spare = np.empty((3, max((operation[2] for operation in self.operations), default=0)))
            self._own.arrays = np.append(np.zeros(self.n_variables), self.constants), np.zeros(self.length), spare
        return self._own.arrays

    def replay(self, result: int, precision: type | None) -> None:
        """Compute every value from the inputs in the workspace and, given a ``precision``, the adjoints."""
        memory, adjoints, spare = self.workspace()
        pullbacks = []
        for operations, call in zip(self.runs, self.calls, strict=False):
            run(sweep_forward, operations, self.cells, memory, spare)
            results, pullback = call.function(precision, *[_read(entry, memory) for entry in call.arguments])
            pullbacks.append(pullback)
            for slot, values in zip(call.results, results, strict=True):
                memory[slot.span] = values.ravel() if slot.shape else values
        run(sweep_forward, self.runs[-1], self.cells, memory, spare)
        if precision is None:
            return
        adjoints[: self.n_variables] = 0.0
        adjoints[result] = 1.0
        run(sweep_back, self.runs[-1], self.cells, memory, adjoints, spare, self.n_variables)
        for operations, call, pullback in zip(self.runs[-2::-1], self.calls[::-1], pullbacks[::-1], strict=True):
            _add(call.arguments, pullback(*[_read(slot, adjoints) for slot in call.results]), adjoints)
            run(sweep_back, operations, self.cells, memory, adjoints, spare, self.n_variables)
