"""Coordinates for a field that moves slowly over time, and adds to the mean."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from hamst_pymc.model.design import Design
from hamst_pymc.model.priors.fields import Field, neighbouring_modes
from hamst_pymc.model.process.equations import Values
from hamst_pymc.runtime.types import Array, Tensor
from hamst_pymc.sampling.coordinates.charts import Chart, FieldChart, Probe

_FAINTEST = 0.1  # of the strongest singular value; irregular times may leave some curves unseen


class MovingFieldChart(FieldChart):
    """The data fix the sum of this field and the regression, so its conditional mean follows the regression.

    A trend then moves as if the field were integrated out. Where a site has gaps, a fixed linear map widens its
    coordinates. Those of the first mode, which is the region's, come first.
    """

    time_invariant = False

    def __init__(self, field: Field, design: Design) -> None:
        assert field.curves is not None
        self.field = field
        self.name = field.modes
        self.size = int(np.prod(field.shape))
        self.n_leading = field.shape[0]
        regressors = design.mean.fitted
        n_sites = len(field.basis)
        projection = np.linalg.pinv(field.curves, _FAINTEST)

        def in_modes(values: Array) -> Array:
            return np.broadcast_to(projection @ values, (self.n_leading, n_sites)) @ field.basis

        # Each parameter's part of the regression, as terms (term, mode, coefficient) or as factors (term,).
        self._columns = {
            f"{name}_modes" if name in design.mean.random else name: np.stack(
                [in_modes(own) for own in np.moveaxis(columns, 2, 0)], axis=-1
            )
            for name, columns in regressors.columns.items()
            if name != "intercept"
        }
        loadings = regressors.loadings.items() if field.shape[1] > 1 else ()
        moving = {f"{name}_modes": loading for name, loading in loadings if np.ptp(loading)}
        self._loadings = {name: projection @ own for name, own in moving.items()}
        sizes = (field.curves**2).sum(axis=0)
        self._overlaps = {}  # the share (term,) of each loading that lies along each curve
        for name, loading in moving.items():
            along = sizes * self._loadings[name] ** 2
            left = loading - field.curves @ self._loadings[name]
            self._overlaps[name] = along / (along.sum() + left @ left)
        self.precisions = 0.25 * np.outer(sizes, np.ones(field.shape[1]))
        rough = np.nan_to_num(design.departures(design.stand_ins, design.guess)) + regressors.linear(design.guess)
        self.shifts = self.precisions * in_modes(rough)
        seen = ~design.missing | design.partial
        self._shares = None
        self._widening = None
        if field.shape[1] > 1 and not (seen.all() and design.data.calendar.regular):
            grams = np.array([field.curves[own].T @ field.curves[own] for own in seen.T])
            self._shares = grams / seen.sum(axis=0).mean()

    def _regression(self, p: Values) -> Array:
        """Return the terms (term, mode) that mimic the regression."""
        terms = sum((own @ np.ravel(p[name]) for name, own in self._columns.items()), np.zeros(self.field.shape))
        if self._loadings:
            by_site = np.transpose([*self._loadings.values()]) @ np.stack([p[name] for name in self._loadings])
            terms = terms + np.pad(by_site, ((0, 0), (1, 0)))
        return terms

    def _likelihood(self, p: Values) -> tuple[Tensor, Tensor]:
        return self.precisions, self.shifts - self.precisions * self._regression(p)

    def mask(self, charts: list[Chart]) -> None:
        """Let the ``charts`` of the sites' seasons and trends know that this field can stand in for those.

        Otherwise both would be charged for the same curves, and the mode would have this field's sd near zero.
        """
        for chart in charts:
            if isinstance(chart, FieldChart) and chart.name in self._loadings:
                chart.visibility = partial(self._unmasked, self._overlaps[chart.name])

    def _unmasked(self, overlaps: Array, p: Values) -> Tensor:
        return 1 - overlaps.sum() + overlaps @ (1 / (1 + self.precisions * self.field.variances(p)))[:, 1:]

    def _widened(self, normals: Tensor, power: int = 1) -> Tensor:
        """Apply the symmetric map for the gaps to ``normals`` (term, mode), or its inverse."""
        if self._widening is None:
            return normals
        maps = self._widening if power == 1 else np.linalg.inv(self._widening)
        return np.vecdot(maps, (self.field.basis @ normals.T)[:, None]).T @ self.field.basis

    def unpack(self, p: Values, white: Tensor) -> tuple[Tensor, Tensor]:
        """Return the modes (term, mode), and the log prior of ``white`` but for a constant."""
        return super().unpack(p, self._widened(white.reshape(-1, self.n_leading).T))

    def pack(self, p: Values, unconstrained: Array) -> Array:
        """Undo ``unpack``."""
        return self._widened(super().pack(p, unconstrained), -1).T.ravel()

    def retune(self, here: Probe, nearby: Sequence[Probe], anomalies: Array) -> None:
        """Fit the Gaussian likelihood, and the map for the gaps."""
        total, *others = (p[self.name] + self._regression(p) for p, _ in (here, *nearby))
        by_term = neighbouring_modes(self.n_leading) // 2
        by_mode = neighbouring_modes(self.field.shape[1], True)
        seen = self.precisions > 0
        self._measure(total, np.array(others), here, nearby, by_term[:, None] * (by_mode[-1] + 1) + by_mode)
        self.precisions, self.shifts = self.precisions * seen, self.shifts * seen
        if self._shares is not None:
            prior, data = (
                np.median(own[:, 1:], axis=1) for own in (1 / self.field.variances(here[0]), self.precisions)
            )
            informed = np.sqrt(data / (prior + data))
            relative = np.diag(1 - informed**2) + informed[:, None] * self._shares * informed
            strengths, axes = np.linalg.eigh(relative)
            self._widening = axes / np.sqrt(strengths)[:, None] @ axes.mT
