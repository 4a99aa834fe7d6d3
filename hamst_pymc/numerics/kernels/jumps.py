"""Metropolis jumps of single gaps, which cross between modes that a gradient cannot.

The momentum is held at the two ends of a short window and integrated out inside it, so a proposal
costs a few filter steps whatever the length of the series.
"""

import numpy as np

from hamst_pymc.numerics.kernels import dense
from hamst_pymc.numerics.kernels.compiled import Array, kernel
from hamst_pymc.numerics.kernels.feedback import Feedback, fill_inflow, heat_at
from hamst_pymc.numerics.kernels.filter import known_parts, run_filter, shape_tape, tape_length, whole_term
from hamst_pymc.numerics.kernels.system import System, window

WINDOW = 4


@kernel
def _window_density(s: System, feedback: Feedback, values: Array, momentum: Array, first: int, end: int) -> float:
    """Return every term that involves a value between rows ``first`` and ``end``.

    A negative ``first`` opens the window at the start of the series, with no momentum held there.
    """
    a, n_sites = max(first, 0), values.shape[1]
    heat, inflow = np.empty(end - a + 1), np.empty((end - a, n_sites))
    for t in range(a, end + 1):
        heat[t - a] = heat_at(feedback, values[t], t)
        if t < end:
            fill_inflow(inflow[t - a], feedback, values[t], t)
    part = window(s, a, end, heat, inflow, s.start_x if first < 0 else np.zeros((0, 0)))
    padded, _, seen, drift = known_parts(part, values[a : end + 1])
    size = padded.shape[1]
    means, density = dense.zeros(len(padded), size), 0.0
    if first < 0:
        density = whole_term(s.start_y, padded, n_sites)[0]
    else:
        for i in range(n_sites):
            means[0, i] = momentum[a, i]
    tape = shape_tape(np.empty(tape_length(1, size)), 1, size)
    counted = np.ones((len(padded), n_sites), np.bool_)
    terms, _, _, covariance = run_filter(part, padded, counted, seen, drift, means, tape)
    for i in range(n_sites):
        means[0, i] = momentum[end, i] - means[-1, i]
    return density + terms.sum() + whole_term(covariance, means, n_sites)[0]


@kernel
def jump_gaps(
    system: System,
    feedback: Feedback,
    values: Array,
    momentum: Array,
    offset: int,
    cells: Array,
    noise: Array,
) -> int:
    """Try to move each of ``cells`` (proposal, 2), sorted by row, in place; count the accepted moves.

    Windows end at the rows that equal ``offset`` modulo ``WINDOW`` and at the final row, and cells in
    those rows stay. ``noise`` (proposal, 2) holds each move and the log of a uniform draw.
    """
    accepted, current, current_end = 0, 0.0, -1
    for k in range(len(cells)):
        t, site = cells[k, 0], cells[k, 1]
        first = t - (t - offset) % WINDOW
        end = min(first + WINDOW, len(values) - 1)
        if t in (first, end):
            continue
        if end != current_end:
            current, current_end = _window_density(system, feedback, values, momentum, first, end), end
        old = values[t, site]
        values[t, site] = old + noise[k, 0]
        proposed = _window_density(system, feedback, values, momentum, first, end)
        if noise[k, 1] < proposed - current:
            current, accepted = proposed, accepted + 1
        else:
            values[t, site] = old
    return accepted
