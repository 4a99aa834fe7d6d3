"""Drift: slow change that is no trend, for the region and for each site.

Each is an Ornstein-Uhlenbeck process that adds to the mean. Within the fitted record it is a sum of cosines with that
process's spectrum, and after it a line through knots that lie as far apart as the cosines can resolve. Both are linear
in some *terms*, so the filter's state does not grow.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from hamst_pymc.model.frame import Frame
from hamst_pymc.model.parts.base import Expected, Part
from hamst_pymc.model.priors.distributions import LogNormal, Prior, ShiftedLogNormal
from hamst_pymc.model.priors.fields import Field, Latent, neighbouring_modes
from hamst_pymc.model.process.equations import Values
from hamst_pymc.model.space.site_space import SiteSpace
from hamst_pymc.numerics.blocks import nearest
from hamst_pymc.numerics.kernels.compiled import as_floats, run
from hamst_pymc.numerics.kernels.tracking import filled_from_the_past, track
from hamst_pymc.numerics.nested_basis import with_constant
from hamst_pymc.runtime.types import Array, ArrayModule, Tensor

TERMS = "drift_terms"
SDS = ("drift_sd", "site_drift_sd")
HALF_LIVES = ("drift_half_life", "site_drift_half_life")
_SHORTEST_HALF_LIFE = 3.0  # steps
_MOST_KNOTS = 200  # many records' lengths ahead, where the drift then stands still
_NEIGHBOURS = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class DriftField(Field):
    """The terms (term, site). The first mode is the region's, and any others are the sites' departures from it."""

    frequencies: Array  # (cosine,), of the cosines; the terms after them are standardised
    length: float

    def half_lives(self, p: Values) -> list[Tensor]:
        """Return the region's half-life and the sites', in steps."""
        return [p[HALF_LIVES[0]], p.get(HALF_LIVES[1], p[HALF_LIVES[0]])]

    def spectrum(self, half_life: Tensor, n_terms: int) -> Tensor:
        """Return the variances (term,) for a process of unit variance."""
        rate = np.log(2) / half_life
        cosines = np.arange(n_terms) < len(self.frequencies)
        return 2 * rate * cosines / (self.length * (rate**2 + np.resize(self.frequencies, n_terms) ** 2)) + ~cosines

    def mode_variances(self, p: Values) -> Tensor:
        """Return the stationary variances (mode,)."""
        return super().variances(p)

    def variances(self, p: Values) -> Tensor:
        """Return the modes' prior variances (term, mode)."""
        regional, own = (self.spectrum(half_life, self.shape[0])[:, None] for half_life in self.half_lives(p))
        first = 1.0 * (np.arange(self.shape[1]) == 0)
        return (regional * first + own * (1 - first)) * self.mode_variances(p)


