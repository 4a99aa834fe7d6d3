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
from hamst_pymc.runtime.types import Array, Tensor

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
# For each function that only rearranges entries: the names of its leading arguments, which are all that it may be
# given, and those among them that it rearranges.
_REARRANGING: dict[Callable[..., Array], tuple[tuple[str, ...], tuple[str, ...]]] = {
    np.append: (("arr", "values", "axis"), ("arr", "values")),
    np.broadcast_to: (("array", "shape"), ("array",)),
    np.concatenate: (("arrays", "axis"), ("arrays",)),
    np.diag: (("v", "k"), ("v",)),
    np.pad: (("array", "pad_width"), ("array",)),
    np.ravel: (("a",), ("a",)),
    np.reshape: (("a", "shape"), ("a",)),
    np.stack: (("arrays", "axis"), ("arrays",)),
    np.where: (("condition", "x", "y"), ("x", "y")),
    np.zeros_like: (("a",), ("a",)),
}
_MOST_FACTORS = 16  # up to which a whole power is a product


def _patterned(cells: Array) -> Array:
    """Describe the addresses of an elementwise operand."""
    flat = cells.ravel()
    for pattern, stride in ((replay.CONSECUTIVE, 1), (replay.REPEATED, 0)):
        if flat.size and (flat[0] < 0) == (flat[-1] < 0) and (np.diff(flat) == stride).all():
            return np.array([pattern, flat[0]])
    return np.append(replay.LISTED, flat)


class Traced(NDArrayOperatorsMixin):
    """Stands for the numbers that the addresses ``cells`` of a ``tape`` will hold."""

    def __init__(self, tape: Tape, cells: Tensor) -> None:
        self.tape = tape
        self.cells = np.asarray(cells)
        self.shape, self.ndim, self.size = self.cells.shape, self.cells.ndim, self.cells.size

    def cells_of(self, value: Tensor) -> Tensor:
        """Return the addresses of a traced or constant ``value``, or of each in a list."""
        if isinstance(value, list | tuple):
            return [self.cells_of(entry) for entry in value]
        return value.cells if isinstance(value, Traced) else self.tape.constant(value).cells

    def slot_of(self, value: Tensor) -> Slot:
        """Return consecutive addresses that hold ``value``, copying it if need be."""
        if not isinstance(value, Traced):
            return self.tape.constant(value)
        flat = value.cells.ravel()
        if not flat.size or (flat[0] > 0 and (np.diff(flat) == 1).all()):
            return Slot(int(flat[0]) if flat.size else 0, value.shape)
        return self.slot_of(value + 0.0)

    def result(self, code: int, shape: tuple[int, ...], first: Tensor, second: Tensor, length: int = 0) -> "Traced":
        """Record an operation, and return its result."""
        slot = self.tape.variable(shape)
        self.tape.record(code, slot, first, second, length)
        return Traced(self.tape, slot.cells)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Tensor, **keywords: Any) -> "Traced":
        name = ufunc.__name__
        (out,) = keywords.pop("out", [None])
        if method != "__call__" or name not in _ELEMENTWISE.keys() | _COMPOSED.keys():
            raise TypeError(f"A tape cannot record {name}.{method}. Use the functions that traced.py lists.")
        if keywords or not isinstance(out, Traced | None):
            raise TypeError(f"A tape cannot record {name} with keywords, or into a plain array. Assign its result.")
        result = _COMPOSED[name](*inputs) if name in _COMPOSED else self._elementwise(_ELEMENTWISE[name], inputs)
        if out is None or not out.ndim:  # NumPy's scalars are never changed in place
            return result
        out[...] = result
        return out

    def _elementwise(self, code: int, inputs: tuple[Tensor, ...]) -> "Traced":
        first, second = np.broadcast_arrays(*[*self.cells_of(inputs), 0][:2])
        variable = int((first > 0).any() + 2 * (second > 0).any())
        return self.result(code, first.shape, _patterned(first), _patterned(second), variable)

    def __array_function__(self, function: Any, types: Any, arguments: tuple[Any, ...], keywords: Any) -> Tensor:
        if function in (np.ndim, np.shape):
            return function(self.cells)
        if function is np.dot and len(arguments) == 2 and not keywords:
            return _matmul(*arguments)
        names, moved = _REARRANGING.get(function, ((), ()))
        given = dict(zip(names, arguments, strict=False)) | keywords
        if not names or len(arguments) > len(names) or not given.keys() <= {*names}:
            raise TypeError(f"A tape cannot record this call of {function.__name__}. See traced.py for what it can.")
        if any(isinstance(value, Traced) for name, value in given.items() if name not in moved):
            raise TypeError(f"On a tape, only {' and '.join(moved)} of {function.__name__} may be traced.")
        given |= {name: self.cells_of(given[name]) for name in moved}
        leading = [given.pop(name) for name in names[: len(arguments)]]
        return Traced(self.tape, function(*leading, **given))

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

    def __setitem__(self, key: Any, value: Tensor) -> None:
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


