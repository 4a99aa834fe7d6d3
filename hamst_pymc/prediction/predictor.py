"""One joint draw of the requested cells, given one draw from the posterior."""

from typing import Any

import numpy as np

from hamst_pymc.model.build import completed_anomalies
from hamst_pymc.model.design import Design
from hamst_pymc.model.equations import SITE_VALUED, Values, at_sites
from hamst_pymc.model.mean import Regressors
from hamst_pymc.model.process import require_finite
from hamst_pymc.model.scale import restored
from hamst_pymc.numerics.compiled import Array
from hamst_pymc.prediction.chunks import ordered_chunks
from hamst_pymc.prediction.request import Request
from hamst_pymc.prediction.site_values import draw_site_values
from hamst_pymc.runtime.interrupts import checkpoint

_RECENT_ROWS = 60  # from which an approximate fit forecasts; the filter forgets far sooner
_TIME_VALUED = ("log_heat", "shock_heat", "level_offset", "drift_pace")


class Predictor:
    """Holds what all draws of a request share."""

    def __init__(self, design: Design, request: Request) -> None:
        self.design, self.request = design, request
        self.known, self.new = np.flatnonzero(request.columns >= 0), np.flatnonzero(request.columns < 0)
        self.regressors = self._regressors(self.known), self._regressors(self.new)
        self.first = 0 if design.exact else max(0, min(request.rows[0], len(design.values)) - _RECENT_ROWS)
        self.whole = design.process.at(request.positions[: max(request.rows[-1] + 1, len(design.values))])
        self.process = design.process.at(self.whole.positions[self.first :])
        # New places act on nothing, so they need not be drawn past the last time that is asked for.
        self.early = design.process.at(self.process.positions[: max(request.rows[-1] + 1 - self.first, 2)])
        if len(self.new):
            places, space = request.places, design.space
            self.at_places = [part.at_places(places) for part in design.parts]
            self.chunks = ordered_chunks(design.points, space.points(places.coords), design.exact)
            self.located = np.vstack([design.located, space.located(places.coords, places.axes)])
            self.site_points = np.vstack([design.site_points, space.site_points(places.coords, places.axes)])

    def _regressors(self, columns: Array) -> Regressors:
        covariates = {name: values[:, columns] for name, values in self.request.cells.covariates.items()}
        return self.design.mean.regressors(self.request.positions[self.request.rows], covariates)

    def __call__(self, variables: Values, rng: np.random.Generator) -> Array:
        """Return y, in the user's units, and x, stacked as (2, time, site)."""
        design, request = self.design, self.request
        p, rows = design.parameters(variables), request.rows - self.first
        q = self._inputs(p, rng)
        state = np.stack(self._at_fitted_sites(p, q, rng))
        result = np.empty((2, *request.cells.values.shape))
        if len(self.known):
            result[..., self.known] = state[:, rows][..., request.columns[self.known]]
            result[0][:, self.known] += self.regressors[0].evaluate(p)
        if len(self.new):
            fields = draw_site_values(design, p, self.site_points, self.chunks, rng)
            result[..., self.new] = self._at_new_places(p, q, fields, state, rng)[:, rows]
            own = {name: values[len(design.fitted) :] for name, values in fields.items()}
            result[0][:, self.new] += self.regressors[1].evaluate(p | own)
        result[0] = restored(design.centre + design.scale * result[0], design.options.transform)
        require_finite(result)
        if design.options.censored_below is not None:
            result[0] = np.maximum(result[0], design.options.censored_below)
        return result

    def _inputs(self, p: Values, rng: np.random.Generator) -> dict[str, Any]:
        """Return the inputs from the first row that is needed on, with the later times' own unknowns drawn."""
        n_known, extended = 0 if self.request.replicate else len(self.design.values), dict(p)
        for part in self.design.parts:
            extended |= part.later(p, n_known, len(self.whole.positions), rng)
        q = self.whole.inputs(extended)
        return q | {name: q[name][self.first :] for name in _TIME_VALUED if name in q}

    def _at_fitted_sites(self, p: Values, q: Values, rng: np.random.Generator) -> tuple[Array, Array]:
        design, n_rows = self.design, len(self.design.values) - self.first
        anomalies, momentum = np.zeros((2, len(self.process.positions), len(design.fitted)))
        if self.request.replicate:
            return self.process.draw(q, anomalies, np.full(len(design.fitted), -1), rng)
        anomalies[:n_rows], momentum[:n_rows] = completed_anomalies(design, p)[self.first :], p.get("x", 0.0)
        last = np.full(len(design.fitted), n_rows - 1)
        return self.process.draw(q, anomalies, last, rng, momentum if "x" in p else None)

    def _at_new_places(self, p: Values, q: Values, fields: Values, fitted: Array, rng: np.random.Generator) -> Array:
        """Return the anomalies and the momentum (2, time, place), given those at the ``fitted`` sites."""
        n_rows, n_fitted = len(self.early.positions), fitted.shape[2]
        own = {name: value for at_places in self.at_places for name, value in at_places(p).items()}
        here, there = (self.process.given(inputs, fitted[0]) for inputs in (q, {**q, **own}))
        joined = {**q, **fields}
        joined |= {name: np.append(q[name], own[name]) for name in SITE_VALUED if name in own}
        if "heat" in here:
            joined["heat"] = here["heat"][:n_rows]
        if "drift_weights" in q:
            joined["inflow"] = np.hstack([here["inflow"], there["inflow"]])[: n_rows - 1]
        state = np.zeros((2, n_rows, len(self.located)))
        state[..., :n_fitted] = fitted[:, :n_rows]
        for chunk in self.chunks:
            checkpoint()
            local, sites = at_sites(joined, chunk.sites), self.located[chunk.sites]
            state[..., chunk.own] = self.early.extend(local, sites, state[..., chunk.neighbours], rng)
        return state[..., n_fitted:]
