"""Block-diagonal matrices over the gaps, with a small upper-triangular block for each time that has any.

Block k covers the gaps ``starts[k]`` to ``starts[k + 1]``, and the blocks are stored flat, one after another.
"""

import numpy as np

from hamst_pymc.numerics.kernels.compiled import kernel
from hamst_pymc.runtime.types import Array


@kernel
def block_roots(
    precision: Array, weights: Array, sites: Array, starts: Array, length: int
) -> tuple[Array, Array, float]:
    """Return R and its inverse, and log |R|. A block's RᵀR is ``precision`` at its ``sites``, plus its ``weights``."""
    roots = np.zeros(length)
    inverses = np.zeros(length)
    corner = 0
    log_det = 0.0
    for block in range(len(starts) - 1):
        first = starts[block]
        size = starts[block + 1] - starts[block]
        for i in range(size):
            row = corner + i * size
            for j in range(i, size):
                total = precision[sites[first + i], sites[first + j]] + weights[first + i] * (i == j)
                for k in range(i):
                    total -= roots[np.uint64(corner + k * size + i)] * roots[np.uint64(corner + k * size + j)]
                roots[row + j] = np.sqrt(total) if j == i else total / roots[row + i]
            log_det += np.log(roots[row + i])
        for i in range(size - 1, -1, -1):
            row = corner + i * size
            for j in range(i, size):
                total = 1.0 if j == i else 0.0
                for k in range(i + 1, j + 1):
                    total -= roots[np.uint64(row + k)] * inverses[np.uint64(corner + k * size + j)]
                inverses[row + j] = total / roots[row + i]
        corner += size * size
    return roots, inverses, log_det


@kernel
def block_product(blocks: Array, starts: Array, vector: Array, transposed: bool) -> Array:
    """Multiply ``vector`` (gap,) by the matrix, or by its transpose."""
    result = np.zeros(len(vector))
    corner = 0
    for block in range(len(starts) - 1):
        first = starts[block]
        size = starts[block + 1] - starts[block]
        for i in range(size):
            total = 0.0  # unsigned indices spare Numba's test for negative ones, which costs more than the product
            for j in range(0 if transposed else i, i + 1 if transposed else size):
                where = corner + (j * size + i if transposed else i * size + j)
                total += blocks[np.uint64(where)] * vector[np.uint64(first + j)]
            result[first + i] = total
        corner += size * size
    return result


@kernel
def pull_roots(inverses: Array, sites: Array, starts: Array, whites: Array, d_whites: Array, out: Array) -> None:
    """Add to ``out`` the gradient in the precision, not yet symmetric, of f(R⁻¹ ``whites``) - log |R|.

    ``d_whites`` (gap,) is the gradient of f in ``whites``.
    """
    corner = 0
    left = np.zeros(len(out))
    for block in range(len(starts) - 1):
        first = starts[block]
        size = starts[block + 1] - starts[block]
        for i in range(size):
            running = 0.0
            for k in range(i, size):
                own = inverses[corner + i * size + k]
                left[k] = (running + own * d_whites[first + k] / 2) * whites[first + k] + own / 2
                running += own * d_whites[first + k]
            for j in range(size):
                total = 0.0
                for k in range(max(i, j), size):
                    total += left[np.uint64(k)] * inverses[np.uint64(corner + j * size + k)]
                out[sites[first + i], sites[first + j]] -= total
        corner += size * size
