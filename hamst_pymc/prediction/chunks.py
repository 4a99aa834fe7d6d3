"""The order in which new places are drawn, and what each is conditioned on.

A coarse net of places comes first, then ever finer ones. Each chunk is conditioned on earlier places, most
near and some far, so that a draw has both the broad swings and the fine texture of one dense draw, at a cost that
is linear in the places.
"""

import numpy as np
from scipy.spatial import KDTree

from hamst_pymc.numerics.blocks import Block, Series, choose_neighbours, compact_groups, nearest
from hamst_pymc.runtime.types import Array

CHUNK = 32  # places drawn at once
_NEIGHBOURS = 32
_REFINEMENT = 4  # the factor by which each net has more places than the one before
_SEARCHED = 24  # nearest places of each, among which its chunk's neighbours are looked for
_SCREENED = 4  # earlier places for each fitted site, beyond which distant fitted sites add nothing
_MOST_FITTED = 100
_SURROUNDING, _MOST_SURROUNDING = 12, 64  # fitted sites that each place is conditioned on, and a whole chunk
_FEWEST_SURROUNDING = 8  # of each variable


def _nets(points: Array) -> list[Array]:
    """Split ``points`` (place, axis) into nets from coarse to fine, each spread evenly over them."""
    order = np.concatenate(compact_groups(points, _REFINEMENT))
    depth = np.zeros(len(points), dtype=int)
    kept = np.arange(len(points))
    while len(kept) > CHUNK:
        # Alternate corners, or the coarse nets would crowd to one side.
        starts = np.arange(0, len(kept), _REFINEMENT)
        kept = kept[np.minimum(starts + np.arange(len(starts)) * 3 % _REFINEMENT, len(kept) - 1)]
        depth[kept] += 1
    return [order[depth == level] for level in range(depth.max(), -1, -1)]


def _surrounded(places: Array, members: Array, around: Array) -> list[Array]:
    """Halve the group ``members`` until the fitted sites ``around`` (place, site) each part are few enough."""
    if len(members) == 1 or len(np.unique(around[members])) <= _MOST_SURROUNDING:
        return [members]
    halves = compact_groups(places[members], -(-len(members) // 2))
    return [part for half in halves for part in _surrounded(places, members[half], around)]


def _surrounding_sites(fitted: Array, places: Array, series: Series | None) -> Array:
    """Return the nearest ``fitted`` sites (place, site) to each place, with some of every variable."""
    pools = [np.arange(len(fitted))] if series is None else series.by_variable()
    count = max(_SURROUNDING // len(pools), min(_FEWEST_SURROUNDING, _MOST_SURROUNDING // len(pools)), 1)
    return np.hstack([pool[nearest(fitted[pool], places, count)] for pool in pools])


def ordered_chunks(fitted: Array, places: Array, exact: bool, series: Series | None = None) -> list[Block]:
    """Divide ``places`` (place, axis) into chunks. Indices count the ``fitted`` sites first, then the places."""
    points = np.vstack([fitted, places])
    n_fitted = len(fitted)
    drawn = np.arange(len(points)) < n_fitted
    chunks = list[Block]()
    # Among many sites, a chunk's shared neighbours would leave most of its places without their own nearest ones.
    around = np.zeros((len(places), 0), dtype=int) if exact else _surrounding_sites(fitted, places, series)
    nets = [n_fitted + net for net in _nets(places)]
    for net in nets:
        reachable = np.append(np.flatnonzero(drawn), net)
        tree = KDTree(points[reachable])
        n_earlier = len(reachable) - len(net) - n_fitted
        always = n_fitted if exact and n_earlier < _SCREENED * n_fitted else 0
        coarse = np.append(np.arange(0, n_fitted, -(-n_fitted // _MOST_FITTED)), nets[0])
        groups = (net[group] - n_fitted for group in compact_groups(points[net], CHUNK))
        for own in (n_fitted + part for group in groups for part in _surrounded(places, group, around)):
            near = reachable[tree.query(points[own], min(_SEARCHED + CHUNK, len(reachable)))[1]]
            candidates = np.union1d(near, coarse)
            candidates = candidates[drawn[candidates] & (candidates >= always)]
            count = _NEIGHBOURS * (2 if net is nets[0] else 1)
            chosen = candidates[choose_neighbours(points[own], points[candidates], count)]
            chosen = np.union1d(chosen, around[own - n_fitted])
            chunks.append(Block(own, np.append(np.arange(always), chosen)))
            drawn[own] = True
    return chunks
