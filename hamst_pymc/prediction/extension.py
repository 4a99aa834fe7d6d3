"""One joint draw of a process at later times and new places, given its anomalies where it is known."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from hamst_pymc.model.names import is_added, unqualified
from hamst_pymc.model.parts.base import Places
from hamst_pymc.model.process.equations import SITE_VALUED, Values, at_sites
from hamst_pymc.model.process.process import Process
from hamst_pymc.model.setting import Setting
from hamst_pymc.numerics.blocks import Series
from hamst_pymc.prediction.chunks import ordered_chunks
from hamst_pymc.prediction.paths import SharedNoise, paths_among, positions_passed
from hamst_pymc.runtime.interrupts import checkpoint
from hamst_pymc.runtime.types import Array, Tensors

_RECENT_ROWS = 60  # from which a process in blocks forecasts; the filter forgets far sooner
_PARAMETERS_BY_TIME = ("added_level", "log_heat", "level_offset")
_VOLATILITIES = ("volatility_path", "regional_path", "relative_sds")
_INPUTS_BY_TIME = ("log_heat", "log_scale_path", "level_offset", "inflow_pace")


class Where(NamedTuple):
    """The cells to draw."""

    wanted: Array  # (time,) on the calendar
    positions: Array  # (row,) on the calendar: the known times, then every later one that is passed
    rows: Array  # (time,) among the positions
    columns: Array  # (site,) among the known sites, or -1 for a new place
    places: Places  # the new ones

    @classmethod
    def of(cls, known: Array, wanted: Array, columns: Array, places: Places) -> "Where":
        """Return the cells at the ``wanted`` positions, each of which is one of the ``known`` or later."""
        return cls(wanted, *positions_passed(known, wanted), columns, places)


class _Path(NamedTuple):
    """One run through the known rows and some later ones."""

    rows: Array  # among the positions
    served: Array  # which of the wanted times it gives
    served_rows: Array  # their rows in ``recent``
    whole: Process
    recent: Process  # from the first row that is needed on
    early: Process  # the same, as far as new places need to be drawn


class Extension:
    """Holds what all draws of the cells ``where`` share."""

    def __init__(self, setting: Setting, process: Process, where: Where) -> None:
        self.where = where
        self.process = process
        self.n_times = len(setting.positions)
        self.n_sites = len(setting.coords)
        self.known = np.flatnonzero(where.columns >= 0)
        self.new = np.flatnonzero(where.columns < 0)
        exact = len(process.blocks) == 1
        self.first = 0 if exact else max(0, min(where.rows[0], self.n_times) - _RECENT_ROWS)
        self.paths = [self._path(rows) for rows in paths_among(where.positions, self.n_times)]
        if len(self.new):
            places = where.places
            self.at_places = [part.at_places(places) for part in process.parts]
            layout = process.layout
            self.chunks = ordered_chunks(setting.points, setting.points_of(places.coords), exact, layout.series)
            located = np.vstack([setting.located, setting.locate(places.coords, places.axes)])
            self.series = Series(*map(np.append, (layout.variables, layout.places), places.series))
            self.layout = replace(layout, points=located, series=self.series)

    def _path(self, rows: Array) -> _Path:
        served = np.flatnonzero(np.isin(self.where.rows, rows))
        served_rows = np.searchsorted(rows, self.where.rows[served]) - self.first
        whole = self.process.at(self.where.positions[rows])
        recent = self.process.at(whole.positions[self.first :])
        # New places act on nothing, so they are drawn only one row past the last time that is asked for.
        early = self.process.at(recent.positions[: served_rows[-1] + 2])
        return _Path(rows, served, served_rows, whole, recent, early)

    def draw(self, p: Values, anomalies: Array | None, site_values: Values, rng: np.random.Generator) -> Array:
        """Return the anomalies and the momentum (2, time, site); without known ``anomalies``, a fresh panel's.

        ``site_values`` are the parameters that have a value at each site: the known sites, then the new places.
        """
        n_known = 0 if anomalies is None else self.n_times
        for part in self.process.parts:
            p = {**p, **part.later(p, n_known, max(len(path.rows) for path in self.paths), rng)}
        if len(self.paths) == 1:
            return self._draw_path(self.paths[0], p, anomalies, site_values, rng)
        result = np.empty((2, len(self.where.rows), len(self.where.columns)))
        noise = SharedNoise(self.where.positions[self.n_times :] - self.where.positions[self.n_times - 1], rng)
        for path in self.paths:
            noise.begin(path.rows[self.n_times :] - self.n_times)
            result[:, path.served] = self._draw_path(path, p, anomalies, site_values, cast(np.random.Generator, noise))
        return result

    def _draw_path(
        self, path: _Path, p: Values, anomalies: Array | None, site_values: Values, rng: np.random.Generator
    ) -> Array:
        q = self._inputs(path, p)
        values = np.zeros((len(path.recent.positions), self.n_sites))
        last = -1
        if anomalies is not None:
            last = self.n_times - self.first - 1
            values[: last + 1] = anomalies[self.first :]
        state = np.stack(path.recent.draw(q, values, np.full(self.n_sites, last), rng))
        result = np.empty((2, len(path.served), len(self.where.columns)))
        result[..., self.known] = state[:, path.served_rows][..., self.where.columns[self.known]]
        if len(self.new):
            result[..., self.new] = self._at_new_places(path, p, q, site_values, state, rng)[:, path.served_rows]
        return result

    def _inputs(self, path: _Path, p: Values) -> Tensors:
        """Return the inputs along a ``path``, from the first row that is needed on."""
        along = {
            name: p[name][path.rows] for name in p if unqualified(name) in _PARAMETERS_BY_TIME and not is_added(name)
        }
        if "shock" in p:  # the paths share their first later Student-t scale, their second, and so on
            along["shock"] = p["shock"][: len(path.rows)]
        q = path.whole.inputs({**p, **along})
        return q | {name: q[name][self.first :] for name in _INPUTS_BY_TIME if name in q}

    def _at_new_places(
        self, path: _Path, p: Values, q: Values, fields: Values, known: Array, rng: np.random.Generator
    ) -> Array:
        """Return the anomalies and the momentum (2, time, place), given those at the ``known`` sites."""
        n_rows = len(path.early.positions)
        own: dict[str, Array] = {}
        for at_places in self.at_places:
            own |= at_places({**p, **own})
        here, there = (path.recent.fed_back(inputs, known[0]) for inputs in (q, {**q, **own}))
        joined = {**q, **fields}
        joined |= {name: np.append(q[name], own[name]) for name in SITE_VALUED if name in own}
        joined |= {name: here[name][:n_rows] for name in _VOLATILITIES if name in here}
        if "inflow_weights" in q:
            joined["inflow"] = np.hstack([here["inflow"], there["inflow"]])[: n_rows - 1]
        state = np.zeros((2, n_rows, len(self.layout.points)))
        state[..., : self.n_sites] = known[:, :n_rows]
        for chunk in self.chunks:
            checkpoint()
            local = at_sites(joined, chunk.sites)
            sites = self.layout.select(chunk.sites)
            state[..., chunk.own] = path.early.extend(local, sites, state[..., chunk.neighbours], rng)
        return state[..., self.n_sites :]
