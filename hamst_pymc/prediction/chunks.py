"""The order in which new places are drawn, and what each is conditioned on.

A coarse net of places comes first, then ever finer ones. Each chunk is conditioned on earlier places, most
near and some far, so that a draw has both the broad swings and the fine texture of one dense draw, at a cost that
is linear in the places.
"""

import numpy as np
from scipy.spatial import KDTree

from hamst_pymc.numerics.blocks import Block, choose_neighbours, compact_groups
from hamst_pymc.numerics.compiled import Array

CHUNK = 32  # places drawn at once
_NEIGHBOURS = 32
_REFINEMENT = 4  # the factor by which each net has more places than the one before
_SEARCHED = 24  # nearest places of each, among which its chunk's neighbours are looked for
_SCREENED = 4  # earlier places for each fitted site, beyond which distant fitted sites add nothing
_MOST_FITTED = 100


def _nets(points: Array) -> list[Array]:
    """Split ``points`` (place, axis) into nets from coarse to fine, each spread evenly over them."""
    order, depth = np.concatenate(compact_groups(points, _REFINEMENT)), np.zeros(len(points), dtype=int)
    kept = np.arange(len(points))
    while len(kept) > CHUNK:
        # Alternate corners, or the coarse nets would crowd to one side.
        starts = np.arange(0, len(kept), _REFINEMENT)
        kept = kept[np.minimum(starts + np.arange(len(starts)) * 3 % _REFINEMENT, len(kept) - 1)]
        depth[kept] += 1
    return [order[depth == level] for level in range(depth.max(), -1, -1)]


def ordered_chunks(fitted: Array, places: Array, exact: bool) -> list[Block]:
    """Divide ``places`` (place, axis) into chunks. Indices count the ``fitted`` sites first, then the places."""
    points, n_fitted = np.vstack([fitted, places]), len(fitted)
    drawn, chunks = np.arange(len(points)) < n_fitted, list[Block]()
    nets = [n_fitted + net for net in _nets(places)]
    for net in nets:
        reachable = np.append(np.flatnonzero(drawn), net)
        tree, n_earlier = KDTree(points[reachable]), len(reachable) - len(net) - n_fitted
        always = n_fitted if exact and n_earlier < _SCREENED * n_fitted else 0
        coarse = np.append(np.arange(0, n_fitted, -(-n_fitted // _MOST_FITTED)), nets[0])
        for own in (net[group] for group in compact_groups(points[net], CHUNK)):
            near = reachable[tree.query(points[own], min(_SEARCHED + CHUNK, len(reachable)))[1]]
            candidates = np.union1d(near, coarse)
            candidates = candidates[drawn[candidates] & (candidates >= always)]
            count = _NEIGHBOURS * (2 if net is nets[0] else 1)
            chosen = candidates[choose_neighbours(points[own], points[candidates], count)]
            chunks.append(Block(own, np.append(np.arange(always), chosen)))
            drawn[own] = True
    return chunks
