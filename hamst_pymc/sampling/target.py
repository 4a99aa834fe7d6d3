"""The posterior density of the parameters and the gaps, with the momentum integrated out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hamst_pymc.model.design import Design
from hamst_pymc.model.process.equations import Slopes, Values
from hamst_pymc.numerics.kernels.compiled import Array
from hamst_pymc.numerics.kernels.filter import up_to
from hamst_pymc.runtime.interrupts import checkpoint
from hamst_pymc.runtime.threads import Mapper
from hamst_pymc.sampling.coordinates.charts import Probe
from hamst_pymc.sampling.coordinates.vector import Coordinates
from hamst_pymc.sampling.gaps.gap_map import Filling, GapMap, autoregression
from hamst_pymc.sampling.gaps.steering import Steering
from hamst_pymc.sampling.optimise import State

_STEERED_SHARE = 0.05  # of the cells; fewer gaps hardly pin the parameters


class Spot(NamedTuple):
    """A position with its log density, and what it stands for."""

    position: Array
    log_density: float
    unconstrained: dict[str, Array]  # each variable as PyMC holds it
    p: dict[str, Any]
    anomalies: Array  # (time, site), with the gaps filled


class Target:
    """A log density, up to a constant, over positions: `Coordinates`, then a normal for each gap.

    The normals give the gaps times their site's mass, in sds that follow their time's heat. Otherwise the gaps of
    a site that has many would pin its mass, and those of a time its shock.
    """

    def __init__(self, design: Design, coordinates: Coordinates | None = None) -> None:
        self.design, self.coordinates = design, coordinates or Coordinates(design)
        self.factors = design.process.factors
        self.mapper: Mapper = map
        self.single_paths = False  # whether single precision is good enough inside a path
        self.size = self.coordinates.size + int(design.gaps.sum())
        self._stages: list[tuple[Array, slice, GapMap]] = []
        self._by_site, self._by_time = design.gaps.sum(axis=0), design.gaps.sum(axis=1)
        self._tuned_masses, self._unknown = np.ones(len(design.fitted)), design.missing & ~design.censored
        self._levels = np.zeros((len(design.values), 2))  # the squashed regional level and its square, when tuned
        self._counted = up_to(design.last, len(design.values))
        self.on_evaluation: Callable[[float], None] | None = None  # reports progress

    def tune_gaps(self, p: Values, anomalies: Array) -> None:
        """Choose the map from normals to gaps that suits parameters ``p``."""
        design, start, self._stages = self.design, self.coordinates.size, []
        process, self._tuned_masses = design.process, p.get("mass", self._tuned_masses)
        q = process.inputs(p)
        if "heat_by_level" in q:
            self._levels = np.tanh(anomalies.mean(axis=1) + q["level_offset"])[:, None] ** [1, 2]
        for block in design.blocks:
            sites = block.sites
            own = np.arange(len(sites)) >= len(block.neighbours)
            gaps, unseen = design.gaps[:, sites] & own, design.missing[:, sites] & own
            if gaps.any():
                system = process.system(q, sites)
                mimic = autoregression(system, anomalies[:, sites], process.transport_among(q, sites))
                gap_map = GapMap(*mimic, process.first_covariance(system), gaps, unseen, design.censored[:, sites])
                if design.exact and not design.censored.any() and gaps.mean() >= _STEERED_SHARE:
                    pulls, own_block = gap_map.pulls(self.observed_anomalies(p)), gap_map.own_block
                    gap_map.steering = Steering(process, gaps, q, anomalies, pulls, own_block)
                self._stages.append((sites, slice(start, start + gaps.sum()), gap_map))
                start += int(gaps.sum())

    def observed_anomalies(self, p: Values) -> Array:
        """Return the anomalies (time, site), with its bound in a censored cell and zero in any other missing one."""
        given = np.where(self.design.censored, self.design.bounds, self.design.values)
        return np.where(self._unknown, 0.0, self.design.anomalies(given, p))

    def _gap_scales(self, q: Values) -> tuple[Array, Array]:
        """Return the masses (site,) over those that the gaps' map was tuned to, and each time's log sd (time,)."""
        feedback = self.design.process.feedback(q)
        log_heat = feedback.log_heat + self._levels @ feedback.by_level
        return q.get("mass", 1.0) / self._tuned_masses, np.append(0.0, log_heat[:-1] / 2)

    def log_gap_jacobian(self, q: Values) -> float:
        """Return the log determinant of the gaps in their normals, up to a constant."""
        masses, log_sds = self._gap_scales(q)
        return float(self._by_time @ log_sds - self._by_site @ np.log(masses))

    def _anomalies(self, q: Values, position: Array) -> tuple[Array, list[Filling]]:
        fillings: list[Filling] = []
        if not self._stages:
            return self.observed_anomalies(q), fillings
        masses, log_sds = self._gap_scales(q)
        weighted, sds = masses * self.observed_anomalies(q), np.exp(log_sds)
        for sites, where, gap_map in self._stages:
            local = weighted[:, sites]
            fillings.append(gap_map.fill(q, local, position[where], sds))
            weighted[:, sites] = local
        return weighted / masses, fillings

    def _pull_gaps(
        self, q: Values, position: Array, anomalies: Array, d_anomalies: Array, fillings: list[Filling], d: Slopes
    ) -> tuple[Array, Array]:
        """Pass the gaps' gradient on to ``d``'s masses and heat, to the other cells, and to the position."""
        (masses, log_sds), gradient = self._gap_scales(q), np.zeros(self.size)
        d_weighted, d_log_sds, sds = d_anomalies / masses, self._by_time.astype(float), np.exp(log_sds)
        for (sites, where, gap_map), filling in zip(self._stages[::-1], fillings[::-1], strict=True):
            local = d_weighted[:, sites]
            gradient[where], by_time = gap_map.pull(q, local, position[where], sds, filling, d)
            d_weighted[:, sites], d_log_sds = local, d_log_sds + by_time
        d_observed = d_weighted * masses
        given = self.observed_anomalies(q) if self.design.censored.any() else anomalies
        d["mass"] += ((d_observed * given - d_anomalies * anomalies).sum(axis=0) - self._by_site) / q.get("mass", 1.0)
        d["log_heat"] = d["shock_heat"] = d["log_heat"] + np.append(d_log_sds[1:] / 2, 0.0)
        d["heat_by_level"] = d["heat_by_level"] + d_log_sds[1:] @ self._levels[:-1] / 2
        return d_observed, gradient

    def unpack(self, position: Array) -> tuple[dict[str, Any], Array]:
        """Return every parameter, and the anomalies (time, site) with their gaps filled."""
        p = self.design.parameters(self.coordinates.unpack(position)[0])
        return p, self._anomalies(self.design.process.inputs(p), position)[0]

    def with_gaps(self, vector: Array, p: Values, anomalies: Array) -> Array:
        """Return the position that has the coordinates ``vector`` of ``p``, and the gaps of ``anomalies``."""
        q = self.design.process.inputs(p)
        masses, log_sds = self._gap_scales(q)
        weighted, sds = np.where(self.design.missing & ~self.design.gaps, 0.0, anomalies * masses), np.exp(log_sds)
        bounds = masses * self.observed_anomalies(p)
        normals = [own.normals(q, weighted[:, sites], sds, bounds[:, sites]) for sites, _, own in self._stages]
        return np.concatenate([vector, *normals])

    def _likelihood(
        self, variables: Values, position: Array, precision: type = np.float64
    ) -> tuple[float, Array, Probe]:
        """Return the log likelihood with the gaps' Jacobian, its gradient in their normals, and in the variables."""
        checkpoint()
        if self.on_evaluation:
            self.on_evaluation(1)
        design, process, gradient = self.design, self.design.process, np.zeros(self.size)
        q = process.inputs(design.parameters(variables))
        anomalies, fillings = self._anomalies(q, position)
        value, d, d_anomalies = process.log_likelihood_and_gradient(
            q, anomalies, design.last, self.factors, self.mapper, precision
        )
        if self._stages:
            d_anomalies, gradient = self._pull_gaps(q, position, anomalies, d_anomalies, fillings, d)
            value += self.log_gap_jacobian(q) + sum(filling.log_jacobian for filling in fillings)
        for part in design.parts:
            part.pull(q, d)
        design.pull_mean(q, np.where(self._unknown, 0.0, -d_anomalies), d)
        design.unknowns.pull(q, d)
        return value, gradient, (q, d)

    def probe(self, position: Array) -> Probe:
        """Return the inputs at ``position``, and the likelihood's gradient in them, with what follows the mean."""
        with np.errstate(all="ignore"):
            variables, _, tape = self.coordinates.unpack(position)
            q, d = self._likelihood(variables, position)[2]
            for chart in self.coordinates.charts:
                if chart.follows_the_mean:
                    self.coordinates.pull_chart(chart, position, d, tape)
        return q, d

    def __call__(self, position: Array, precision: type = np.float64) -> tuple[float, Array]:
        """Return the log density, NaN if a factorisation fails, and its gradient."""
        with np.errstate(all="ignore"):
            variables, log_prior, tape = self.coordinates.unpack(position)
            value, gradient, (q, d) = self._likelihood(variables, position, precision)
            gradient[: self.coordinates.size] = self.coordinates.pull(position, d, tape)
            d.check(q)
            total = float(value + log_prior)
            return total if np.isfinite(total + gradient.sum()) else np.nan, gradient

    def spot(self, position: Array) -> Spot:
        """Evaluate at ``position``, with no gradient."""
        checkpoint()
        with np.errstate(all="ignore"):
            (variables, total, tape), process = self.coordinates.unpack(position), self.design.process
            p = self.design.parameters(variables)
            q = process.inputs(p)
            anomalies, fillings = self._anomalies(q, position)
            total += process.log_terms(q, anomalies, self._counted, self.mapper).sum()
            if self._stages:
                total += self.log_gap_jacobian(q) + sum(filling.log_jacobian for filling in fillings)
        return Spot(position, float(total) if np.isfinite(total) else np.nan, tape.unconstrained, p, anomalies)

    def state(self, position: Array) -> State:
        """Evaluate at ``position``."""
        return State(position, *self(position))

    def path_state(self, position: Array) -> State:
        """Evaluate at ``position``, perhaps roughly: any force set by the position alone gives a valid path."""
        if self.single_paths and np.isfinite((rough := self(position, np.float32))[0]):
            return State(position, *rough)
        return self.state(position)
