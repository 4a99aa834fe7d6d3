"""Linear algebra on square matrices, padded to whole tiles of eight rows and to whole vectors of columns.

At a few dozen sites LAPACK's factorisations cost several times their arithmetic in overhead.
Vectors are rows of two-dimensional arrays, so that passing one makes no view.
"""

import numpy as np

from hamst_pymc.numerics.kernels.compiled import kernel, leaf
from hamst_pymc.numerics.kernels.simd import TILE, WIDE, entry, lanes, load, outside, store, total, transpose_tile, zero
from hamst_pymc.runtime.types import Array

LAPACK_SIZE = 256
LOG_TWO_PI = float(np.log(2 * np.pi))


@leaf
def padded_size(size: int) -> int:
    """Round up to whole tiles. LAPACK needs square matrices, so for it round up to the widest vector."""
    step = TILE if size <= LAPACK_SIZE else 2 * TILE
    return (size + step - 1) // step * step


@kernel
def align(buffer: Array, size: int) -> Array:
    """Take ``size`` entries that start on a whole vector from a buffer with one to spare."""
    start = -(np.int64(buffer.ctypes.data) // buffer.itemsize) % lanes(buffer)
    return buffer[start : start + size]


@kernel
def zeros(rows: int, columns: int) -> Array:
    """Allocate an aligned matrix of zeros."""
    return align(np.zeros(rows * columns + TILE), rows * columns).reshape((rows, columns))


@leaf
def copy_into(target: Array, matrix: Array) -> None:
    """Copy the corner that the two matrices share."""
    for i in range(min(len(target), len(matrix))):
        for j in range(min(target.shape[1], matrix.shape[1])):
            target[i, j] = matrix[i, j]


@kernel
def pad(matrix: Array, rows: int, columns: int) -> Array:
    """Copy into the corner of an aligned matrix of zeros."""
    padded = zeros(rows, columns)
    copy_into(padded, matrix)
    return padded


@kernel
def layers_like(matrix: Array, depth: int, rows: int) -> Array:
    """Allocate aligned zeros (depth, rows, column), with the columns and the precision of ``matrix``."""
    size = depth * rows * matrix.shape[1]
    return align(np.zeros(size + lanes(matrix), matrix.dtype), size).reshape((depth, rows, matrix.shape[1]))


@leaf
def combine(out: Array, a: float, first: Array, b: float, second: Array) -> None:
    """Set ``out = a * first + b * second``."""
    for j in range(0, out.size, lanes(out)):  # the rows follow one another
        store(out, 0, j, a * load(first, 0, j) + b * load(second, 0, j))


@leaf
def inner(first: Array, second: Array) -> float:
    """Sum the elementwise product."""
    even = odd = zero(first)
    for j in range(0, first.size // 2, lanes(first)):
        even += load(first, 0, j) * load(second, 0, j)
        odd += load(first, len(first) // 2, j) * load(second, len(first) // 2, j)
    return total(even + odd)


@leaf
def mirror(matrix: Array) -> None:
    """Copy the tiles below the diagonal onto those above, but for those that share a vector with the diagonal."""
    for i in range(0, len(matrix), TILE):
        for j in range(0, i - i % lanes(matrix), TILE):
            transpose_tile(matrix, matrix, i, j)


@leaf
def transpose(out: Array, matrix: Array) -> None:
    """Set ``out`` to another matrix's transpose."""
    for i in range(0, len(matrix), TILE):
        for j in range(0, len(matrix), TILE):
            transpose_tile(out, matrix, i, j)


@leaf
def symmetrise(out: Array, matrix: Array) -> None:
    """Set ``out`` to the mean of another matrix and its transpose."""
    transpose(out, matrix)
    combine(out, 0.5, out, 0.5, matrix)


@leaf
def apply_transposed(out: Array, out_row: int, matrix: Array, vectors: Array, row: int) -> None:
    """Set ``out[out_row] = matrix.T @ vectors[row]``."""
    for j in range(0, len(matrix), lanes(matrix)):
        even = odd = zero(matrix)
        for k in range(0, len(matrix), 2):
            even += entry(vectors, row, k) * load(matrix, k, j)
            odd += entry(vectors, row, k + 1) * load(matrix, k + 1, j)
        store(out, out_row, j, even + odd)


@kernel
def _multiply_by_blas(out: Array, left: Array, right: Array) -> None:
    np.dot(left, right, out)


@leaf
def multiply(out: Array, scale: float, left: Array, right: Array, symmetric: bool) -> None:
    """Set ``out = scale * left @ right``, at half the cost if it is known to be symmetric."""
    size = len(out)
    if size > LAPACK_SIZE:
        _multiply_by_blas(out, left, right)
        combine(out, scale, out, 0.0, out)
        return
    rows = 8 if WIDE or out.itemsize == 4 else 4  # of sums, as many as fit in the registers
    for j in range(0, size, lanes(out)):
        for i in range(j if symmetric else 0, size, rows):
            c0 = c1 = c2 = c3 = c4 = c5 = c6 = c7 = zero(out)
            for k in range(size):
                row = load(right, k, j)
                c0 += entry(left, i, k) * row
                c1 += entry(left, i + 1, k) * row
                c2 += entry(left, i + 2, k) * row
                c3 += entry(left, i + 3, k) * row
                if rows == 8:
                    c4 += entry(left, i + 4, k) * row
                    c5 += entry(left, i + 5, k) * row
                    c6 += entry(left, i + 6, k) * row
                    c7 += entry(left, i + 7, k) * row
            store(out, i, j, scale * c0)
            store(out, i + 1, j, scale * c1)
            store(out, i + 2, j, scale * c2)
            store(out, i + 3, j, scale * c3)
            if rows == 8:
                store(out, i + 4, j, scale * c4)
                store(out, i + 5, j, scale * c5)
                store(out, i + 6, j, scale * c6)
                store(out, i + 7, j, scale * c7)
    if symmetric:
        mirror(out)


@kernel
def _invert_by_lapack(matrix: Array) -> float:
    try:
        factor = np.linalg.cholesky(matrix)
        inverse = np.linalg.inv(matrix)
    except Exception:
        return np.nan
    log_det = 0.0
    for i in range(len(matrix)):
        log_det += 2 * np.log(factor[i, i])
        for j in range(len(matrix)):
            matrix[i, j] = inverse[i, j]
    return log_det


@leaf
def _column(matrix: Array, panel: int, turn: int) -> int:
    """Take a row's vectors in turn. That with the ``panel``'s columns comes last: it holds the multipliers."""
    column = panel - panel % lanes(matrix) + (turn + 1) * lanes(matrix)
    return column if column < matrix.shape[1] else column - matrix.shape[1]


@leaf
def _eliminate_panel(matrix: Array, first: int) -> float:
    """Run Gauss-Jordan on eight rows; return the log of the product of their pivots."""
    log_det = 0.0
    product = 1.0
    n_vectors = matrix.shape[1] // lanes(matrix)
    for k in range(first, first + TILE):
        pivot = entry(matrix, k, k)
        if not 0.0 < pivot < np.inf:
            return np.nan
        product *= pivot
        if not 1e-100 < product < 1e100:
            log_det = log_det + np.log(product)
            product = 1.0
        for turn in range(n_vectors):
            j = _column(matrix, first, turn)
            others = outside(matrix, k - j, 1)
            own = (load(matrix, k, j) * others + (1.0 - others)) * (1.0 / pivot)
            for i in range(first, first + TILE):
                store(matrix, i, j, load(matrix, i, j) * others - entry(matrix, i, k) * own)
            store(matrix, k, j, own)
    return log_det + np.log(product)


@leaf
def _invert_by_panels(matrix: Array) -> float:
    size = len(matrix)
    log_det = 0.0
    for k in range(0, size, TILE):
        log_det += _eliminate_panel(matrix, k)
        for turn in range(matrix.shape[1] // lanes(matrix)):
            j = _column(matrix, k, turn)
            keep = outside(matrix, k - j, TILE)
            p0 = load(matrix, k, j)
            p1 = load(matrix, k + 1, j)
            p2 = load(matrix, k + 2, j)
            p3 = load(matrix, k + 3, j)
            p4 = load(matrix, k + 4, j)
            p5 = load(matrix, k + 5, j)
            p6 = load(matrix, k + 6, j)
            p7 = load(matrix, k + 7, j)
            for first, end in ((0, k), (k + TILE, size)):
                for i in range(first, end):
                    row = keep * load(matrix, i, j) - entry(matrix, i, k) * p0 - entry(matrix, i, k + 1) * p1
                    row = row - entry(matrix, i, k + 2) * p2 - entry(matrix, i, k + 3) * p3
                    row = row - entry(matrix, i, k + 4) * p4 - entry(matrix, i, k + 5) * p5
                    store(matrix, i, j, row - entry(matrix, i, k + 6) * p6 - entry(matrix, i, k + 7) * p7)
    return log_det


@leaf
def invert(matrix: Array, used: Array) -> float:
    """Invert in place the rows and columns where ``used`` (1, column) is one, and zero the rest.

    Returns their log determinant, or NaN if they are not positive definite.
    """
    size = len(matrix)
    for j in range(0, size, lanes(matrix)):
        for i in range(size):
            store(matrix, i, j, load(matrix, i, j) * load(used, 0, j) * entry(used, 0, i))
    for i in range(size):
        if not entry(used, 0, i):
            matrix[i, i] = 1.0
    log_det = _invert_by_lapack(matrix) if size > LAPACK_SIZE else _invert_by_panels(matrix)
    for i in range(size):
        if not entry(used, 0, i):
            matrix[i, i] = 0.0
    return log_det


@leaf
def cholesky(matrix: Array, size: int) -> float:
    """Overwrite the upper triangle of the leading block with U, where UᵀU is that block.

    Returns the block's log determinant, or NaN if it is not positive definite.
    """
    log_det = 0.0
    for k in range(size):
        first = k // TILE * TILE
        for j in range(first, size, TILE):
            even = load(matrix, k, j)
            odd = zero(matrix)
            for i in range(0, k - 1, 2):
                even -= entry(matrix, i, k) * load(matrix, i, j)
                odd -= entry(matrix, i + 1, k) * load(matrix, i + 1, j)
            if k % 2:
                even -= entry(matrix, k - 1, k) * load(matrix, k - 1, j)
            store(matrix, k, j, even + odd)
        pivot = entry(matrix, k, k)
        if not 0.0 < pivot < np.inf:
            return np.nan
        log_det += np.log(pivot)
        for j in range(first, size, TILE):
            store(matrix, k, j, load(matrix, k, j) * (1.0 / np.sqrt(pivot)))
        for j in range(first, k):
            matrix[k, j] = 0.0
    return log_det


@leaf
def extend(factor: Array, vectors: Array, row: int, known: int, normals: Array) -> float:
    """Complete a Gaussian vector with covariance UᵀU, given its first ``known`` entries.

    The rest of ``vectors[row]`` is drawn from ``normals`` (site,). Returns the squared
    Mahalanobis length of the known part.
    """
    size = len(normals)
    length = 0.0
    for k in range(known, size):
        vectors[row, k] = 0.0
    for k in range(size):
        value = vectors[row, k]
        if k < known:
            white = value / factor[k, k]
            length += white * white
        else:
            white = normals[k]
        for j in range(k // TILE * TILE, size, TILE):
            store(vectors, row, j, load(vectors, row, j) - white * load(factor, k, j))
        # Unknown entries gather minus their value until their turn comes.
        vectors[row, k] = value if k < known else white * factor[k, k] - value
    return length


@leaf
def multiply_rows(out: Array, left: Array, right: Array, lists: Array, row: int, count: int) -> None:
    """Set some rows of ``out`` to those of ``left @ right``. They are the first ``count`` in ``lists[row]``."""
    for first in range(0, count, 4):
        i0 = int(entry(lists, row, first))
        i1 = int(entry(lists, row, min(first + 1, count - 1)))
        i2 = int(entry(lists, row, min(first + 2, count - 1)))
        i3 = int(entry(lists, row, min(first + 3, count - 1)))
        for j in range(0, len(out), lanes(out)):
            c0 = c1 = c2 = c3 = zero(out)
            for k in range(len(out)):
                own = load(right, k, j)
                c0 += entry(left, i0, k) * own
                c1 += entry(left, i1, k) * own
                c2 += entry(left, i2, k) * own
                c3 += entry(left, i3, k) * own
            store(out, i0, j, c0)
            store(out, i1, j, c1)
            store(out, i2, j, c2)
            store(out, i3, j, c3)


@leaf
def multiply_through(out: Array, left: Array, right: Array, lists: Array, row: int, count: int) -> None:
    """Set ``out = left @ right``, where only the first ``count`` rows of ``right`` in ``lists[row]`` are not zero."""
    for i in range(0, len(out), 4):
        for j in range(0, len(out), lanes(out)):
            c0 = c1 = c2 = c3 = zero(out)
            for place in range(count):
                k = int(entry(lists, row, place))
                own = load(right, k, j)
                c0 += entry(left, i, k) * own
                c1 += entry(left, i + 1, k) * own
                c2 += entry(left, i + 2, k) * own
                c3 += entry(left, i + 3, k) * own
            store(out, i, j, c0)
            store(out, i + 1, j, c1)
            store(out, i + 2, j, c2)
            store(out, i + 3, j, c3)
