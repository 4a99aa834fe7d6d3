"""Sites whose values are a copy of another's, as when each monitor is given its nearest weather station's wind.

A copy is no further measurement. The likelihood of two equal series grows without bound as the noise between them
shrinks, so only one of them is fitted, and it is predicted for them all.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hamst_pymc.data.panel import Panel, has_data
from hamst_pymc.model.options import Options
from hamst_pymc.numerics.blocks import nearest
from hamst_pymc.numerics.geometry import distances, on_sphere
from hamst_pymc.runtime.types import Array

_NEIGHBOURS = 8  # among which a site's copies are looked for; theirs are its copies too
_LEAST_SHARE = 0.9  # of the times
_FEWEST_DISTINCT = 10  # values on which two sites agree, so that coarse rounding is no copy


def _is_copy(first: Array, second: Array) -> bool:
    """Say whether two series (time,) agree, beyond their commonest value, such as a dry day's."""
    agreed, counts = np.unique(first[first == second], return_counts=True)
    n_shared = np.isfinite(first + second).sum()
    if len(agreed) < _FEWEST_DISTINCT or n_shared < _LEAST_SHARE * min(map(np.sum, np.isfinite([first, second]))):
        return False
    return bool(counts.sum() - counts.max() >= _LEAST_SHARE * (n_shared - counts.max()))


def originals(panel: Panel, options: Options) -> Array:
    """Return the site (site,) that is fitted for each: itself, or the one that it copies; -1 if it has no data."""
    seen = has_data(panel)
    sites = np.flatnonzero(seen.any(axis=0))
    found = np.full(len(panel.sites), -1)
    found[sites] = sites
    if options.discrete or options.revision < 4 or len(sites) < 2:
        return found
    values = panel.values[:, sites]
    points = on_sphere(panel.coords[sites]) if panel.geographic else panel.coords[sites]
    pairs = [
        (site, other)
        for site, others in enumerate(nearest(points, points, _NEIGHBOURS + 1))
        for other in others[(values[:, others] == values[:, [site]]).sum(axis=0) >= _FEWEST_DISTINCT]
        if other != site and _is_copy(values[:, site], values[:, other])
    ]
    if not pairs:
        return found
    graph = sparse.coo_array((np.ones(len(pairs)), np.transpose(pairs)), shape=(len(sites), len(sites)))
    groups = connected_components(graph, directed=False)[1]
    for group in np.flatnonzero(np.bincount(groups) > 1):
        members = np.flatnonzero(groups == group)
        remoteness = distances(points[members]).sum(axis=1).round(6)
        fullest = np.lexsort((remoteness, -seen[:, sites[members]].sum(axis=0)))[0]
        found[sites[members]] = sites[members[fullest]]
    return found


def fitted_sites(panel: Panel, options: Options) -> Array:
    """Mark the sites (site,) that have data of their own."""
    return originals(panel, options) == np.arange(len(panel.sites))
