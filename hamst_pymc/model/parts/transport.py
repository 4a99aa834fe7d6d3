"""Transport: the other sites' last values drive a site, so that weather can spread and move.

The inflow is linear in ten fixed summaries of the last row: its regional mean and, at three ranges, its local
mean and that mean's slopes to the east and to the north. Given the momentum their coefficients are a conjugate
Gaussian block, but they mix faster with it integrated out.
"""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
from scipy.spatial import KDTree

from hamst_pymc.model.parts.base import Part, Places
from hamst_pymc.model.priors.distributions import Logistic, Prior
from hamst_pymc.model.process.equations import Values
from hamst_pymc.model.setting import Setting
from hamst_pymc.numerics.blocks import nearest, spread_out
from hamst_pymc.runtime.types import Array, ArrayModule, Tensors

FEATURES = ["regional", *(f"{at}{what}" for at in ("near", "middle", "far") for what in ("", " east", " north"))]
DIFFUSION = np.array([" " not in name for name in FEATURES])  # the means; the slopes are advection
_LONGEST, _SHORTEST = 0.6, 0.01  # ranges, in typical distances


def regional_sources(points: Array, count: int | None) -> Array:
    """Return ``count`` sites that stand for the region. They are the first sources of every place's inflow."""
    return np.arange(len(points)) if count is None or len(points) <= count else spread_out(points, count)[0]


def inflow_inputs(frame: Setting, positions: Array) -> Tensors:
    """Return the inflow's limit and its pace, which grows with a short step and fades over a long one."""
    intervals = np.diff(positions)
    return {"inflow_pace": intervals * np.exp(np.minimum(1 - intervals, 0.0)), "inflow_limit": frame.reach}


class Transport(Part[Setting]):
    """The summaries are defined at any place by the fitted sites alone, so a new place never acts back."""

    switch = "transport"
    units: ClassVar[dict[str, str]] = {"transport": "share passed on in one step"}
    couples_sites = True

    def __init__(self, frame: Setting) -> None:
        super().__init__(frame)
        points = frame.space.relative(frame.coords)
        spacing = np.median(KDTree(points).query(points, [2])[0])
        self.points = points
        self.ranges = np.geomspace(np.clip(spacing / 2, _SHORTEST, _LONGEST / 2), _LONGEST, 3)
        self.n_sources = self.options.transport_sources or len(points)  # in one summary
        if len(points) > self.n_sources:
            order, clearances = spread_out(points, len(points), min(self.ranges[1] / 2, _LONGEST / 8))
            counts = [max(self.n_sources, int((clearances > length / 2).sum())) for length in self.ranges[1:]]
            regional = regional_sources(points, self.n_sources)
            self.pools = [regional, np.arange(len(points)), *(order[:count] for count in counts)]
        self.sources, self.features = self._features(frame.coords)

    def _features(self, coords: Array) -> tuple[Array, Array]:
        """Return each place's sources (place, source), and their weights (feature, place, source) in each summary."""
        places = self.frame.space.relative(coords)
        compass = self.frame.space.compass(coords)
        if len(self.points) <= self.n_sources:
            sources = np.tile(np.arange(len(self.points)), (len(places), 1))
            columns = [slice(None)] * 4
        else:
            chosen = [np.tile(self.pools[0], (len(places), 1))]
            chosen += [pool[nearest(self.points[pool], places, self.n_sources)] for pool in self.pools[1:]]
            ends = np.cumsum([0, *(part.shape[1] for part in chosen)])
            sources = np.hstack(chosen)
            columns = [slice(ends[k], ends[k + 1]) for k in range(4)]
        features = np.zeros((len(FEATURES), *sources.shape))
        features[0, :, columns[0]] = 1 / sources[:, columns[0]].shape[1]
        for k, (length, where) in enumerate(zip(self.ranges, columns[1:], strict=True)):
            offsets = (self.points[sources[:, where]] - places[:, None]) / length
            apart = np.linalg.norm(offsets, axis=-1)
            weights = np.exp(apart.min(axis=1, keepdims=True) - apart)
            weights /= weights.sum(axis=1, keepdims=True)
            along = np.einsum("psa,pda->dps", offsets, compass)
            slopes = weights * (along - (weights * along).sum(axis=-1, keepdims=True))
            features[1 + 3 * k : 4 + 3 * k, :, where] = [weights, *slopes]
        return sources, features

    def diffused(self, maps: Array, coords: Array | None = None) -> Array:
        """Return the means among the summaries (feature, place, map) of ``maps`` (site, map); the slopes are zero."""
        sources, features = (self.sources, self.features) if coords is None else self._features(coords)
        return (features.swapaxes(0, 1) @ maps[sources]).swapaxes(0, 1) * DIFFUSION[:, None, None]

    def priors(self) -> dict[str, Prior | Array]:
        """Shrink toward no transport."""
        return {"transport": Logistic(0.05)}

    def labels(self) -> dict[str, tuple[str, list[str]]]:
        """Name the summaries of the other sites, one for each coefficient."""
        return {"transport": ("feature", FEATURES)}

    @property
    def needs(self) -> tuple[str, ...]:
        """The transport's coefficients."""
        return ("transport",)

    def inputs(self, p: Values, positions: Array, xp: ArrayModule) -> Tensors:
        """Return the inflow's terms."""
        weights = xp.dot(p["transport"], self.features.reshape(len(FEATURES), -1))
        return {
            "inflow_sources": self.sources,
            "inflow_weights": weights.reshape(self.sources.shape),
            **inflow_inputs(self.frame, positions),
        }

    def at_places(self, places: Places) -> Callable[[Values], dict[str, Array]]:
        """Give new places their own sources and weights."""
        sources, features = self._features(places.coords)
        return lambda p: {"inflow_sources": sources, "inflow_weights": np.tensordot(p["transport"], features, 1)}
