"""Panels of several variables, simulated by a vector autoregression with no code from the package."""

import numpy as np
import pandas as pd

import hamst_pymc as hamst


def linked_fields(rng, coords, n_times, propagator, correlation, ranges=0.5, nugget=0.15):
    """Return fields (time, variable, site). Each variable's noise has its own range, and is then mixed by rows."""
    count, n_sites = len(propagator), len(coords)
    apart = np.linalg.norm(coords[:, None] - coords, axis=-1)
    noises = [
        rng.multivariate_normal(
            np.zeros(n_sites), (1 - nugget) * np.exp(-apart / r) + nugget * np.eye(n_sites), n_times + 30
        )
        for r in np.broadcast_to(ranges, count)
    ]
    fields = np.linalg.cholesky(correlation) @ np.stack(noises, axis=1)
    for row in range(1, len(fields)):
        fields[row] += np.asarray(propagator) @ fields[row - 1]
    return fields[30:]


def as_table(values, coords, times=None, **columns):
    """Lay out a dict of ``values`` (time, site) as a wide table."""
    n_times, n_sites = next(iter(values.values())).shape
    keys = {
        "site": np.tile([f"s{i:02}" for i in range(n_sites)], n_times),
        "x": np.tile(coords[:, 0], n_times),
        "y": np.tile(coords[:, 1], n_times),
        "time": np.repeat(np.arange(n_times) if times is None else times, n_sites),
    }
    cells = {name: np.broadcast_to(own, (n_times, n_sites)).ravel() for name, own in (values | columns).items()}
    return pd.DataFrame(keys | cells)


def as_panels(values, coords, times=None, **columns):
    return hamst.read_panels(as_table(values, coords, times, **columns), list(values), na_values=[])


def linked_pair(seed=0, n_sites=6, n_times=40, correlation=0.7, effect=0.3, times=None):
    """Return the values of "a" and "b", in different units, and their sites. The first leads the second."""
    rng = np.random.default_rng(seed)
    coords = rng.random((n_sites, 2))
    fields = linked_fields(rng, coords, n_times, [[0.6, 0.0], [effect, 0.3]], [[1, correlation], [correlation, 1]])
    levels = rng.normal(0, 0.7, n_sites)
    return {"a": 20 + 2 * (fields[:, 0] + levels), "b": 300 + 30 * (fields[:, 1] + levels)}, coords
