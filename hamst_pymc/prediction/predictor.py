"""One exact draw of the requested cells, given one draw from the posterior."""

from typing import Any, NamedTuple

import numpy as np

from hamst_pymc.model.build import completed_anomalies
from hamst_pymc.model.design import Design
from hamst_pymc.model.equations import SITE_VALUED, Layout, Values
from hamst_pymc.model.fields import Extension
from hamst_pymc.model.mean import Regressors
from hamst_pymc.model.process import require_finite
from hamst_pymc.model.scale import restored
from hamst_pymc.numerics.blocks import choose_neighbours, compact_groups
from hamst_pymc.numerics.compiled import Array
from hamst_pymc.numerics.system import for_kernels
from hamst_pymc.numerics.unseen import draw_unseen
from hamst_pymc.prediction.request import Request

CHUNK = 32  # new sites drawn jointly; chunks are independent given the fitted sites
_NEIGHBOURS = 32  # of a chunk, when the fit is approximate
_RECENT_ROWS = 60  # from which an approximate fit forecasts; the filter forgets far sooner


class _Chunk(NamedTuple):
    columns: Array  # in the result
    anchors: Array  # the fitted sites that it is conditioned on
    layout: Layout  # of the anchors, then its own sites
    regressors: Regressors
    extension: Extension | None


class Predictor:
    """Holds what all draws of a request share."""

    def __init__(self, design: Design, request: Request) -> None:
        self.design, self.request = design, request
        self.known = np.flatnonzero(request.columns >= 0)
        self.regressors = self._regressors(self.known)
        self.first = 0 if design.exact else max(0, min(request.rows[0], len(design.values)) - _RECENT_ROWS)
        self.positions = request.positions[self.first : max(request.rows[-1] + 1, len(design.values))]
        self.fields = [field for field in design.unknowns.fields if field.dims[0] == "site"]
        new = np.flatnonzero(request.columns < 0)
        groups = compact_groups(design.space.points(request.cells.coords[new]), CHUNK) if len(new) else []
        self.chunks = [self._chunk(new[group]) for group in groups]

    def _regressors(self, columns: Array) -> Regressors:
        covariates = {name: values[:, columns] for name, values in self.request.cells.covariates.items()}
        return self.design.mean.regressors(self.request.positions[self.request.rows], covariates)

    def _chunk(self, columns: Array) -> _Chunk:
        design, coords = self.design, self.request.cells.coords[columns]
        points = design.space.points(coords)
        anchors = choose_neighbours(points, design.points, len(design.points) if design.exact else _NEIGHBOURS)
        layout = design.layout(np.vstack([design.points[anchors], points]), self.positions)
        extension = Extension(design.site_basis, design.space.relative(coords)) if self.fields else None
        return _Chunk(columns, anchors, layout, self._regressors(columns), extension)

    def __call__(self, variables: Values, rng: np.random.Generator) -> Array:
        """Return y, in the user's units, and x, stacked as (2, time, site)."""
        design, request = self.design, self.request
        p, rows = design.parameters(variables), request.rows - self.first
        anomalies, momentum = self._at_fitted_sites(p, rng)
        result = np.empty((2, *request.cells.values.shape))
        fitted = np.ix_(rows, request.columns[self.known])
        if len(self.known):
            result[0][:, self.known] = anomalies[fitted] + self.regressors.evaluate(p)
            result[1][:, self.known] = momentum[fitted]
        for chunk in self.chunks:
            own = self._site_values(chunk, p, rng)
            values, latent = self._at_new_sites(chunk, p, own, anomalies, momentum, rng)
            result[0][:, chunk.columns] = values[rows] + chunk.regressors.evaluate(p | own)
            result[1][:, chunk.columns] = latent[rows]
        result[0] = restored(design.centre + design.scale * result[0], design.options.transform)
        require_finite(result)
        return result

    def _at_fitted_sites(self, p: Values, rng: np.random.Generator) -> tuple[Array, Array]:
        design, n_rows = self.design, len(self.design.values) - self.first
        anomalies = np.zeros((len(self.positions), len(design.fitted)))
        anomalies[:n_rows] = completed_anomalies(design, p)[self.first :]
        last, gaps = (
            np.full(len(design.fitted), -1 if self.request.replicate else n_rows - 1),
            np.diff(self.positions),
        )
        if "x" not in p or self.request.replicate:
            return design.process.draw(p, anomalies, last, gaps, rng)
        momentum = np.zeros_like(anomalies)
        momentum[:n_rows] = p["x"]
        system = for_kernels(design.equations.system(p, design.factors[0][2]._replace(gaps=gaps)))
        return draw_unseen(system, anomalies, last, rng, momentum)

    def _site_values(self, chunk: _Chunk, p: Values, rng: np.random.Generator) -> dict[str, Any]:
        own = {} if self.request.masses is None else {"mass": self.request.masses[chunk.columns]}
        if chunk.extension is not None:
            for field in self.fields:
                own[field.name] = chunk.extension.draw(field, p, p[field.modes], rng)
        return own

    def _at_new_sites(
        self, chunk: _Chunk, p: Values, own: Values, anomalies: Array, momentum: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        equations, n_anchors, n_rows = self.design.equations, len(chunk.anchors), len(anomalies)
        joined = {name: np.concatenate([p[name][chunk.anchors], own[name]]) for name in SITE_VALUED if name in p}
        system = for_kernels(equations.system({**p, **joined}, chunk.layout))
        values, latent = np.zeros((2, n_rows + equations.lead, n_anchors + len(chunk.columns)))
        values[equations.lead :, :n_anchors] = anomalies[:, chunk.anchors]
        # A Gaussian process has one more row of momentum, past the end, on which nothing here depends.
        latent[:n_rows, :n_anchors] = momentum[:, chunk.anchors]
        last = np.where(np.arange(values.shape[1]) < n_anchors, len(values) - 1, -1)
        values, latent = draw_unseen(system, values, last, rng, latent if self.design.exact else None)
        return values[equations.lead :, n_anchors:], latent[:n_rows, n_anchors:]
