"""Linear algebra on square matrices whose size is padded to a multiple of eight.

At a few dozen sites LAPACK's factorisations cost several times their arithmetic in overhead.
Vectors are rows of two-dimensional arrays, so that passing one makes no view.
"""

import numpy as np
from llvmlite.binding import get_host_cpu_features

from hamst_pymc.numerics.kernels.compiled import Array, kernel
from hamst_pymc.numerics.kernels.simd import LANES, entry, load, splat, store, total, transpose_tile

LAPACK_SIZE = 256
LOG_TWO_PI = float(np.log(2 * np.pi))
# Eight rows of sums fit in the registers in single precision, but in double only with AVX-512.
_TILE_ROWS = 8 if get_host_cpu_features().get("avx512f") else 4
_ALL_BUT_ONE = 1.0 - np.eye(LANES)


@kernel
def padded_size(size: int) -> int:
    """Round up to a whole number of vectors."""
    return (size + LANES - 1) // LANES * LANES


@kernel
def align(buffer: Array, size: int) -> Array:
    """Take ``size`` entries that start on a whole vector from a buffer with eight to spare."""
    start = (LANES - np.int64(buffer.ctypes.data) // buffer.itemsize % LANES) % LANES
    return buffer[start : start + size]


@kernel
def zeros(rows: int, columns: int) -> Array:
    """Allocate an aligned matrix of zeros."""
    return align(np.zeros(rows * columns + LANES), rows * columns).reshape((rows, columns))


@kernel
def pad(matrix: Array, rows: int, columns: int) -> Array:
    """Copy into the corner of an aligned matrix of zeros."""
    padded = zeros(rows, columns)
    for i in range(min(rows, matrix.shape[0])):
        for j in range(min(columns, matrix.shape[1])):
            padded[i, j] = matrix[i, j]
    return padded


@kernel
def zeros_like(matrix: Array) -> Array:
    """Allocate an aligned matrix of zeros, with the shape and the precision of ``matrix``."""
    return align(np.zeros(matrix.size + LANES, matrix.dtype), matrix.size).reshape(matrix.shape)


@kernel
def pad_like(like: Array, matrix: Array) -> Array:
    """Copy ``matrix`` into the corner of ``zeros_like(like)``."""
    padded = zeros_like(like)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            padded[i, j] = matrix[i, j]
    return padded


@kernel
def combine(out: Array, a: float, first: Array, b: float, second: Array) -> None:
    """Set ``out = a * first + b * second``."""
    for i in range(out.shape[0]):
        for j in range(0, out.shape[1], LANES):
            store(out, i, j, a * load(first, i, j) + b * load(second, i, j))


@kernel
def inner(first: Array, second: Array) -> float:
    """Sum the elementwise product."""
    even = odd = splat(0.0)
    for i in range(0, first.shape[0], 2):
        for j in range(0, first.shape[1], LANES):
            even += load(first, i, j) * load(second, i, j)
            odd += load(first, i + 1, j) * load(second, i + 1, j)
    return total(even + odd)


@kernel
def mirror(matrix: Array) -> None:
    """Copy the tiles below the diagonal onto those above."""
    for i in range(0, len(matrix), LANES):
        for j in range(0, i, LANES):
            transpose_tile(matrix, matrix, i, j)


@kernel
def symmetrise(out: Array, matrix: Array) -> None:
    """Set ``out`` to the mean of another matrix and its transpose."""
    for i in range(0, len(matrix), LANES):
        for j in range(0, len(matrix), LANES):
            transpose_tile(out, matrix, i, j)
    combine(out, 0.5, out, 0.5, matrix)


@kernel
def apply_transposed(out: Array, out_row: int, matrix: Array, vectors: Array, row: int) -> None:
    """Set ``out[out_row] = matrix.T @ vectors[row]``."""
    for j in range(0, len(matrix), LANES):
        even = odd = splat(0.0)
        for k in range(0, len(matrix), 2):
            even += entry(vectors, row, k) * load(matrix, k, j)
            odd += entry(vectors, row, k + 1) * load(matrix, k + 1, j)
        store(out, out_row, j, even + odd)


@kernel
def multiply(out: Array, scale: float, left: Array, right: Array, symmetric: bool) -> None:
    """Set ``out = scale * left @ right``, at half the cost if it is known to be symmetric."""
    size = len(out)
    if size > LAPACK_SIZE:
        np.dot(left, right, out)
        combine(out, scale, out, 0.0, out)
        return
    rows = 8 if out.itemsize == 4 else _TILE_ROWS
    for j in range(0, size, LANES):
        for i in range(j if symmetric else 0, size, rows):
            c0 = c1 = c2 = c3 = c4 = c5 = c6 = c7 = splat(0.0)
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


@kernel
def _eliminate_panel(matrix: Array, first: int) -> float:
    """Run Gauss-Jordan on eight rows; return the log of the product of their pivots."""
    log_det, product = 0.0, 1.0
    for k in range(first, first + LANES):
        pivot = entry(matrix, k, k)
        if not 0.0 < pivot < np.inf:
            return np.nan
        product *= pivot
        if not 1e-100 < product < 1e100:
            log_det, product = log_det + np.log(product), 1.0
        others = load(_ALL_BUT_ONE, k - first, 0)
        own = (load(matrix, k, first) * others + (1.0 - others)) * (1.0 / pivot)
        for j in range(0, len(matrix), LANES):
            store(matrix, k, j, own if j == first else load(matrix, k, j) * (1.0 / pivot))
        for i in range(first, first + LANES):
            if i != k:
                factor = entry(matrix, i, k)
                block = load(matrix, i, first) * others - factor * own
                for j in range(0, len(matrix), LANES):
                    store(matrix, i, j, load(matrix, i, j) - factor * load(matrix, k, j))
                store(matrix, i, first, block)
    return log_det + np.log(product)


@kernel
def _invert_by_panels(matrix: Array) -> float:
    size, log_det = len(matrix), 0.0
    for k in range(0, size, LANES):
        log_det += _eliminate_panel(matrix, k)
        for offset in range(LANES, size + 1, LANES):
            # The panel's own columns come last: until then they hold the multipliers.
            j = k + offset if k + offset < size else k + offset - size
            keep = 0.0 if j == k else 1.0
            p0, p1, p2 = load(matrix, k, j), load(matrix, k + 1, j), load(matrix, k + 2, j)
            p3, p4, p5 = load(matrix, k + 3, j), load(matrix, k + 4, j), load(matrix, k + 5, j)
            p6, p7 = load(matrix, k + 6, j), load(matrix, k + 7, j)
            for first, end in ((0, k), (k + LANES, size)):
                for i in range(first, end):
                    row = keep * load(matrix, i, j) - entry(matrix, i, k) * p0 - entry(matrix, i, k + 1) * p1
                    row = row - entry(matrix, i, k + 2) * p2 - entry(matrix, i, k + 3) * p3
                    row = row - entry(matrix, i, k + 4) * p4 - entry(matrix, i, k + 5) * p5
                    store(matrix, i, j, row - entry(matrix, i, k + 6) * p6 - entry(matrix, i, k + 7) * p7)
    return log_det


@kernel
def invert(matrix: Array, used: Array) -> float:
    """Invert the ``used`` rows and columns in place and zero the rest.

    Returns their log determinant, or NaN if they are not positive definite.
    """
    size = len(matrix)
    for i in range(size):
        if not used[i]:
            for j in range(size):
                matrix[i, j] = matrix[j, i] = 0.0
            matrix[i, i] = 1.0
    log_det = _invert_by_lapack(matrix) if size > LAPACK_SIZE else _invert_by_panels(matrix)
    for i in range(size):
        if not used[i]:
            matrix[i, i] = 0.0
    return log_det


@kernel
def cholesky(matrix: Array, size: int) -> float:
    """Overwrite the upper triangle of the leading block with U, where UᵀU is that block.

    Returns the block's log determinant, or NaN if it is not positive definite.
    """
    log_det = 0.0
    for k in range(size):
        first = k // LANES * LANES
        for j in range(first, size, LANES):
            even, odd = load(matrix, k, j), splat(0.0)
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
        for j in range(first, size, LANES):
            store(matrix, k, j, load(matrix, k, j) * (1.0 / np.sqrt(pivot)))
        for j in range(first, k):
            matrix[k, j] = 0.0
    return log_det


@kernel
def extend(factor: Array, vectors: Array, row: int, known: int, normals: Array) -> float:
    """Complete a Gaussian vector with covariance UᵀU, given its first ``known`` entries.

    The rest of ``vectors[row]`` is drawn from ``normals`` (site,). Returns the squared
    Mahalanobis length of the known part.
    """
    size, length = len(normals), 0.0
    for k in range(known, size):
        vectors[row, k] = 0.0
    for k in range(size):
        value = vectors[row, k]
        if k < known:
            white = value / factor[k, k]
            length += white * white
        else:
            white = normals[k]
        for j in range(k // LANES * LANES, size, LANES):
            store(vectors, row, j, load(vectors, row, j) - white * load(factor, k, j))
        # Unknown entries gather minus their value until their turn comes.
        vectors[row, k] = value if k < known else white * factor[k, k] - value
    return length
