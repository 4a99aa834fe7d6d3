"""An array of addresses on a tape, which NumPy's functions accept in place of numbers.

Indexing, reshaping, broadcasting and joining only rearrange the addresses, so they cost a replay nothing.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from hamst_pymc.numerics.autodiff.tape import Slot, Tape
from hamst_pymc.numerics.kernels import replay
from hamst_pymc.numerics.kernels.compiled import Array

_ELEMENTWISE = {
    "add": replay.ADD,
    "subtract": replay.SUBTRACT,
    "multiply": replay.MULTIPLY,
    "divide": replay.DIVIDE,
    "maximum": replay.MAXIMUM,
    "greater": replay.GREATER,
    "exp": replay.EXP,
    "log": replay.LOG,
    "sqrt": replay.SQRT,
    "tanh": replay.TANH,
    "gammaln": replay.LOG_GAMMA,
}
# The positions of the arguments that each function rearranges.
_REARRANGING: dict[Any, tuple[int, ...]] = {np.where: (1, 2), np.append: (0, 1)}
_REARRANGING |= dict.fromkeys(
    [np.broadcast_to, np.concatenate, np.diag, np.pad, np.ravel, np.reshape, np.stack, np.zeros_like], (0,)
)


def _patterned(cells: Array) -> Array:
    """Describe the addresses of an elementwise operand."""
    flat = cells.ravel()
    for pattern, stride in ((replay.CONSECUTIVE, 1), (replay.REPEATED, 0)):
        if flat.size and (flat[0] < 0) == (flat[-1] < 0) and (np.diff(flat) == stride).all():
            return np.array([pattern, flat[0]])
    return np.append(replay.LISTED, flat)


class Traced(NDArrayOperatorsMixin):
    """Stands for the numbers that the addresses ``cells`` of a ``tape`` will hold."""

    def __init__(self, tape: Tape, cells: Any) -> None:
        self.tape, self.cells = tape, np.asarray(cells)
        self.shape, self.ndim, self.size = self.cells.shape, self.cells.ndim, self.cells.size

    def cells_of(self, value: Any) -> Any:
        """Return the addresses of a traced or constant ``value``, or of each in a list."""
        if isinstance(value, list | tuple):
            return [self.cells_of(entry) for entry in value]
        return value.cells if isinstance(value, Traced) else self.tape.constant(value).cells

    def slot_of(self, value: Any) -> Slot:
        """Return consecutive addresses that hold ``value``, copying it if need be."""
        if not isinstance(value, Traced):
            return self.tape.constant(value)
        flat = value.cells.ravel()
        if not flat.size or (flat[0] > 0 and (np.diff(flat) == 1).all()):
            return Slot(int(flat[0]) if flat.size else 0, value.shape)
        return self.slot_of(value + 0.0)

    def result(self, code: int, shape: tuple[int, ...], first: Any, second: Any, length: int = 0) -> "Traced":
        """Record an operation, and return its result."""
        slot = self.tape.variable(shape)
        self.tape.record(code, slot, first, second, length)
        return Traced(self.tape, slot.cells)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        name = ufunc.__name__
        if method != "__call__" or name not in _ELEMENTWISE.keys() | _COMPOSED.keys():
            return NotImplemented
        if name in _COMPOSED:
            return _COMPOSED[name](*inputs)
        first, second = np.broadcast_arrays(*[*self.cells_of(inputs), 0][:2])
        variable = int((first > 0).any() + 2 * (second > 0).any())
        return self.result(_ELEMENTWISE[name], first.shape, _patterned(first), _patterned(second), variable)

    def __array_function__(self, function: Any, types: Any, arguments: tuple[Any, ...], keywords: Any) -> Any:
        if function in _REARRANGING:
            moved = _REARRANGING[function]
            rearranged = [self.cells_of(own) if index in moved else own for index, own in enumerate(arguments)]
            return Traced(self.tape, function(*rearranged, **keywords))
        if function in (np.ndim, np.shape):
            return function(self.cells)
        return _matmul(*arguments) if function is np.dot else NotImplemented

    def __array__(self, *arguments: Any, **keywords: Any) -> Array:
        raise TypeError("A traced array has no values yet. Use NumPy's functions on it, and do not branch on it.")

    def __bool__(self) -> bool:
        return bool(self.__array__())

    def __len__(self) -> int:
        return len(self.cells)

    def __iter__(self) -> Iterator["Traced"]:
        return (Traced(self.tape, row) for row in self.cells)

    def __getitem__(self, key: Any) -> "Traced":
        return Traced(self.tape, self.cells[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        self.cells[key] = self.cells_of(value)

    @property
    def T(self) -> "Traced":
        """The transpose."""
        return Traced(self.tape, self.cells.T)

    def copy(self) -> "Traced":
        """Return an array whose entries can be set without changing these."""
        return Traced(self.tape, self.cells.copy())

    def reshape(self, *shape: Any) -> "Traced":
        """As in NumPy."""
        return Traced(self.tape, self.cells.reshape(*shape))

    def sum(self, axis: int | None = None, keepdims: bool = False) -> "Traced":
        """As in NumPy."""
        total = _vecdot(self.reshape(-1), 1.0) if axis is None else _vecdot(self, 1.0, axis)
        return total.reshape(self.cells.sum(axis, keepdims=True).shape) if keepdims else total

    def mean(self, axis: int, keepdims: bool = False) -> "Traced":
        """As in NumPy."""
        return self.sum(axis, keepdims) / self.shape[axis]


def _vecdot(left: Any, right: Any, axis: int = -1) -> Traced:
    traced = left if isinstance(left, Traced) else right
    # With the summed axis first, consecutive products go to different sums, and need not wait for each other.
    first, second = (np.moveaxis(own, axis, 0) for own in np.broadcast_arrays(*traced.cells_of([left, right])))
    slot = traced.tape.variable(first.shape[1:])
    traced.tape.record(replay.ACCUMULATE, slot, [first, np.broadcast_to(slot.cells, first.shape)], second, first.size)
    return Traced(traced.tape, slot.cells)


def _matmul(left: Any, right: Any) -> Traced:
    """Multiply as ``np.dot`` does, by a vector or a matrix."""
    traced, length = left if isinstance(left, Traced) else right, len(right)
    if right.ndim > 2 or left.shape[-1] != length:
        raise ValueError(f"Shapes {left.shape} and {right.shape} cannot be multiplied on a tape.")
    if not length:
        return Traced(traced.tape, np.zeros(left.shape[:-1] + right.shape[1:], dtype=int))
    first = traced.slot_of(left).start, math.prod(left.shape[:-1])
    second = traced.slot_of(right).start, math.prod(right.shape[1:])
    return traced.result(replay.MATMUL, left.shape[:-1] + right.shape[1:], first, second, length)


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, int | float) and exponent in (2, 0.5, -0.5):
        return base * base if exponent == 2 else np.sqrt(base) if exponent > 0 else 1 / np.sqrt(base)
    return np.exp(exponent * np.log(base))


def _log_add_exp(first: Any, second: Any) -> Any:
    top = np.maximum(first, second)
    return top + np.log(np.exp(first - top) + np.exp(second - top))


_COMPOSED: dict[str, Callable[..., Any]] = {
    "matmul": _matmul,
    "vecdot": _vecdot,
    "power": _power,
    "logaddexp": _log_add_exp,
    "negative": lambda x: 0.0 - x,
    "expit": lambda x: 1 / (1 + np.exp(-x)),
    "cosh": lambda x: (np.exp(x) + np.exp(-x)) / 2,
    "sinh": lambda x: np.tanh(x) * np.cosh(x),
}
