"""The simplest rival for counts: a negative binomial regression, or a beta-binomial one if they have trials."""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from hamst_pymc.model.families.counts import Counts
from hamst_pymc.model.families.negative_binomial import DISPERSION
from hamst_pymc.model.frame import Frame
from hamst_pymc.numerics.autodiff.program import Program
from hamst_pymc.numerics.blocks import nearest
from hamst_pymc.prediction.autoregression import last_seen
from hamst_pymc.runtime.types import Array, Tensor, Tensors

_NEIGHBOURS = 4
_PRIOR_SD = 3.0  # of every standardised coefficient; it only keeps a site of zeros finite


class Overdispersed(NamedTuple):
    """Counts whose rate is a gamma or beta variable, around the log rate or log odds ``z``."""

    counts: Counts
    z: Tensor
    concentration: Tensor

    def at(self, cells: Any) -> "Overdispersed":
        """Select some cells."""
        return Overdispersed(self.counts.at(cells), self.z[cells], self.concentration)

    def log_chances(self) -> Tensor:
        """Return each count's log probability."""
        return self.counts.log_likelihood(self.z, {DISPERSION: self.concentration})

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return so many draws (draw, ...)."""
        return self.counts.draw(np.broadcast_to(self.z, (count, *self.z.shape)), {DISPERSION: self.concentration}, rng)


def count_regression(counts: Counts, features: list[Array], trained: Array, own_levels: bool) -> Overdispersed:
    """Fit the ``trained`` cells (time, site) on ``features`` that broadcast to them, and predict every cell."""
    counts = counts.overdispersed()
    trained = trained & counts.indirect
    n_features = len(features)
    columns = np.stack([np.broadcast_to(own, trained.shape) for own in features], axis=-1)
    columns = (columns - columns[trained].mean(axis=0)) / np.maximum(columns[trained].std(axis=0), 1e-9)
    fitted = counts.at(trained)
    level = np.nanmean(counts.at(trained).stand_ins())
    sites = np.broadcast_to(np.arange(trained.shape[1]) * own_levels, trained.shape)

    def law(weights: Tensor, cells: Any, own: Counts) -> Overdispersed:
        z = level + weights[1] + columns[cells] @ weights[2 : 2 + n_features] + weights[2 + n_features :][sites[cells]]
        return Overdispersed(own, z, np.exp(2.0 + weights[0]))

    def cost(weights: Tensor) -> tuple[Tensor, Tensors]:
        total = (weights**2).sum() / (2 * _PRIOR_SD**2) - law(weights, trained, fitted).log_chances().sum()
        return total / trained.sum(), {}

    start = np.zeros(2 + n_features + sites.max() + 1)
    program = Program(cost, [start.shape])
    best = optimize.minimize(lambda weights: program.run([weights], np.float64), start, jac=True, method="L-BFGS-B").x
    return law(best, slice(None), counts)


def mean_features(frame: Frame) -> list[Array]:
    """List the mean's regressors and offsets, which broadcast to (time, site)."""
    regressors = frame.mean.fitted
    features = [own for columns in regressors.columns.values() for own in np.moveaxis(columns, -1, 0)]
    return [*features, *regressors.offsets.values()]


def forecast_counts(frame: Frame, first: int, ahead: int | None) -> Overdispersed:
    """Regress the counts before row ``first`` on the mean's terms and each site's level.

    Unless ``ahead`` is None, the site's count and its neighbours' from so many rows before enter too, on the log scale.
    """
    counts = frame.family
    assert isinstance(counts, Counts)
    features = mean_features(frame)
    rows = np.arange(len(frame.positions))[:, None]
    if ahead is not None:
        # The stand-ins are shrunk toward the pooled rate, which the rows that are scored must not inform.
        rough = counts.rough_field(counts.at(slice(first)))
        last = np.pad(last_seen(rough, frame.positions).values, ((ahead, 0), (0, 0)), constant_values=np.nan)[:-ahead]
        last = np.where(np.isnan(last), np.nanmean(rough[:first], axis=0), last)
        neighbours = nearest(frame.points, frame.points, min(_NEIGHBOURS + 1, len(frame.points)))[:, 1:]
        features += [last, last[:, neighbours].mean(axis=-1)]
    return count_regression(counts, features, (rows < first) & np.ones_like(frame.indirect), True)
