"""Grids whose neighbours differ by very little, and whose broad patterns have a memory of their own."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import LinearNDInterpolator
from scipy.signal import lfilter
from support import long_table, pooled, quick_fit, random_position

import hamst_pymc as hamst
from hamst_pymc.model.design import Design
from hamst_pymc.model.options import Options
from hamst_pymc.model.parts import patterns
from hamst_pymc.model.parts.transport import DIFFUSION
from hamst_pymc.model.pointwise import row_log_densities
from hamst_pymc.model.space.spline import interpolated
from hamst_pymc.sampling.coordinates import vector

pytestmark = pytest.mark.filterwarnings("ignore::hamst_pymc.ConvergenceWarning")
COORDS = np.argwhere(np.ones((6, 6))).astype(float)
HIDDEN = np.all((COORDS == 2) | (COORDS == 3), axis=1)


def smooth_panel(n_times=140):
    """The broadest patterns alternate between a long memory and none, and the fine ones have none."""
    rng, squares = np.random.default_rng(0), ((COORDS[:, None] - COORDS) ** 2 * [1, 1.5]).sum(axis=-1)
    variances, patterns = np.linalg.eigh(np.exp(-squares / 20))
    memories = np.append(np.zeros(32), [0.9, 0.0, 0.9, 0.3])
    series = [lfilter([np.sqrt(1 - m**2)], [1, -m], rng.normal(size=n_times + 30))[30:] for m in memories]
    values = (patterns * np.sqrt(variances.clip(0) + 1e-3) @ series).T
    return hamst.read_panel(long_table(15 + values, COORDS))


def test_a_cold_first_time_counts_as_one_sign_of_a_low_mean_and_not_as_many():
    design = Design(smooth_panel(30), Options())
    coordinates = vector.Coordinates(design)
    p = design.parameters(coordinates.unpack(np.zeros(coordinates.size)).variables) | {"sigma2_y0": 1.0, "eta_y0": 5.0}
    low, middle, high = (row_log_densities(design, p | {"intercept": level})[0] for level in (-1.0, 0.0, 1.0))
    information = 2 * middle - low - high  # about the intercept; one value of unit variance gives 1
    assert 0.5 < information < 1


@pytest.mark.slow
def test_patterns_forecast_a_smooth_grid_better_than_an_autoregression():
    models = {"with": {}, "without": {"patterns": False}}
    table = hamst.backtest(smooth_panel(), models, train=90, method="laplace", draws=30, cores=1, random_seed=1)
    table = table.set_index("model")
    assert table.loc["with", "crps"] < table.loc["pooled AR(1)", "crps"]
    assert table.loc["without", "crps_diff"] > 2 * table.loc["without", "crps_diff_se"]
    assert 0.88 < table.loc["with", "coverage"] < 0.99


@pytest.mark.slow
@pytest.mark.parametrize("block_size", [None, 9])
def test_a_hole_is_filled_better_than_by_a_plane_and_long_forecasts_are_stable(block_size):
    panel = smooth_panel(60)
    fit = quick_fit(panel.isel(site=~HIDDEN), method="laplace", draws=60, block_size=block_size)
    draws = pooled(fit.predict(pd.DataFrame(COORDS[HIDDEN], columns=["x", "y"]), steps=100, random_seed=1)["y"])
    truth, linear = panel.values[:, HIDDEN], LinearNDInterpolator(COORDS[~HIDDEN], panel.values[:, ~HIDDEN].T)
    errors = draws[:, :60].mean(axis=0) - truth
    assert errors.std() < (linear(COORDS[HIDDEN]).T - truth).std()
    assert 0.6 < (errors / draws[:, :60].std(axis=0)).std() < 1.4
    assert 0.6 < draws[:, -20:].std() / truth.std() < 1.6


@pytest.mark.slow
def test_a_site_without_data_does_not_disturb_the_patterns():
    panel = smooth_panel(40)
    fits = panel.isel(site=~HIDDEN), replace(panel, values=np.where(HIDDEN, np.nan, panel.values))
    first, second = (quick_fit(own, method="laplace").idata["posterior"]["pattern_memory"] for own in fits)
    np.testing.assert_allclose(first, second)


@pytest.mark.slow
def test_levels_that_follow_a_pattern_need_no_roughness_but_stay_uncertain_at_new_places():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=len(COORDS))  # unrelated to the positions
    values = np.outer(2 + rng.normal(size=220), loadings) + 0.1 * rng.normal(size=(220, len(COORDS)))
    panel = hamst.read_panel(long_table(values, COORDS))
    fits = [quick_fit(panel, method="laplace", patterns=own, transport=False, fine_grid=True) for own in (True, False)]
    with_patterns, without = (fit.idata["posterior"]["site_effect_rough_sd"].mean() for fit in fits)
    assert with_patterns < without / 3
    levels = pooled(fits[0].predict(pd.DataFrame({"x": [2.5], "y": [2.5]}), random_seed=1)["y"]).mean(axis=1)
    assert levels.std() > 0.6 * values.mean(axis=0).std()


@pytest.mark.slow
def test_among_many_sites_laplaces_method_gives_the_season_its_whole_uncertainty():
    fits = [
        quick_fit(smooth_panel(40), method="laplace", season=12, draws=200, dense_curvature=own)
        for own in (False, True)
    ]
    without, dense = (pooled(fit.idata["posterior"]["season"]) for fit in fits)
    np.testing.assert_allclose(without.std(axis=0), dense.std(axis=0), rtol=0.25)
    assert (np.abs(without.mean(axis=0) - dense.mean(axis=0)) < dense.std(axis=0) / 2).all()
    assert not any("optimiser" in problem or "intervals of" in problem for problem in fits[0].problems)


def test_the_spline_follows_a_map_that_is_long_one_way_and_narrow_the_other():
    maps, hidden = (np.sin(2.5 * COORDS[:, 1]) + 0.1 * COORDS[:, 0])[:, None], np.all(COORDS == 2, axis=1)
    assert abs(interpolated(COORDS[~hidden], maps[~hidden], COORDS[hidden]) - maps[hidden]).item() < 0.05


def test_a_pattern_keeps_its_own_memory_whatever_the_diffusion():
    design = Design(smooth_panel(60), Options())
    (part,), rng = [own for own in design.parts if isinstance(own, patterns.Patterns)], np.random.default_rng(0)
    target, position = random_position(design)
    p = target.unpack(position)[0]
    p |= {"transport": rng.normal(size=10) * DIFFUSION, "pattern_coupling": 0 * p["pattern_coupling"]}
    q = design.process.inputs(p)
    inflow = np.einsum("ps,psk->pk", q["inflow_weights"], part.shapes[q["inflow_sources"]])
    np.testing.assert_allclose(inflow, part.shapes * p["pattern_memory"], atol=1e-9)
