"""The gaps, and the cells that the data reveal only in part, as a function of standard normals."""

from typing import NamedTuple

import numpy as np

from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.process.equations import Values
from hamst_pymc.numerics.kernels.feedback import levels, log_volatilities
from hamst_pymc.runtime.types import Array, Tensor
from hamst_pymc.sampling.gaps.gap_map import GapMap, autoregression
from hamst_pymc.sampling.gaps.steering import Steering

_STEERED_SHARE = 0.05  # of the cells; fewer gaps hardly pin the parameters
_NEWTON_STEPS = 4


class _Stage(NamedTuple):
    """One block's map, and where its normals and its gaps lie."""

    sites: Array
    normals: slice
    cells: tuple[Array, Array]
    gap_map: GapMap


class UnknownCells:
    """The normals give the cells times their site's mass, in sds that follow their time's volatility.

    Otherwise the gaps of a site that has many would pin its mass, and those of a time its Student-t scale.
    """

    def __init__(self, design: BaseDesign) -> None:
        self.design = design
        self.size = int(design.gaps.sum())
        self._stages = list[_Stage]()
        self._tuned_masses = np.ones(len(design.points))
        self._unseen = design.missing & ~design.partial
        self._levels = np.zeros((len(design.values), len(design.members)))  # the squashed regional levels, when tuned
        # A censored cell's bound, or the value around which a cell's likelihood is expanded.
        self._anchors = np.nan_to_num(design.family.expansion_points(design.stand_ins))

    def given_anomalies(self, p: Values, values: Tensor = None) -> Tensor:
        """Return the anomalies (time, site), with its anchor in a partial cell and zero in any other missing one."""
        design = self.design
        given = np.where(design.missing, self._anchors, design.values if values is None else values)
        return np.where(self._unseen, 0.0, design.anomalies(given, p))

    def tune(self, p: Values, anomalies: Array) -> None:
        """Choose the maps that suit the parameters ``p`` and these complete ``anomalies``."""
        design = self.design
        start = 0
        self._stages = []
        process = design.process
        q = process.inputs(p)
        self._tuned_masses = q.get("mass", self._tuned_masses)
        sides = design.family.truncation
        if "volatility_by_level" in q:
            self._levels = levels(process.feedback(q), anomalies)
        for block in design.blocks:
            sites = block.sites
            own = np.arange(len(sites)) >= len(block.neighbours)
            gaps = design.gaps[:, sites] & own
            if not gaps.any():
                continue
            system = process.system(q, sites)
            unseen = design.missing[:, sites] & own
            transport = process.transport_among(q, sites)
            mimic = autoregression(system, process.layout.median_step, anomalies[:, sites], transport)
            gap_map = GapMap(*mimic, process.first_covariance(system), gaps, unseen, sides[:, sites])
            if design.indirect.any():
                self._approximate_likelihood(gap_map, p, sites)
            if not design.in_blocks and not design.censored.any() and gaps.mean() >= _STEERED_SHARE:
                law = gap_map.pulls(self.given_anomalies(p)), gap_map.own_block, gap_map.weights
                gap_map.steering = Steering(process, gaps, q, anomalies, *law)
            rows, columns = np.nonzero(gaps)
            self._stages.append(_Stage(sites, slice(start, start + len(rows)), (rows, sites[columns]), gap_map))
            start += len(rows)

    def _approximate_likelihood(self, gap_map: GapMap, p: Values, sites: Array) -> None:
        """Move the anchors to the cells' conditional mode by Newton's method, and expand the likelihood there."""
        design = self.design
        family = design.family.at(np.s_[:, sites])
        n_steps = _NEWTON_STEPS if family.newton_step else 0
        anchors = self._anchors[:, sites]
        departures = self.given_anomalies(p)[:, sites]
        scales = np.broadcast_to(design.scale, design.values.shape)[:, sites]
        for step in range(n_steps + 1):
            slopes, weights = family.slope_and_weight(anchors, p)
            gap_map.observe(scales * slopes, scales**2 * weights)
            if step < n_steps:
                moves = scales[gap_map.unseen] * (gap_map.unseen_mean(departures) - departures[gap_map.unseen])
                moves = moves.clip(-family.newton_step, family.newton_step)
                anchors[gap_map.unseen] += moves * family.indirect[gap_map.unseen]
                departures[gap_map.unseen] += moves / scales[gap_map.unseen]
        self._anchors[:, sites] = anchors

    def _scales(self, q: Values) -> tuple[Tensor, list[Tensor]]:
        """Return the masses (site,) over those that the maps were tuned to, and each stage's log sds (gap,)."""
        feedback = self.design.process.feedback(q)
        masses = q.get("mass", 1.0) / self._tuned_masses
        by_time = np.pad(log_volatilities(feedback, self._levels)[:-1] / 2, ((1, 0), (0, 0)))
        variables = self.design.series.variables
        by_site = np.log(masses)
        # A cell that its own likelihood pins keeps its own sd, whatever the volatility and the mass.
        return masses, [
            gap_map.prior_shares * by_time[rows, variables[columns]] + (1 - gap_map.prior_shares) * by_site[columns]
            for _, _, (rows, columns), gap_map in self._stages
        ]

    def filled(self, q: Values, normals: Tensor, values: Tensor = None) -> tuple[Tensor, Tensor]:
        """Return the complete anomalies (time, site), and the log determinant of the cells in their ``normals``."""
        if not self._stages:
            return self.given_anomalies(q, values), 0.0
        masses, log_sds = self._scales(q)
        weighted = masses * self.given_anomalies(q, values)
        log_jacobian = -self.design.gaps.sum(axis=0) @ np.log(masses)
        for (sites, where, cells, gap_map), logs in zip(self._stages, log_sds, strict=True):
            weighted[cells], more = gap_map.filled(q, weighted[:, sites], normals[where], np.exp(logs))
            log_jacobian = log_jacobian + more + logs.sum()
        return weighted / masses, log_jacobian

    def normals(self, q: Values, anomalies: Array) -> Array:
        """Return the normals that give the gaps of complete ``anomalies``."""
        masses, log_sds = self._scales(q)
        found = [np.zeros(0)]
        weighted = masses * self.given_anomalies(q)
        wanted = masses * anomalies
        for (sites, _, cells, gap_map), logs in zip(self._stages, log_sds, strict=True):
            found.append(gap_map.normals(q, weighted[:, sites], wanted[cells], np.exp(logs)))
            weighted[cells] = wanted[cells]
        return np.concatenate(found)
