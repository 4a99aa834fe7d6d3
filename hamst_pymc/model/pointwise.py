"""The log likelihood of each time, in the user's units."""

from collections.abc import Sequence

import numpy as np

from hamst_pymc.model.base_design import BaseDesign, with_added_mean
from hamst_pymc.model.design import Design
from hamst_pymc.model.frame import Frame
from hamst_pymc.model.parts.base import Expected
from hamst_pymc.model.process.equations import Values
from hamst_pymc.model.values.outliers import log_outlier_densities
from hamst_pymc.model.values.transforms import log_slopes
from hamst_pymc.runtime.types import Array, Tensors


def foreseen(
    design: BaseDesign, p: Values, frames: Sequence[Frame], first: int, horizon: int = 1, n_rows: int = 0
) -> tuple[Tensors, Expected]:
    """Replace what the parts add to the mean by what the earlier rows of each variable's frame foretell of it.

    With ``n_rows``, the parameters keep only so many of the last rows.
    """
    p = dict(p)
    each = []
    for member, frame in zip(design.members, frames, strict=True):
        own = member.own(p)
        later = np.zeros((horizon, *frame.values[first:].shape))
        parts = [Expected(np.zeros(frame.values.shape), later, later)]
        for part in member.design.mean_parts:
            parts.append(part.expected_mean(own, frame.positions, frame.rough_departures(own), first, horizon))
        each.append(Expected._make(sum(entries) for entries in zip(*parts, strict=True)))
        if member.design.mean_parts:
            p |= member.names.in_full(with_added_mean({}, each[-1].next_step[-n_rows:]))
    return p, Expected._make(np.concatenate(entries, axis=-1) for entries in zip(*each, strict=True))


def _set_aside_log_densities(design: Design, p: Values, whole: Design) -> Array:
    """Return the log density (time,) of one variable's readings that the filter takes for gaps."""
    densities = np.zeros(len(design.values))
    if design.outliers.any():
        densities += log_outlier_densities(design.anomalies(design.readings, p), design.outliers)
    if design.unexplained.any():  # each is scored by itself, around the mean
        variances = whole.guess_variances[-len(densities) :] + (whole.base or whole).anomaly_variance
        terms = design.anomalies(design.readings, p) ** 2 / variances + np.log(2 * np.pi * variances)
        densities -= np.where(design.unexplained, terms, 0.0).sum(axis=1) / 2
    return densities


def row_log_densities(design: BaseDesign, p: Values, whole: BaseDesign | None = None) -> Array:
    """Return log p(a time's observed values | the earlier ones) in the anomalies' unit, of shape (time,).

    ``design`` may hold only the last rows of a ``whole`` one, whose earlier rows then inform the mean alone.
    """
    whole = design if whole is None else whole
    frames = [member.design for member in whole.members]
    p = foreseen(whole, p, frames, len(whole.positions), n_rows=len(design.positions))[0]
    process = design.process
    densities = process.row_log_densities(
        process.inputs(p), design.anomalies(design.values, p), *design.partial_cells(p)
    )
    for member, frame in zip(design.members, frames, strict=True):
        densities += _set_aside_log_densities(member.design, member.own(p), frame)
    return densities


def log_jacobians(frame: Frame) -> Array:
    """Return what turns a density of anomalies into one of the user's values (time, site). Counts need nothing."""
    return log_slopes(frame.data.values, frame.options.transform) - np.log(frame.scale) * ~np.isnan(frame.readings)


def row_log_jacobians(design: BaseDesign) -> Array:
    """Return the sum (time,) of every variable's `log_jacobians`."""
    return np.sum([log_jacobians(member.design).sum(axis=1) for member in design.members], axis=0)
