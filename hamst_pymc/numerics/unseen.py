"""Exact draws of everything after each site's last known row: the future, empty sites and new places."""

import numpy as np

from hamst_pymc.numerics.compiled import Array
from hamst_pymc.numerics.innovations import complete, select_sites
from hamst_pymc.numerics.momentum import draw_momentum
from hamst_pymc.numerics.system import System


def draw_unseen(
    system: System, values: Array, last: Array, rng: np.random.Generator, momentum: Array | None = None
) -> tuple[Array, Array]:
    """Return complete values and momentum (time, site); ``last`` (site,) is -1 where nothing is known.

    The momentum of the known cells is drawn too, unless it is given.
    """
    known = np.flatnonzero(last >= 0)
    if momentum is None:
        momentum = np.zeros_like(values)
        if len(known):
            subset = system if len(known) == len(last) else select_sites(system, known)
            momentum[:, known] = draw_momentum(subset, values.take(known, axis=1), last[known], rng)
    if last.min() == len(values) - 1:
        return values, momentum
    return complete(system, values, momentum, last, rng)
