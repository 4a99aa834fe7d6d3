"""The two sweeps of reverse-mode automatic differentiation, over a recorded list of operations.

Every number lives in one flat ``memory``. An operation is a row (code, out, size, a, b, length). It fills ``size``
entries from the address ``out`` on, and ``cells[a:]`` and ``cells[b:]`` describe its operands. In an elementwise
operation each begins with its pattern, and the two bits of ``length`` say which operands are not constant. Of a matrix
operand they list the first address, and ``length`` is the side that is summed over.
"""

import math

import numpy as np

from hamst_pymc.numerics.kernels.compiled import kernel, leaf
from hamst_pymc.runtime.types import Array

ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, GREATER, EXP, LOG, SQRT, TANH, LOG_GAMMA = range(11)
ACCUMULATE, MATMUL, CHOLESKY, SOLVE = range(11, 15)
REPEATED, CONSECUTIVE, LISTED = range(3)  # an operand's pattern; the first two are followed by one address


@leaf
def _digamma(x: float) -> float:
    total = 0.0
    while 0.0 < x < 12.0:
        total = total - 1 / x
        x = x + 1
    square = 1 / (x * x)
    return total + np.log(x) - 0.5 / x - square * (1 / 12 - square * (1 / 120 - square * (1 / 252 - square / 240)))


@kernel
def _operand(cells: Array, memory: Array, spare: Array) -> Array:
    """Return an elementwise operand's values, which are gathered in ``spare`` unless they are consecutive."""
    if cells[0] == CONSECUTIVE:
        return memory[cells[1] :]
    if cells[0] == REPEATED:
        spare[:] = memory[cells[1]]
    for k in range(len(spare) if cells[0] == LISTED else 0):
        spare[k] = memory[cells[k + 1]]
    return spare


@leaf
def _pass_back(cells: Array, adjoints: Array, sign: float, slopes: Array) -> None:
    """Add ``sign`` times the ``slopes`` to an elementwise operand's adjoints."""
    own = adjoints[cells[1] :]
    total = 0.0
    if cells[0] == CONSECUTIVE:
        for k in range(len(slopes)):
            own[k] += sign * slopes[k]
    elif cells[0] == REPEATED:
        for k in range(len(slopes)):
            total += slopes[k]
        own[0] += sign * total
    else:
        for k in range(len(slopes)):
            adjoints[cells[k + 1]] += sign * slopes[k]


@leaf
def _apply(code: int, x: Array, y: Array, out: Array) -> None:
    """The compiler moves the tests of ``code`` out of the first loop, and vectorises it."""
    for k in range(len(out) if code <= DIVIDE else 0):
        a = x[k]
        b = y[k]
        out[k] = a + b if code == ADD else a - b if code == SUBTRACT else a * b if code == MULTIPLY else a / b
    for k in range(len(out) if code > DIVIDE else 0):
        if code == EXP:
            out[k] = np.exp(x[k])
        elif code == LOG:
            out[k] = np.log(x[k])
        elif code == SQRT:
            out[k] = np.sqrt(x[k])
        elif code <= GREATER:
            out[k] = 1.0 * (x[k] > y[k]) if code == GREATER else y[k] if x[k] < y[k] else x[k]
        else:
            out[k] = np.tanh(x[k]) if code == TANH else math.lgamma(x[k])


@leaf
def _chain(code: int, second: bool, x: Array, y: Array, out: Array, d_out: Array, slopes: Array) -> None:
    """Set the ``slopes`` in the first or ``second`` operand. An unused result may have an infinite one."""
    if code in (MULTIPLY, EXP):
        factor = out if code == EXP else x if second else y
        for k in range(len(slopes)):
            slopes[k] = d_out[k] * factor[k] if d_out[k] != 0.0 else 0.0
    elif code in (DIVIDE, LOG, SQRT):
        divisor = y if code == DIVIDE else x if code == LOG else out
        scale = 0.5 if code == SQRT else 1.0
        for k in range(len(slopes)):
            slopes[k] = d_out[k] * (-out[k] if second else scale) / divisor[k] if d_out[k] != 0.0 else 0.0
    else:
        for k in range(len(slopes)):
            slope = 1.0 * (code == MAXIMUM and (x[k] < y[k]) == second)
            slopes[k] = d_out[k] * (1 - out[k] ** 2 if code == TANH else _digamma(x[k]) if code == LOG_GAMMA else slope)


@kernel
def _matrix(flat: Array, start: int | np.int64, rows: int | np.int64, columns: int | np.int64) -> Array:
    return flat[start : start + rows * columns].reshape((rows, columns))


@leaf
def _cholesky(matrix: Array, factor: Array) -> None:
    for i in range(len(factor)):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            factor[i, j] = np.sqrt(total) if i == j else total / factor[j, j]


@leaf
def _pull_cholesky(factor: Array, d_factor: Array, d_matrix: Array) -> None:
    for i in range(len(factor) - 1, -1, -1):
        for j in range(i, -1, -1):
            slope = d_factor[i, j] / (factor[j, j] * (2.0 if i == j else 1.0))
            d_matrix[i, j] += slope
            d_factor[j, j] -= slope * factor[i, j] * (i != j)
            for k in range(j):
                d_factor[i, k] -= slope * factor[j, k]
            for k in range(j):
                d_factor[j, k] -= slope * factor[i, k]


