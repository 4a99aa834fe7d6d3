"""The log likelihood of each time, in the user's units."""

import numpy as np

from hamst_pymc.model.design import Design, with_added_mean
from hamst_pymc.model.frame import Frame
from hamst_pymc.model.parts.base import Expected
from hamst_pymc.model.process.equations import Values
from hamst_pymc.model.values.outliers import log_outlier_densities
from hamst_pymc.model.values.transforms import log_slopes
from hamst_pymc.runtime.types import Array


def foreseen(
    design: Design, p: Values, positions: Array, departures: Array, first: int, horizon: int = 1
) -> tuple[Values, Expected]:
    """Replace what the parts add to the mean by what the earlier ``departures`` (time, site) foretell of it."""
    if not design.mean_parts:
        later = np.zeros((horizon, *departures[first:].shape))
        return p, Expected(np.zeros(departures.shape), later, later)
    each = [part.expected_mean(p, positions, departures, first, horizon) for part in design.mean_parts]
    expected = Expected(*(np.sum(entries, axis=0) for entries in zip(*each, strict=True)))
    return with_added_mean(p, expected.next_step), expected


def row_log_densities(design: Design, p: Values, whole: Design | None = None) -> Array:
    """Return log p(a time's observed values | the earlier ones) in the anomalies' unit, of shape (time,).

    ``design`` may hold only the last rows of a ``whole`` one, whose earlier rows then inform the mean alone.
    """
    whole = design if whole is None else whole
    if whole.mean_parts:
        expected = foreseen(whole, p, whole.positions, whole.rough_departures(p), len(whole.positions))[1]
        p = with_added_mean(p, expected.next_step[-len(design.positions) :])
    process = design.process
    evidence = design.family.evidence(p, design.scale)
    bounds = None if evidence is None else design.anomalies(design.family.anchors, p)
    densities = process.row_log_densities(process.inputs(p), design.anomalies(design.values, p), bounds, evidence)
    if design.outliers.any():
        densities += log_outlier_densities(design.anomalies(design.readings, p), design.outliers)
    if design.unexplained.any():  # each is scored by itself, around the mean
        variances = whole.guess_variances[-len(densities) :] + (whole.base or whole).anomaly_variance
        terms = design.anomalies(design.readings, p) ** 2 / variances + np.log(2 * np.pi * variances)
        densities -= np.where(design.unexplained, terms, 0.0).sum(axis=1) / 2
    return densities


def log_jacobians(frame: Frame) -> Array:
    """Return what turns a density of anomalies into one of the user's values (time, site). Counts need nothing."""
    return log_slopes(frame.data.values, frame.options.transform) - np.log(frame.scale) * ~np.isnan(frame.readings)
