"""The steps by which a prediction reaches later times, such that no time depends on which others are asked for.

A time that lies 2.4 usual steps ahead is reached by one step of 0.4 and two usual ones. Times with the same first step
share a *path*; on a regular calendar there is only one. All paths are driven by the same white noise, so nearby times
on different paths move together, as a total or a maximum over them needs.
"""

import numpy as np

from hamst_pymc.runtime.types import Array

_TICKS = 2**20  # in a usual step; whole ticks make equal fractions of a step compare equal
_FIRST_STEPS = 8  # beyond one step ahead, the lead is rounded to this many parts of a step, so paths are few
_RECORDS_AHEAD, _STEPS_AHEAD = 100, 10_000  # a time may lie as far ahead as the larger of these


def farthest_lead(known: Array) -> float:
    """Return how many usual steps after the ``known`` positions (time,) a prediction may lie."""
    return max(_RECORDS_AHEAD * (known[-1] - known[0] + 1), _STEPS_AHEAD)


def _ticks(leads: Array) -> Array:
    return np.round(leads * _TICKS).astype(np.int64)


def positions_passed(known: Array, wanted: Array) -> tuple[Array, Array]:
    """Return the ``known`` positions followed by every later one on the way to those ``wanted``, and their rows."""
    leads = wanted[wanted > known[-1]] - known[-1]
    if leads.max(initial=0.0) > farthest_lead(known):
        raise ValueError(
            f"The last time lies {leads.max():,.0f} steps ahead, and the limit here is {farthest_lead(known):,.0f}. "
            "Check that it is written as the fitted times are, or ask for a nearer one."
        )
    rounded = np.where(leads > 1, np.round(leads * _FIRST_STEPS) / _FIRST_STEPS, leads)
    ticks = np.maximum(_ticks(rounded), 1)
    last_of_each_path = {tick % _TICKS: tick for tick in np.sort(ticks)}
    paths = [np.arange(last, 0, -_TICKS) for last in last_of_each_path.values()]
    passed = np.unique(np.concatenate([ticks, *paths]))
    rows = np.append(np.searchsorted(known, wanted[wanted <= known[-1]]), len(known) + np.searchsorted(passed, ticks))
    return np.append(known, known[-1] + passed / _TICKS), rows


def paths_among(positions: Array, n_known: int) -> list[Array]:
    """Split the result of `positions_passed` into the rows of each path. Each begins with all the known rows."""
    first_steps = _ticks(positions[n_known:] - positions[n_known - 1]) % _TICKS
    later = [n_known + np.flatnonzero(first_steps == own) for own in np.unique(first_steps)]
    return [np.append(np.arange(n_known), rows) for rows in later] or [np.arange(n_known)]


class SharedNoise:
    """Stands in for a random generator while the paths of one draw are taken in turn.

    The normals of a step are the scaled increments of a Brownian motion over that step. So they are independent within
    a path, and two steps of different paths are correlated as far as they overlap. ``leads`` (later row,) say how far
    ahead the rows of all paths lie.
    """

    def __init__(self, leads: Array, rng: np.random.Generator) -> None:
        self._clock = np.append(0.0, leads)
        self._rng = rng
        self._drawn: list[tuple[Array, Array]] = []
        self._knots = np.zeros(1, dtype=int)
        self._n_calls = 0

    def begin(self, later_rows: Array) -> None:
        """Begin a path through these of the later rows. It must make the same calls as the first path did."""
        self._knots = np.append(0, later_rows + 1)
        self._n_calls = 0

    def standard_normal(self, shape: tuple[int, ...]) -> Array:
        """Return the normals (row, 2, site) of the values and of the momentum, in the path's last rows."""
        n_later = len(self._knots) - 1
        if self._n_calls == len(self._drawn):
            moves = self._rng.standard_normal((len(self._clock), *shape[1:]))
            motion = (np.sqrt(np.diff(self._clock, prepend=0.0))[:, None, None] * moves).cumsum(axis=0)
            self._drawn.append((self._rng.standard_normal((shape[0] - n_later, *shape[1:])), motion))
        known, motion = self._drawn[self._n_calls]
        self._n_calls += 1
        steps = np.diff(motion[self._knots], axis=0) / np.sqrt(np.diff(self._clock[self._knots]))[:, None, None]
        values = np.vstack([known[:, 0], steps[:, 0]])
        # A row's momentum acts over the step after it.
        momentum = np.vstack([known[:-1, 1], steps[:, 1], known[-1:, 1]])
        return np.stack([values, momentum], axis=1)