@leaf
def _solve(factor: Array, rights: Array, solved: Array) -> None:
    for row in range(len(solved)):
        for i in range(len(factor)):
            total = rights[row, i]
            for k in range(i):
                total -= factor[i, k] * solved[row, k]
            solved[row, i] = total / factor[i, i]


@leaf
def _pull_solve(factor: Array, solved: Array, d_solved: Array, d_factor: Array, d_rights: Array) -> None:
    for row in range(len(solved)):
        for i in range(len(factor) - 1, -1, -1):
            slope = d_solved[row, i] / factor[i, i]
            d_rights[row, i] += slope
            for k in range(i + 1):
                d_factor[i, k] -= slope * solved[row, k]
            for k in range(i):
                d_solved[row, k] -= slope * factor[i, k]


@kernel
def _multiply(left: Array, right: Array, out: Array) -> None:
    np.dot(left, right, out)


@kernel
def _add_product(left: Array, right: Array, flat: Array) -> None:
    entries = np.dot(left, right).ravel()
    for k in range(len(entries)):
        flat[k] += entries[k]


@leaf
def sweep_forward(operations: Array, cells: Array, memory: Array, spare: Array) -> None:
    """Carry out the ``operations`` in turn. Each row of ``spare`` (3, entry) could hold any of their results."""
    for row in range(len(operations)):
        code, start, size, length = operations[row, 0], operations[row, 1], operations[row, 2], operations[row, 5]
        out = memory[start : start + size]
        a = cells[operations[row, 3] :]
        b = cells[operations[row, 4] :]
        if code < ACCUMULATE:
            x = _operand(a, memory, spare[0, :size])
            _apply(code, x, _operand(b, memory, spare[1, :size]) if code <= GREATER else x, out)
        elif code == ACCUMULATE:  # a lists the first factors, and then where each product goes
            for k in range(size):
                out[k] = 0.0
            for k in range(length):
                memory[a[np.uint64(length + k)]] += memory[a[k]] * memory[b[k]]
        elif code == MATMUL:
            rows = np.int64(a[1])
            columns = np.int64(b[1])
            left = _matrix(memory, np.int64(a[0]), rows, length)
            right = _matrix(memory, np.int64(b[0]), length, columns)
            _multiply(left, right, _matrix(memory, start, rows, columns))
        elif code == CHOLESKY:
            _cholesky(_matrix(memory, np.int64(a[0]), length, length), _matrix(memory, start, length, length))
        else:
            factor = _matrix(memory, np.int64(a[0]), length, length)
            rows = size // length
            _solve(factor, _matrix(memory, np.int64(b[0]), rows, length), _matrix(memory, start, rows, length))


@leaf
def sweep_back(operations: Array, cells: Array, memory: Array, adjoints: Array, spare: Array, n_variables: int) -> None:
    """Pass the ``adjoints`` of the operations' results on to their operands. The constants lie after the variables."""
    for row in range(len(operations) - 1, -1, -1):
        code, start, size, length = operations[row, 0], operations[row, 1], operations[row, 2], operations[row, 5]
        d_out = adjoints[start : start + size]
        a = cells[operations[row, 3] :]
        b = cells[operations[row, 4] :]
        if code < ACCUMULATE:
            x = _operand(a, memory, spare[0, :size]) if code > SUBTRACT else d_out
            y = _operand(b, memory, spare[1, :size]) if SUBTRACT < code <= GREATER else x
            slopes = spare[2, :size] if code > SUBTRACT else d_out
            for bit in range(2):
                if length >> bit & 1:
                    if code > SUBTRACT:
                        _chain(code, bit == 1, x, y, memory[start:], d_out, slopes)
                    _pass_back(b if bit else a, adjoints, -1.0 if bit and code == SUBTRACT else 1.0, slopes)
        elif code == ACCUMULATE:
            for k in range(length - 1, -1, -1):
                slope = adjoints[a[length + k]]
                adjoints[a[k]] += slope * memory[b[k]]
                adjoints[b[k]] += slope * memory[a[k]]
        elif code == MATMUL:
            first = np.int64(a[0])
            rows = np.int64(a[1])
            second = np.int64(b[0])
            columns = np.int64(b[1])
            d_product = _matrix(adjoints, start, rows, columns)
            if first < n_variables:
                _add_product(d_product, _matrix(memory, second, length, columns).T, adjoints[first:])
            if second < n_variables:
                _add_product(_matrix(memory, first, rows, length).T, d_product, adjoints[second:])
        else:
            first = np.int64(a[0])
            rows = size // length
            result = _matrix(memory, start, rows, length)
            d_result = _matrix(adjoints, start, rows, length)
            d_first = _matrix(adjoints, first, length, length)
            if code == CHOLESKY:
                _pull_cholesky(result, d_result, d_first)
            else:
                d_rights = _matrix(adjoints, np.int64(b[0]), rows, length)
                _pull_solve(_matrix(memory, first, length, length), result, d_result, d_first, d_rights)


@kernel
def recur(rates: Array, inputs: Array) -> Array:
    """Return the series that starts at zero, and whose next value is ``rates`` times this one plus ``inputs``."""
    series = np.zeros(len(inputs))
    for t in range(len(inputs) - 1):
        series[t + 1] = rates[t] * series[t] + inputs[t]
    return series
