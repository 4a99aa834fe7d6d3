"""Functions that NumPy lacks, for plain and traced arrays alike."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from hamst_pymc.numerics.autodiff.tape import Call, Differentiable, Pullback
from hamst_pymc.numerics.autodiff.traced import Traced
from hamst_pymc.numerics.kernels import replay
from hamst_pymc.numerics.kernels.compiled import as_floats, run
from hamst_pymc.runtime.types import Array, ArrayModule, Tensor


def _first_traced(entries: tuple[Tensor, ...]) -> Traced | None:
    for entry in entries:
        found = _first_traced(entry) if isinstance(entry, tuple) else entry
        if isinstance(found, Traced):
            return found
    return None


def call(function: Differentiable, shapes: list[tuple[int, ...]], *arguments: Tensor) -> tuple[Tensor, ...]:
    """Call a ``function`` that brings its own gradient, and whose results have these ``shapes``.

    Each of the ``arguments`` is an array or a named tuple of arrays, which the function must not change.
    """
    if (traced := _first_traced(arguments)) is None:
        return function(None, *arguments)[0]

    def placed(entry: Tensor) -> Tensor:
        if isinstance(entry, tuple):
            return entry._make(map(placed, entry))  # type: ignore[attr-defined]
        return traced.slot_of(entry) if isinstance(entry, Traced) else entry

    tape, slots = traced.tape, tuple(map(placed, arguments))
    results = tuple(map(tape.variable, shapes))
    tape.calls.append(Call(len(tape.operations), function, slots, results))
    return tuple(Traced(tape, slot.cells) for slot in results)


def linear_map(
    forward: Callable[[Array], Array], back: Callable[[Array], Array], shape: Tensor, values: Tensor
) -> Tensor:
    """Return ``forward(values)``, which has this ``shape``, for a linear function whose transpose is ``back``."""
    return call(lambda _, given: ((forward(given),), lambda slopes: (back(slopes),)), [shape], values)[0]


def cholesky(matrix: Tensor) -> Tensor:
    """Return the lower Cholesky factor, which holds NaN if there is none."""
    if isinstance(matrix, Traced):
        return matrix.result(replay.CHOLESKY, matrix.shape, matrix.slot_of(matrix).start, 0, len(matrix))
    factor, failed = lapack.dpotrf(matrix, lower=True)
    return factor * np.nan if failed else factor


def solve_lower(factor: Tensor, rights: Tensor) -> Tensor:
    """Solve a lower-triangular system for a vector, or for each row of a matrix."""
    if (traced := _first_traced((factor, rights))) is None:
        return lapack.dtrtrs(factor, rights.T, lower=True)[0].T
    starts = traced.slot_of(factor).start, traced.slot_of(rights).start
    return traced.result(replay.SOLVE, rights.shape, *starts, len(factor))


def congruent(basis: Array, matrix: Tensor, xp: ArrayModule = np) -> Tensor:
    """Return ``basis.T @ matrix @ basis``. On a tape, BLAS takes both products."""
    if xp is not np:
        return xp.dot(xp.dot(basis.T, matrix), basis)
    shape = (basis.shape[1],) * 2
    return linear_map(lambda own: basis.T @ own @ basis, lambda slopes: basis @ slopes @ basis.T, shape, matrix)


def _normal_log_density(_: type | None, values: Array, covariance: Array) -> tuple[tuple[float], Pullback]:
    factor = cholesky(covariance)
    weighted = lapack.dpotrs(factor, values, lower=True)[0]

    def pull(slope: float) -> tuple[Array, Array]:
        lower = lapack.dpotri(factor, lower=True)[0]
        precision = lower + np.tril(lower, -1).T
        return -slope * weighted, slope / 2 * (np.outer(weighted, weighted) - precision)

    return (-(values @ weighted + len(values) * np.log(2 * np.pi)) / 2 - np.log(factor.diagonal()).sum(),), pull


def normal_log_density(values: Tensor, covariance: Tensor) -> Tensor:
    """Return the log density of ``values`` (entry,) with mean zero, or NaN if the ``covariance`` is singular."""
    return call(_normal_log_density, [()], values, covariance)[0]


def recurrence(rates: Tensor, inputs: Tensor) -> Tensor:
    """Return the series (time,) that starts at zero, and goes on as ``rates`` times its value plus ``inputs``."""
    rates = np.broadcast_to(rates, inputs.shape)
    if (traced := _first_traced((rates, inputs))) is None:
        return run(replay.recur, as_floats(rates), as_floats(inputs))
    slot = traced.tape.variable(inputs.shape)
    rate, given, one = traced.cells_of([rates, inputs, 1.0])
    first = np.column_stack([rate, given])[:-1]
    second = np.column_stack([slot.cells, one + 0 * rate])[:-1]
    traced.tape.record(replay.ACCUMULATE, slot, [first.ravel(), slot.cells[1:].repeat(2)], second, first.size)
    return Traced(traced.tape, slot.cells)


def log_sum_exp(values: Tensor) -> Tensor:
    """Return the log of the sum of the exponentials of a few ``values``."""
    total, *others = values
    for value in others:
        total = np.logaddexp(total, value)
    return total