class Drift(Part[Frame]):
    """The cosines average zero over the fitted record, so the level keeps its meaning."""

    switch = "drift"
    units: ClassVar[dict[str, str]] = {
        **dict.fromkeys([TERMS, *SDS], "scale"),
        **dict.fromkeys(HALF_LIVES, "steps"),
    }
    adds_to_mean = True
    field: DriftField

    def __init__(self, frame: Frame) -> None:
        super().__init__(frame)
        self.record = frame.base or frame
        self.by_site = self.options.site_effects and self.options.drift != "regional"
        positions = self.record.positions
        n_times = frame.n_fitted_times
        self.start = positions[0] - 0.5
        self.end = positions[-1]
        self.length = np.ptp(positions) + 1
        # Finer change is left to the momentum, whose own memory is short beside a long record.
        self.n_cosines = min(round(np.sqrt(n_times)), n_times // 4)
        self.frequencies = np.pi * np.arange(1, self.n_cosines + 1) / self.length
        self.spacing = self.length / self.n_cosines
        self.cosines = self._cosines(frame.positions)

    def priors(self) -> dict[str, Prior | Array]:
        """Spread the half-lives from a few steps to half the record, and expect less drift than weather."""
        longest = max(self.length / 2, 4 * _SHORTEST_HALF_LIFE)
        record = self.record
        ends = np.log([_SHORTEST_HALF_LIFE, longest])
        size = 1.0
        if self.options.standardize:
            departures = record.departures(record.stand_ins, record.guess)
            regional = np.nanmean(departures[np.isfinite(departures).any(axis=1)], axis=1)
            size = max(regional.std(), 0.1)
        half_life = LogNormal(float(ends.mean()), float(np.ptp(ends)) / 3.5)
        priors: dict[str, Prior | Array] = {
            SDS[0]: LogNormal(float(np.log(0.35 * size)), 0.6),
            HALF_LIVES[0]: half_life,
        }
        if self.by_site:
            # Within the cosines' reach the spectrum must fall, or they would take a whole band from the anomalies.
            slow = ShiftedLogNormal(float(np.log(self.length / 8)), 0.7, float(1.5 * self.spacing))
            priors |= {SDS[1]: LogNormal(-2.5, 0.8), HALF_LIVES[1]: slow}
        return priors

    def latents(self, space: SiteSpace | None) -> list[Latent]:
        """List the field that holds the drift's terms."""
        n_sites = len(self.frame.fitted)
        n_sds = 1 + self.by_site
        basis = with_constant(space.basis if space and self.by_site else np.zeros((n_sites, 0)))
        regional = np.arange(basis.shape[1]) == 0
        n_later = self._n_terms(self.frame.positions) - self.n_cosines
        self.field = DriftField(
            TERMS,
            SDS[:n_sds],
            np.array([n_sites * regional, ~regional], dtype=float)[:n_sds],
            basis,
            dims=("site", "drift_mode"),
            curves=np.pad(self.cosines, ((0, 0), (0, n_later))),
            term_dim="drift_term",
            frequencies=self.frequencies,
            length=self.length,
        )
        return [self.field]

    def _cosines(self, positions: Array) -> Array:
        """Return the cosines (time, cosine), which are zero after the record."""
        return (
            np.sqrt(2) * np.cos(np.outer(positions - self.start, self.frequencies)) * (positions <= self.end)[:, None]
        )

    def _n_terms(self, positions: Array) -> int:
        """Count the cosines and, if ``positions`` pass the record, the long-run level and a step for each knot."""
        n_knots = int(np.clip(np.ceil((positions[-1] - self.end) / self.spacing), 0, _MOST_KNOTS))
        return self.n_cosines + n_knots + (n_knots > 0)

    def _curves(self, half_life: Tensor, positions: Array, n_terms: int, xp: ArrayModule = np) -> Tensor:
        """Return what multiplies each term (time, term)."""
        cosines = self.cosines if positions is self.frame.positions else self._cosines(positions)
        if n_terms == self.n_cosines:
            return cosines
        knots = np.arange(n_terms - self.n_cosines)
        ahead = (positions - self.end) / self.spacing
        hats = np.maximum(1 - np.abs(np.minimum(ahead, knots[-1])[:, None] - knots), 0.0) * (ahead > 0)[:, None]
        kept = 0.5 ** (self.spacing / half_life)
        lags = knots[:, None] - knots[1:]
        # The drift returns to its long-run mean, from which the record's own mean differs by this sd.
        folds = self.length * np.log(2) / half_life
        level_sd = xp.sqrt(2 * (folds - 1 + xp.exp(-folds))) / folds
        left = kept ** knots[:, None]
        steps = xp.sqrt(1 - kept**2) * kept ** np.maximum(lags, 0) * (lags >= 0)
        at_knots = xp.concatenate([left * self._cosines(np.array([self.end])), (1 - left) * level_sd, steps], axis=1)
        return np.pad(cosines, ((0, 0), (0, len(knots)))) + xp.dot(hats, at_knots)

    def _apart(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Split ``values`` (row, site) into their mean over the fitted sites (row, 1), and the rest."""
        regional = values[:, : len(self.frame.fitted)].mean(axis=1, keepdims=True)
        return regional, values - regional

    def added_mean(self, p: Values, positions: Array, xp: ArrayModule) -> Tensor:
        """Return the drift (time, site)."""
        n_terms = len(p[TERMS]) if xp is np else self.field.shape[0]
        if n_terms == self.n_cosines:
            return xp.dot(self._curves(None, positions, n_terms), p[TERMS])
        regional, own = (self._curves(half_life, positions, n_terms, xp) for half_life in self.field.half_lives(p))
        common, departures = self._apart(p[TERMS])
        return xp.dot(regional, common) + xp.dot(own, departures)

    def mean_at_places(self, p: Values, n_places: int, rng: np.random.Generator) -> dict[str, Array]:
        """Give each new place the region's drift and one of its own, less the mean of the fitted sites' own."""
        n_terms, n_sites = p[TERMS].shape
        sds = p.get(SDS[1], 0.0) * np.sqrt(self.field.spectrum(self.field.half_lives(p)[1], n_terms))[:, None]
        own = rng.standard_normal((n_terms, n_places)) - rng.standard_normal((n_terms, 1)) / np.sqrt(n_sites)
        return {TERMS: np.hstack([p[TERMS], self._apart(p[TERMS])[0] + sds * own])}

    @cached_property
    def _neighbours(self) -> Array:
        return np.ascontiguousarray(nearest(self.frame.points, self.frame.points, _NEIGHBOURS + 1)[:, 1:])

    def _in_modes(self, departures: Array) -> Array:
        """Return a series (time, mode) for each mode, from ``departures`` (time, site) with gaps."""
        if np.isnan(departures).any():
            departures = run(filled_from_the_past, as_floats(departures), self._neighbours, 1 / self.spacing)
        return as_floats(departures @ self.field.basis)

    def _weather(self, p: Values, series: Array) -> tuple[Array, Array]:
        """Return the variance (mode,) of the white noise that hides the drift as the anomalies do, and their memory.

        Both are measured on the record's anomalies at this draw, so they hold whatever else the model has.
        """
        n_times = len(self.record.positions)
        pool = neighbouring_modes(self.field.shape[1], True)
        cosines = self._cosines(self.record.positions) if self.frame.base else self.cosines
        anomalies = series[:n_times] - cosines @ (p[TERMS][: self.n_cosines] @ self.field.basis)
        slow = ((cosines[:, : self.n_cosines // 2 + 1].T @ anomalies) ** 2).mean(axis=0) / n_times
        slow, whole = ((np.bincount(pool, v) / np.bincount(pool))[pool] for v in (slow, (anomalies**2).mean(axis=0)))
        slow = np.maximum(slow, whole / 2) + 1e-300
        return slow, (slow - whole) / (slow + whole)

    def expected_mean(self, p: Values, positions: Array, departures: Array, first: int, horizon: int) -> Expected:
        """Follow each mode with a scalar Kalman filter, which integrates the drift out approximately."""
        field = self.field
        series = self._in_modes(departures)
        n_sites = departures.shape[1]
        noise, memory = self._weather(p, series)
        signal = field.mode_variances(p)
        half_lives = np.array(field.half_lives(p), dtype=float)
        seen = ~np.isnan(departures).all(axis=1)
        kept = 0.5 ** (np.diff(positions, append=np.inf)[:, None] / half_lives)
        means, variances = run(track, series, seen, kept, signal, noise)
        by_mode = half_lives[np.minimum(np.arange(len(signal)), 1)]
        next_step = field.value(means)
        later, spreads = np.zeros((2, horizon, len(positions) - first, n_sites))
        for ahead in range(min(horizon, len(positions) - first)):
            origins = slice(first, len(positions) - ahead)
            left = 0.5 ** ((positions[first + ahead :] - positions[origins])[:, None] / by_mode) if ahead else 1.0
            later[ahead, ahead:] = field.value(left * means[origins]) if ahead else next_step[first:]
            # Over a few steps, the anomalies' own memory carries most of an error in the drift along.
            errors = (signal + left**2 * (variances[origins] - signal)) @ (1 - memory ** (ahead + 1)) ** 2
            spreads[ahead, ahead:] = errors[:, None] / n_sites
        return Expected(next_step, later, spreads)

    def extended(
        self, p: Values, positions: Array, rng: np.random.Generator, departures: Array | None = None
    ) -> dict[str, Array]:
        """Draw the terms that ``positions`` need, or else all those after the record, given the ``departures``."""
        field = self.field
        n_terms = self._n_terms(positions)
        known = (p[TERMS] if departures is None else p[TERMS][: self.n_cosines]) @ field.basis
        sds = np.sqrt(field.mode_variances(p))
        new = rng.standard_normal((max(n_terms - len(known), 0), len(sds)))
        if departures is not None and len(new):
            series = self._in_modes(departures)
            rows = (positions > self.end) & ~np.isnan(departures).all(axis=1)
            ratios = sds / self._weather(p, series)[0]
            for half_life, own in zip(field.half_lives(p), (slice(1), slice(1, None)), strict=True):
                old, curves = np.split(self._curves(half_life, positions[rows], n_terms), [self.n_cosines], axis=1)
                strengths, axes = np.linalg.eigh(curves.T @ curves)
                precisions = 1 + np.outer(strengths.clip(0), (ratios * sds)[own])
                shifts = (curves @ axes).T @ (series[rows, own] - old @ known[:, own]) * ratios[own]
                new[:, own] = axes @ (shifts / precisions + new[:, own] / np.sqrt(precisions))
        modes = np.vstack([known, sds * new])
        return {field.modes: modes, TERMS: field.value(modes)}
