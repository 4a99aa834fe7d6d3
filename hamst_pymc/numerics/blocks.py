"""Blocks of sites for the approximation p(y) ≈ Π p(block and its neighbours) / p(neighbours)."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hamst_pymc.numerics.geometry import distances
from hamst_pymc.runtime.types import Array

_DIGITS = 7  # on a grid, ties must not be broken by a processor's rounding
_TIES = 12  # the most points of a grid that are equally far from one, at short range
FAR_SHARE = 0.25  # K links sites by value, not by place, so some neighbours are far away


class Block(NamedTuple):
    """Indices of some sites, and of the sites in earlier blocks that they are conditioned on."""

    own: Array
    neighbours: Array

    @property
    def sites(self) -> Array:
        """The neighbours, then the block's own sites."""
        return np.concatenate([self.neighbours, self.own])


class Series(NamedTuple):
    """Which variable, and which site, each series is. Both are numbers, of shape (series,)."""

    variables: Array
    places: Array

    @classmethod
    def of_one_variable(cls, places: Array) -> "Series":
        """Return the series of a single variable at some ``places``."""
        return cls(np.zeros(len(places), dtype=np.int64), places)

    def by_variable(self) -> list[Array]:
        """List the indices of each variable's series."""
        return [np.flatnonzero(self.variables == variable) for variable in np.unique(self.variables)]


def compact_groups(points: Array, size: int) -> list[Array]:
    """Split ``points`` (site, axis) into groups of ``size`` nearby sites; one group may be smaller."""

    def split(members: Array) -> list[Array]:
        if len(members) <= size:
            return [np.sort(members)]
        widest = np.ptp(points[members], axis=0).round(_DIGITS).argmax()
        ordered = members[np.argsort(points[members, widest].round(_DIGITS), kind="stable")]
        cut = -(-len(members) // size) // 2 * size
        return split(ordered[:cut]) + split(ordered[cut:])

    return split(np.arange(len(points)))


def nearest(points: Array, places: Array, count: int) -> Array:
    """Return the indices (place, count) of the ``points`` nearest to each of ``places``, or of all."""
    apart, found = KDTree(points).query(places, np.arange(1, min(count + _TIES, len(points)) + 1))
    return np.take_along_axis(found, np.lexsort((found, apart.round(_DIGITS)))[:, :count], axis=1)


def spread_out(points: Array, count: int, clearance: float = 0.0) -> tuple[Array, Array]:
    """Pick up to ``count`` of ``points``, each the farthest from those before; return them, and those distances.

    It stops where none is left that is ``clearance`` away.
    """
    chosen = [int(distances(points, points.mean(axis=0)[None]).round(_DIGITS).argmin())]
    clearances = [np.inf]
    left = np.full(len(points), np.inf)
    while len(chosen) < count:
        left = np.minimum(left, distances(points, points[chosen[-1:]])[:, 0].round(_DIGITS))
        if not left.max() > clearance:
            break
        chosen.append(int(left.argmax()))
        clearances.append(left.max())
    return np.array(chosen), np.array(clearances)


def choose_neighbours(group: Array, candidates: Array, count: int) -> Array:
    """Pick ``count`` of ``candidates`` (site, axis) for the points ``group``: most near, a few spread out."""
    if len(candidates) <= count:
        return np.arange(len(candidates))
    separation = distances(candidates, group).min(axis=1).round(_DIGITS)
    chosen = list(np.argsort(separation, kind="stable")[: count - int(FAR_SHARE * count)])
    while len(chosen) < count:
        clearance = np.minimum(separation, distances(candidates, candidates[chosen]).min(axis=1).round(_DIGITS))
        clearance[chosen] = -1.0
        # The upper quartile, since the farthest site of all is the least like the rest.
        free = np.argsort(clearance, kind="stable")[len(chosen) :]
        chosen.append(free[3 * len(free) // 4])
    return np.sort(chosen)


def ordered_blocks(points: Array, size: int, series: Series | None = None) -> list[Block]:
    """Divide ``points`` (series, axis) into blocks of ``size`` sites, with up to as many neighbours a variable."""
    variables, places = series or Series.of_one_variable(np.arange(len(points)))
    _, first_at_site, site = np.unique(places, return_index=True, return_inverse=True)
    blocks = []
    earlier = np.zeros(0, dtype=int)
    for sites in compact_groups(points[first_at_site], size):
        group = np.flatnonzero(np.isin(site, sites))
        pools = [earlier[variables[earlier] == variable] for variable in np.unique(variables)]
        neighbours = [pool[choose_neighbours(points[group], points[pool], size)] for pool in pools]
        blocks.append(Block(group, np.concatenate(neighbours)))
        earlier = np.concatenate([earlier, group])
    return blocks


def scattered_blocks(blocks: list[Block]) -> list[Block]:
    """Deal the sites of compact ``blocks`` into as many others, which each span the region and have no neighbours."""
    sites = np.concatenate([block.own for block in blocks])
    return [Block(np.sort(sites[first :: len(blocks)]), sites[:0]) for first in range(len(blocks))]


def signed_factors(blocks: list[Block]) -> list[tuple[float, Array]]:
    """List the sets of sites whose log likelihoods are added (+1), one for each block, and then subtracted (-1)."""
    added = [(1.0, block.sites) for block in blocks]
    return added + [(-1.0, block.neighbours) for block in blocks if len(block.neighbours)]
