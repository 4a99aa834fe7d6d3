"""The two sweeps of reverse-mode automatic differentiation, over a recorded list of operations.

Every number lives in one flat ``memory``. An operation is a row (code, out, size, a, b, length). It fills ``size``
entries from the address ``out`` on, and ``cells[a:]`` and ``cells[b:]`` list the addresses of its operands. Of a matrix
operand they list only the first, and ``length`` is the side that is summed over. In an elementwise operation, the two
bits of ``length`` say which operands are not constant.
"""

import math

import numpy as np

from hamst_pymc.numerics.kernels.compiled import Array, kernel

ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, GREATER, EXP, LOG, SQRT, TANH, LOG_GAMMA = range(11)
ACCUMULATE, MATMUL, CHOLESKY, SOLVE = range(11, 15)


@kernel
def _digamma(x: float) -> float:
    total = 0.0
    while 0.0 < x < 12.0:
        total, x = total - 1 / x, x + 1
    square = 1 / (x * x)
    return total + np.log(x) - 0.5 / x - square * (1 / 12 - square * (1 / 120 - square * (1 / 252 - square / 240)))


@kernel
def _value(code: int, x: float, y: float) -> float:
    if code == DIVIDE:
        return x / y
    if code == MAXIMUM:
        return y if x < y else x
    if code == GREATER:
        return 1.0 if x > y else 0.0
    if code == EXP:
        return np.exp(x)
    if code == LOG:
        return np.log(x)
    if code == SQRT:
        return np.sqrt(x)
    return np.tanh(x) if code == TANH else math.lgamma(x)


@kernel
def _slopes(code: int, x: float, y: float, value: float) -> tuple[float, float]:
    if code == DIVIDE:
        return 1 / y, -value / y
    if code == MAXIMUM:
        return (0.0, 1.0) if x < y else (1.0, 0.0)
    if code == GREATER:
        return 0.0, 0.0
    if code == EXP:
        return value, 0.0
    if code == LOG:
        return 1 / x, 0.0
    if code == SQRT:
        return 0.5 / value, 0.0
    return 1 - value * value if code == TANH else _digamma(x), 0.0


@kernel
def _matrix(flat: Array, start: int | np.int64, rows: int | np.int64, columns: int | np.int64) -> Array:
    return flat[start : start + rows * columns].reshape((rows, columns))


@kernel
def _cholesky(matrix: Array, factor: Array) -> None:
    for i in range(len(factor)):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            factor[i, j] = np.sqrt(total) if i == j else total / factor[j, j]


@kernel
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


@kernel
def _solve(factor: Array, rights: Array, solved: Array) -> None:
    for row in range(len(solved)):
        for i in range(len(factor)):
            total = rights[row, i]
            for k in range(i):
                total -= factor[i, k] * solved[row, k]
            solved[row, i] = total / factor[i, i]


@kernel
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
def _add_to(flat: Array, start: int | np.int64, matrix: Array) -> None:
    entries = matrix.reshape(matrix.size)
    for k in range(matrix.size):
        flat[np.uint64(start + k)] += entries[k]


@kernel
def sweep_forward(operations: Array, cells: Array, memory: Array) -> None:
    """Carry out the ``operations`` in turn."""
    for row in range(len(operations)):
        code, start, size, length = operations[row, 0], operations[row, 1], operations[row, 2], operations[row, 5]
        out, a, b = memory[start:], cells[operations[row, 3] :], cells[operations[row, 4] :]
        if code <= SUBTRACT:
            sign = 1.0 if code == ADD else -1.0
            for k in range(size):
                out[k] = memory[a[k]] + sign * memory[b[k]]
        elif code == MULTIPLY:
            for k in range(size):
                out[k] = memory[a[k]] * memory[b[k]]
        elif code < ACCUMULATE:
            for k in range(size):
                out[k] = _value(code, memory[a[k]], memory[b[k]])
        elif code == ACCUMULATE:  # a lists the first factors, and then where each product goes
            for k in range(size):
                out[k] = 0.0
            for k in range(length):
                memory[a[np.uint64(length + k)]] += memory[a[k]] * memory[b[k]]
        elif code == MATMUL:
            rows, columns = np.int64(a[1]), np.int64(b[1])
            left, right = (
                _matrix(memory, np.int64(a[0]), rows, length),
                _matrix(memory, np.int64(b[0]), length, columns),
            )
            np.dot(left, right, _matrix(memory, start, rows, columns))
        elif code == CHOLESKY:
            _cholesky(_matrix(memory, np.int64(a[0]), length, length), _matrix(memory, start, length, length))
        else:
            factor, rows = _matrix(memory, np.int64(a[0]), length, length), size // length
            _solve(factor, _matrix(memory, np.int64(b[0]), rows, length), _matrix(memory, start, rows, length))


@kernel
def sweep_back(operations: Array, cells: Array, memory: Array, adjoints: Array, n_variables: int) -> None:
    """Pass the ``adjoints`` of the operations' results on to their operands. The constants lie after the variables."""
    for row in range(len(operations) - 1, -1, -1):
        code, start, size, length = operations[row, 0], operations[row, 1], operations[row, 2], operations[row, 5]
        out, d_out, a, b = memory[start:], adjoints[start:], cells[operations[row, 3] :], cells[operations[row, 4] :]
        if code <= SUBTRACT:
            sign = 1.0 if code == ADD else -1.0
            for k in range(size if length & 1 else 0):
                adjoints[a[k]] += d_out[k]
            for k in range(size if length & 2 else 0):
                adjoints[b[k]] += sign * d_out[k]
        elif code == MULTIPLY:
            for k in range(size if length & 1 else 0):
                adjoints[a[k]] += d_out[k] * memory[b[k]]
            for k in range(size if length & 2 else 0):
                adjoints[b[k]] += d_out[k] * memory[a[k]]
        elif code < ACCUMULATE:
            for k in range(size):
                if d_out[k] != 0.0:  # an unused result may have an infinite slope
                    by_first, by_second = _slopes(code, memory[a[k]], memory[b[k]], out[k])
                    adjoints[a[k]] += d_out[k] * by_first
                    if length & 2:
                        adjoints[b[k]] += d_out[k] * by_second
        elif code == ACCUMULATE:
            for k in range(length - 1, -1, -1):
                slope = adjoints[a[length + k]]
                adjoints[a[k]] += slope * memory[b[k]]
                adjoints[b[k]] += slope * memory[a[k]]
        elif code == MATMUL:
            first, rows, second, columns = np.int64(a[0]), np.int64(a[1]), np.int64(b[0]), np.int64(b[1])
            slopes = _matrix(adjoints, start, rows, columns)
            if first < n_variables:
                _add_to(adjoints, first, np.dot(slopes, _matrix(memory, second, length, columns).T))
            if second < n_variables:
                _add_to(adjoints, second, np.dot(_matrix(memory, first, rows, length).T, slopes))
        else:
            first, rows = np.int64(a[0]), size // length
            result, d_result = _matrix(memory, start, rows, length), _matrix(adjoints, start, rows, length)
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
