"""The posterior density of the parameters and the gaps, with the momentum integrated out."""

from typing import Any

import numpy as np

from hamst_pymc.model.design import Design
from hamst_pymc.model.equations import Values
from hamst_pymc.model.likelihood import log_likelihood_and_gradient, system_of
from hamst_pymc.numerics.compiled import Array
from hamst_pymc.runtime.interrupts import checkpoint
from hamst_pymc.runtime.threads import Mapper
from hamst_pymc.sampling.coordinates import Coordinates
from hamst_pymc.sampling.gap_map import GapMap, autoregression
from hamst_pymc.sampling.hmc import State


class Target:
    """A log density, up to a constant, over positions: `Coordinates`, then a normal for each gap.

    The normals give the gaps times their site's mass, whose law hardly depends on the masses. Otherwise
    the gaps of a site that has many would pin its mass.
    """

    def __init__(self, design: Design) -> None:
        self.design, self.coordinates = design, Coordinates(design)
        self.factors = design.factors
        self.mapper: Mapper = map
        self.size = self.coordinates.size + int(design.gaps.sum())
        self._stages: list[tuple[Array, slice, GapMap]] = []
        self._gap_counts, self._tuned_masses = design.gaps.sum(axis=0), np.ones(len(design.fitted))

    def tune_gaps(self, p: Values, anomalies: Array) -> None:
        """Choose the map from normals to gaps that suits parameters ``p``."""
        design, start, self._stages = self.design, self.coordinates.size, []
        self._tuned_masses = p.get("mass", self._tuned_masses)
        for block, (_, sites, layout) in zip(design.blocks, design.factors, strict=False):
            own = np.arange(len(sites)) >= len(block.neighbours)
            gaps, unseen = design.gaps[:, sites] & own, design.missing[:, sites] & own
            if gaps.any():
                system = system_of(design, p, sites, layout)
                first = system.start_x + system.noise_y if design.equations.lead else system.start_y
                gap_map = GapMap(*autoregression(system, anomalies[:, sites]), first, gaps, unseen)
                self._stages.append((sites, slice(start, start + gaps.sum()), gap_map))
                start += int(gaps.sum())

    def observed_anomalies(self, p: Values) -> Array:
        """Return the anomalies (time, site), with zero in the missing cells."""
        return np.where(self.design.missing, 0.0, self.design.anomalies(self.design.values, p))

    def relative_masses(self, p: Values) -> Array:
        """Return the masses (site,) over those that the gaps' map was tuned to."""
        return p.get("mass", 1.0) / self._tuned_masses

    def _anomalies(self, p: Values, position: Array) -> Array:
        if not self._stages:
            return self.observed_anomalies(p)
        masses = self.relative_masses(p)
        weighted = masses * self.observed_anomalies(p)
        for sites, where, gap_map in self._stages:
            local = weighted[:, sites]
            gap_map.fill(local, position[where])
            weighted[:, sites] = local
        return weighted / masses

    def _pull_gaps(self, p: Values, anomalies: Array, d_anomalies: Array, gradient: Array) -> tuple[Array, Array]:
        """Fill in the normals' part of ``gradient``; return that in the observed anomalies and in the log masses."""
        masses = self.relative_masses(p)
        d_weighted = d_anomalies / masses
        for sites, where, gap_map in reversed(self._stages):
            local = d_weighted[:, sites]
            gradient[where] = gap_map.pull(local)
            d_weighted[:, sites] = local
        d_observed = d_weighted * masses
        return d_observed, ((d_observed - d_anomalies) * anomalies).sum(axis=0) - self._gap_counts

    def unpack(self, position: Array) -> tuple[dict[str, Any], Array]:
        """Return every parameter, and the anomalies (time, site) with their gaps filled."""
        p = self.design.parameters(self.coordinates.unpack(position)[0])
        return p, self._anomalies(p, position)

    def gap_normals(self, p: Values, anomalies: Array) -> Array:
        """Return the part of a position that gives the gaps of ``anomalies``."""
        anomalies = np.where(self.design.missing & ~self.design.gaps, 0.0, anomalies * self.relative_masses(p))
        return np.concatenate([[], *(gap_map.normals(anomalies[:, sites]) for sites, _, gap_map in self._stages)])

    def __call__(self, position: Array) -> tuple[float, Array]:
        """Return the log density, NaN if a factorisation fails, and its gradient."""
        checkpoint()
        design, gradient = self.design, np.zeros(self.size)
        with np.errstate(all="ignore"):
            variables, log_prior, tape = self.coordinates.unpack(position)
            p = design.parameters(variables)
            anomalies = self._anomalies(p, position)
            value, d, d_anomalies = log_likelihood_and_gradient(design, p, anomalies, self.factors, self.mapper)
            if self._stages:
                d_anomalies, d_log_masses = self._pull_gaps(p, anomalies, d_anomalies, gradient)
                d["mass"] += d_log_masses / p.get("mass", 1.0)
                value -= float(self._gap_counts @ np.log(self.relative_masses(p)))
            d.update(design.mean.fitted.pull(np.where(design.missing, 0.0, -d_anomalies)))
            design.unknowns.pull(p, d)
            gradient[: self.coordinates.size] = self.coordinates.pull(position, p, d, tape)
            total = float(value + log_prior)
            return total if np.isfinite(total + gradient.sum()) else np.nan, gradient

    def state(self, position: Array) -> State:
        """Evaluate at ``position``."""
        return State(position, *self(position))
