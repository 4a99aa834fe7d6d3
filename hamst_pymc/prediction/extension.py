"""One joint draw of a process at later times and new places, given its anomalies where it is known."""

from typing import Any, NamedTuple

import numpy as np

from hamst_pymc.model.parts.base import Places
from hamst_pymc.model.process.equations import SITE_VALUED, Values, at_sites
from hamst_pymc.model.process.process import Process
from hamst_pymc.model.setting import Setting
from hamst_pymc.numerics.kernels.compiled import Array
from hamst_pymc.prediction.chunks import ordered_chunks
from hamst_pymc.runtime.interrupts import checkpoint

_RECENT_ROWS = 60  # from which a process in blocks forecasts; the filter forgets far sooner
_TIME_VALUED = ("log_heat", "shock_heat", "level_offset", "inflow_pace")


class Where(NamedTuple):
    """The cells to draw."""

    positions: Array  # (row,) on the calendar: the known times, then every later step that is passed
    rows: Array  # (time,) among the positions
    columns: Array  # (site,) among the known sites, or -1 for a new place
    places: Places  # the new ones


class Extension:
    """Holds what all draws of the cells ``where`` share."""

    def __init__(self, setting: Setting, process: Process, where: Where) -> None:
        self.where, self.n_times, self.n_sites = where, len(setting.positions), len(setting.coords)
        self.known, self.new = np.flatnonzero(where.columns >= 0), np.flatnonzero(where.columns < 0)
        exact = len(process.blocks) == 1
        self.first = 0 if exact else max(0, min(where.rows[0], self.n_times) - _RECENT_ROWS)
        self.whole = process.at(where.positions[: max(where.rows[-1] + 1, self.n_times)])
        self.process = process.at(self.whole.positions[self.first :])
        # New places act on nothing, so they need not be drawn past the last time that is asked for.
        self.early = process.at(self.process.positions[: max(where.rows[-1] + 1 - self.first, 2)])
        if len(self.new):
            places = where.places
            self.at_places = [part.at_places(places) for part in process.parts]
            self.chunks = ordered_chunks(setting.points, setting.points_of(places.coords), exact)
            self.located = np.vstack([setting.located, setting.locate(places.coords, places.axes)])

    def draw(self, p: Values, anomalies: Array | None, site_values: Values, rng: np.random.Generator) -> Array:
        """Return the anomalies and the momentum (2, time, site); without known ``anomalies``, a fresh panel's.

        ``site_values`` are the parameters that have a value at each site: the known sites, then the new places.
        """
        q, rows = self._inputs(p, 0 if anomalies is None else self.n_times, rng), self.where.rows - self.first
        values, last = np.zeros((len(self.process.positions), self.n_sites)), -1
        if anomalies is not None:
            last = self.n_times - self.first - 1
            values[: last + 1] = anomalies[self.first :]
        state = np.stack(self.process.draw(q, values, np.full(self.n_sites, last), rng))
        result = np.empty((2, len(rows), len(self.where.columns)))
        result[..., self.known] = state[:, rows][..., self.where.columns[self.known]]
        if len(self.new):
            result[..., self.new] = self._at_new_places(p, q, site_values, state, rng)[:, rows]
        return result

    def _inputs(self, p: Values, n_known: int, rng: np.random.Generator) -> dict[str, Any]:
        """Return the inputs from the first row that is needed on, with the later times' own unknowns drawn."""
        extended = dict(p)
        for part in self.process.parts:
            extended |= part.later(p, n_known, len(self.whole.positions), rng)
        q = self.whole.inputs(extended)
        return q | {name: q[name][self.first :] for name in _TIME_VALUED if name in q}

    def _at_new_places(self, p: Values, q: Values, fields: Values, known: Array, rng: np.random.Generator) -> Array:
        """Return the anomalies and the momentum (2, time, place), given those at the ``known`` sites."""
        n_rows = len(self.early.positions)
        own: dict[str, Array] = {}
        for at_places in self.at_places:
            own |= at_places({**p, **own})
        here, there = (self.process.given(inputs, known[0]) for inputs in (q, {**q, **own}))
        joined = {**q, **fields}
        joined |= {name: np.append(q[name], own[name]) for name in SITE_VALUED if name in own}
        if "heat" in here:
            joined["heat"] = here["heat"][:n_rows]
        if "inflow_weights" in q:
            joined["inflow"] = np.hstack([here["inflow"], there["inflow"]])[: n_rows - 1]
        state = np.zeros((2, n_rows, len(self.located)))
        state[..., : self.n_sites] = known[:, :n_rows]
        for chunk in self.chunks:
            checkpoint()
            local, sites = at_sites(joined, chunk.sites), self.located[chunk.sites]
            state[..., chunk.own] = self.early.extend(local, sites, state[..., chunk.neighbours], rng)
        return state[..., self.n_sites :]
