"""Whether counts are overdispersed in a way that a log-normal rate cannot describe.

Each count is regressed on the counts around it, in space and in time. What is left over is then given a gamma law and
a log-normal one. Where both fit, the field can take up that spread, and no other family is needed.
"""

import numpy as np
from scipy import optimize

from hamst_pymc.model.families.counts import Counts
from hamst_pymc.model.frame import Frame
from hamst_pymc.numerics.blocks import nearest
from hamst_pymc.numerics.kernels.compiled import as_floats, run
from hamst_pymc.numerics.kernels.evidence import log_chances
from hamst_pymc.prediction.count_regression import count_regression, mean_features
from hamst_pymc.runtime.types import Array

_MOST_CELLS = 5000
_NEIGHBOURS = 4
_STANDARD_ERRORS = 3.0
_LARGEST_DISPERSION = 8.0  # above which a gamma variable is much like a log-normal one


def _surroundings(frame: Frame) -> list[Array]:
    """Return the rough field (time, site) before and after each cell, and its mean at the nearest sites."""
    rough = np.where(np.isnan(frame.stand_ins), np.nanmean(frame.stand_ins, axis=0), frame.stand_ins)
    padded = np.pad(rough, ((1, 1), (0, 0)), mode="reflect")
    neighbours = nearest(frame.points, frame.points, _NEIGHBOURS + 1)[:, 1:]
    return [padded[:-2] + padded[2:], rough[:, neighbours].mean(axis=-1)]


def _log_normal_chances(counts: Counts, z: Array) -> Array:
    """Return the log probabilities (cell,) of ``counts`` whose field is normal about a line in ``z``, at its best."""
    evidence = as_floats([counts.evidence({}, 1.0)])
    centred = z - z.mean()

    def terms(vector: Array) -> Array:
        means = z + vector[0] + vector[1] * centred
        return run(log_chances, evidence, means[None], np.full((1, len(z)), np.exp(vector[2])))[0]

    bounds = [(-20.0, 5.0), (-1.0, 3.0), (-4.0, 2.0)]
    return terms(optimize.minimize(lambda vector: -terms(vector).mean(), [0.0, 0.0, -0.5], bounds=bounds).x)


def on_overdispersion(frame: Frame) -> list[str]:
    """Return a sentence if the counts of a ``frame`` call for a wider family than theirs."""
    counts = frame.family
    if not isinstance(counts, Counts) or counts.wider_family is None:
        return []
    chosen = np.random.default_rng(0).random(frame.indirect.shape) < _MOST_CELLS / frame.indirect.sum()
    cells = frame.indirect & chosen
    gamma = count_regression(counts, mean_features(frame) + _surroundings(frame), cells, True).at(cells)
    if gamma.concentration > _LARGEST_DISPERSION:
        return []
    gains = gamma.log_chances() - _log_normal_chances(counts.at(cells), gamma.z)
    if gains.sum() < _STANDARD_ERRORS * np.sqrt(len(gains)) * gains.std():
        return []
    return [
        f"The counts scatter about their neighbours' as if with a dispersion of {gamma.concentration:.2g}, and a "
        f"log-normal rate would overstate their mean; try family={counts.wider_family!r}."
    ]