def _vecdot(left: Tensor, right: Tensor, axis: int = -1) -> Traced:
    traced = left if isinstance(left, Traced) else right
    # With the summed axis first, consecutive products go to different sums, and need not wait for each other.
    first, second = (np.moveaxis(own, axis, 0) for own in np.broadcast_arrays(*traced.cells_of([left, right])))
    slot = traced.tape.variable(first.shape[1:])
    traced.tape.record(replay.ACCUMULATE, slot, [first, np.broadcast_to(slot.cells, first.shape)], second, first.size)
    return Traced(traced.tape, slot.cells)


def _matmul(left: Tensor, right: Tensor) -> Traced:
    """Multiply as ``np.dot`` does, by a vector or a matrix."""
    traced = left if isinstance(left, Traced) else right
    length = len(right)
    if right.ndim > 2 or left.shape[-1] != length:
        raise ValueError(f"Shapes {left.shape} and {right.shape} cannot be multiplied on a tape.")
    if not length:
        return Traced(traced.tape, np.zeros(left.shape[:-1] + right.shape[1:], dtype=int))
    first = traced.slot_of(left).start, math.prod(left.shape[:-1])
    second = traced.slot_of(right).start, math.prod(right.shape[1:])
    return traced.result(replay.MATMUL, left.shape[:-1] + right.shape[1:], first, second, length)


def _whole_power(base: Traced, exponent: int) -> Traced:
    if exponent < 0:
        return 1 / _whole_power(base, -exponent)
    if exponent == 0:
        return np.zeros_like(base) + 1.0
    return base.copy() if exponent == 1 else base * _whole_power(base, exponent - 1)


def _power(base: Tensor, exponent: Tensor) -> Traced:
    if isinstance(exponent, Traced):
        if isinstance(base, Traced) or np.any(np.asarray(base) <= 0):
            raise TypeError("On a tape, a traced exponent needs a positive constant base. Write exp(y * log(x)).")
        return np.exp(exponent * np.log(base))
    exponent = np.asarray(exponent, dtype=float)
    if not exponent.ndim and abs(exponent) == 0.5:
        return np.sqrt(base) if exponent > 0 else 1 / np.sqrt(base)
    if not exponent.ndim and exponent % 1 == 0 and abs(exponent) <= _MOST_FACTORS:
        return _whole_power(base, int(exponent))
    # A negative base has whole powers, which are those of its size, with its sign if they are odd.
    size = np.where(exponent % 1 == 0, np.maximum(base, -base), base)
    sign = np.where(exponent % 2 == 1, 1 - 2 * np.greater(0.0, base), 1.0)
    return sign * np.exp(exponent * np.log(np.where(exponent == 0, 1.0, size)))


def _log_add_exp(first: Tensor, second: Tensor) -> Tensor:
    top = np.maximum(first, second)
    return top + np.log(np.exp(first - top) + np.exp(second - top))


_COMPOSED: dict[str, Callable[..., Tensor]] = {
    "matmul": _matmul,
    "vecdot": _vecdot,
    "power": _power,
    "logaddexp": _log_add_exp,
    "negative": lambda x: 0.0 - x,
    "expit": lambda x: 1 / (1 + np.exp(-x)),
    "cosh": lambda x: (np.exp(x) + np.exp(-x)) / 2,
    "sinh": lambda x: np.tanh(x) * np.cosh(x),
}
