"""A draw of a map must be one joint draw over all its places."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_mean, pooled, quick_fit, simulated_panel

from hamst_pymc.model.design import Design
from hamst_pymc.model.options import Options
from hamst_pymc.numerics.blocks import Block, Series
from hamst_pymc.prediction.chunks import ordered_chunks
from hamst_pymc.prediction.site_values import draw_site_values

SIDE = 14
GRID = 0.3 + 0.4 * np.argwhere(np.ones((SIDE, SIDE))) / SIDE


@given(st.integers(2, 150), st.integers(1, 400), st.booleans())
def test_chunks_cover_each_place_once_and_look_only_back(n_fitted, n_places, exact):
    rng, drawn = np.random.default_rng(n_places), list(range(n_fitted))
    for chunk in ordered_chunks(rng.random((n_fitted, 2)), rng.random((n_places, 2)).round(1), exact):
        assert 0 < len(chunk.neighbours) == len(set(chunk.neighbours) & set(drawn)) <= 64 + (n_fitted if exact else 64)
        drawn += list(chunk.own)
    assert sorted(drawn) == list(range(n_fitted + n_places))


@pytest.mark.slow
@pytest.mark.parametrize("block_size", [None, 4])
def test_a_map_has_the_area_mean_and_the_texture_of_dense_kriging(block_size):
    panel, known = simulated_panel(8, 4, level=0.0), {"rho": 0.6, "variance": 1.3, "nugget": 0.02, "length": 0.7}
    known |= {"site_effect_smooth_sd": 0.8, "site_effect_rough_sd": 0.02, "intercept": 0.0}
    options = {"variant": "gp", "standardize": False, "block_size": block_size, "method": "laplace", "draws": 500}
    fit = quick_fit(panel, priors=known, **options)
    maps = pooled(fit.predict(pd.DataFrame(GRID, columns=["x", "y"]), times=[3], random_seed=1)["y"])[:, 0]

    points = np.vstack([panel.coords, GRID]) / fit.idata.attrs["distance_unit"]
    apart, eye = np.linalg.norm(points[:, None] - points, axis=-1), np.eye(len(points))
    centring = eye - (np.arange(len(points)) < 8) / 8
    levels = centring @ (0.8**2 * np.exp(-apart) + 0.02**2 * eye) @ centring.T
    memory = 0.6 ** np.abs(np.subtract.outer(range(4), range(4)))
    covariance = np.kron(memory, 1.3 * np.exp(-apart / 0.7)) + np.kron(np.eye(4), 0.02 * eye) + np.tile(levels, (4, 4))
    seen, wanted = np.tile(np.arange(len(points)) < 8, 4), slice(-len(GRID), None)
    weights = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen, wanted]).T
    errors, expected = (
        maps - weights @ panel.values.ravel(),
        covariance[wanted, wanted] - weights @ covariance[seen, wanted],
    )

    assert_mean(errors.mean(axis=1) ** 2, expected.mean(), limit=3)
    first = np.flatnonzero(np.arange(len(GRID)) % SIDE < SIDE - 1)
    a, b = np.append(first, np.arange(len(GRID) - SIDE)), np.append(first + 1, np.arange(SIDE, len(GRID)))
    # A seam would show as a pair of adjacent cells that differ far more than they should.
    assert_mean((errors[:, a] - errors[:, b]) ** 2, expected[a, a] + expected[b, b] - 2 * expected[a, b], limit=5)


def test_a_forecast_in_blocks_is_joint_over_the_blocks():
    known = {"rho": 0.9, "variance": 1.0, "nugget": 3.0, "length": 5.0, "intercept": 0.0}
    options = {"variant": "gp", "standardize": False, "site_effects": False, "method": "laplace", "draws": 600}
    fit = quick_fit(simulated_panel(16, 6, level=0.0), priors=known, block_size=4, **options)
    x = pooled(fit.impute(random_seed=1)["x"])[:, -1]
    assert np.corrcoef(x.T).mean() > 0.3  # independent blocks would give about 0.15


def test_a_field_extends_to_new_sites_with_its_prior_covariance():
    rng, panel = np.random.default_rng(0), simulated_panel(7, 8)
    design = Design(panel.isel(site=slice(5)), Options(variant="gp", site_geometry=True))
    p = {
        "site_effect_smooth_sd": 1.5,
        "site_effect_rough_sd": 0.4,
        "site_range": 2.0,
        "site_anisotropy": np.array([1, 0]),
    }
    points, chunks = (
        design.space.site_points(panel.coords, np.zeros((7, 0))),
        [Block(np.array([k]), np.arange(k)) for k in (5, 6)],
    )
    stretched, centring = points * np.exp([-0.5, 0.5]) / 2, np.eye(7) - np.where(np.arange(7) < 5, 0.2, 0.0)
    covariance = 1.5**2 * np.exp(-np.linalg.norm(stretched[:, None] - stretched, axis=-1)) + 0.4**2 * np.eye(7)
    series = Series.of_one_variable(np.arange(7))
    modes = rng.multivariate_normal(np.zeros(5), covariance[:5, :5], 3000) @ design.unknowns.space.basis
    draws = np.array(
        [
            draw_site_values(design, p | {"site_effect_modes": m}, points, series, chunks, rng)["site_effect"]
            for m in modes
        ]
    )
    assert_mean(draws[:, :, None] * draws[:, None], centring @ covariance @ centring.T)
