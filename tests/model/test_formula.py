"""Formulas, smooth effects and slopes that vary over space."""

import json
from dataclasses import replace

import h5netcdf
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import make_smoothing_spline
from support import PLAIN, long_table, pooled, quick_fit, simulated_panel

import hamst_pymc as hamst
from hamst_pymc.model.frame import Frame
from hamst_pymc.model.options import Options

FORMULA = "s(heat) + wind * land + log(rain) + (trend | site) + (wind | site)"


def table(n_times=60):
    """The trend grows to the east, and the wind's slope is larger in the forest."""
    rng, panel = np.random.default_rng(0), simulated_panel(9, n_times)
    rows = long_table(0.3 * panel.values, panel.coords, 1951 + np.arange(n_times))
    rows = rows.assign(heat=rng.uniform(0, 30, len(rows)), wind=rng.normal(5, 2, len(rows)))
    rows = rows.assign(rain=rng.lognormal(size=len(rows)), land=rng.choice(["city", "forest"], len(rows)))
    rows["value"] += np.sin(rows["heat"] / 5) + 0.4 * np.log(rows["rain"]) + 0.05 * rows["x"] * (rows["time"] - 1951)
    rows["value"] += np.where(rows["land"] == "forest", 0.3, 0.1) * (rows["wind"] - 5)
    return rows


@pytest.fixture(scope="module")
def fit():
    return quick_fit(hamst.read_panel(table().query("time < 2008")), formula=FORMULA, method="laplace", draws=200)


def assert_near(draws, truth, largest_sd):
    sds = pooled(draws).std(axis=0)
    assert np.all(np.abs(pooled(draws).mean(axis=0) - truth) < 4 * sds) and sds.max() < largest_sd


def test_the_effects_the_curve_and_the_slopes_are_recovered(fit):
    effects = fit.effects()
    for name, truth in {"wind": 0.1, "wind × land: forest": 0.2, "log(rain)": 0.4}.items():
        assert abs(effects.loc[name, "mean"] - truth) < 4 * effects.loc[name, "sd"] < 0.1
    assert effects.loc["trend", "unit"] == "value per year"
    at, heat = np.array([1.0, 8, 16, 24]), fit.panel.covariates["heat"]
    assert_near(fit.curve("heat", at), np.sin(at / 5) - np.sin(heat / 5).mean(), 0.06)
    assert_near(fit.curve("rain", [1, np.e]).diff("rain"), 0.4, 0.02)
    assert_near(fit.slopes("trend"), 0.05 * fit.panel.coords[:, 0], 0.008)
    assert_near(fit.slopes("wind"), 0.1, 0.02)
    parts = fit.components(draws=3)
    np.testing.assert_allclose(parts["trend"].diff("time").isel(time=0), fit.slopes("trend", draws=3))
    assert parts["anomaly"].std() < 0.4


def test_slopes_extend_to_a_grid_and_both_plots_draw(fit):
    grid = hamst.make_grid(fit.panel, 8)
    mapped = fit.slopes("trend", grid, random_seed=1, draws=50)
    across = mapped.mean(["chain", "draw", "northing"])
    assert across[-1] - across[0] > 0.02
    assert hamst.plots.prediction_map(mapped).collections[0].colorbar.ax.get_ylabel() == "trend (value per year)"
    assert len(hamst.plots.slopes(fit, "trend", grid).collections[1].get_offsets()) >= 2
    assert hamst.plots.curve(fit, "heat").get_xlabel() == "heat"
    plt.close("all")


@pytest.mark.slow
def test_prediction_updating_and_saving_keep_the_fitted_knots_levels_and_scaling(fit, tmp_path):
    later = table().query("time >= 2008").query("1 < heat < 29 and 1 < wind < 9 and 0.2 < rain < 9")
    year = table().query("time == 2008").assign(heat=8.0, wind=5.0, rain=1.0, land="city")
    base, warm = (fit.forecast(1, covariates=year.assign(heat=heat), random_seed=1)["y"] for heat in (8.0, 24.0))
    np.testing.assert_allclose((warm - base)[..., 0, 0], fit.curve("heat", [8, 24]).diff("heat")[..., 0])
    place = fit.predict(year[:1].drop(columns="value").assign(site="new"), random_seed=1)["y"]
    assert abs(place.mean() - base[..., 0].mean()) < 2 * base[..., 0].std()
    with pytest.warns(UserWarning, match="heat reaches 40, beyond its fitted range"):
        fit.forecast(1, covariates=year.assign(heat=40.0), draws=2)
    with pytest.warns(UserWarning, match="straight line"):
        assert np.abs(fit.curve("heat", [31, 35, 39]).diff("heat", 2)).max() < 1e-9
    updated = fit.update(later, draws=20, random_seed=1)
    updated.save(tmp_path / "fit.nc")
    loaded = hamst.fitting.results.fit.Fit(*hamst.fitting.results.storage.read(tmp_path / "fit.nc"))
    xr.testing.assert_allclose(
        loaded.curve("heat", [3, 20]).diff("heat"), fit.curve("heat", [3, 20], draws=20).diff("heat")
    )


def test_a_saved_formula_cannot_run_code(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    with h5netcdf.File(tmp_path / "fit.nc", "a") as file:
        about = json.loads(file["panel"].attrs["description"])
        about["options"]["formula"] = f"I(open('{tmp_path / 'ran'}', 'w'))"
        file["panel"].attrs["description"] = json.dumps(about)
    with pytest.raises(ValueError, match="is not allowed"):
        hamst.load(tmp_path / "fit.nc")
    assert not (tmp_path / "ran").exists()


@pytest.mark.slow
@given(st.integers(0, 100), st.floats(0.01, 10))
def test_the_splines_posterior_mean_is_scipys_smoothing_spline(seed, penalty):
    rng = np.random.default_rng(seed)
    x, y = np.sort(rng.normal(size=12) + np.arange(12)), rng.normal(size=12)
    panel = replace(simulated_panel(4, 12), covariates={"z": np.tile(x[:, None], 4)})
    mean = Frame(panel, Options(formula="s(z, k=12)")).mean
    bends, variances = mean.fitted.columns["spline1"][:, 0], mean.splines["spline1"].variances
    expected, line = make_smoothing_spline(x, y, lam=penalty)(x), np.polyval(np.polyfit(x, y, 1), x)
    weights, kept = bends.T @ y / 12, np.linalg.lstsq(bends, expected - line)[0]
    np.testing.assert_allclose(line + bends @ kept, expected, atol=1e-7)
    noise = (weights / kept - 1) * variances  # a random effect's shrinkage implies one noise for all its weights
    np.testing.assert_allclose(noise, noise[0], rtol=1e-3)


def test_a_formula_of_plain_terms_is_the_same_as_the_keywords():
    panel, settings = simulated_panel(), {"method": "laplace", "season": 7, **PLAIN}
    fits = (
        quick_fit(panel, covariates=["wind", "elev"], trend=True, **settings),
        quick_fit(panel, covariates="wind", formula="value ~ `elev` + trend + (1 | site)", **settings),
    )
    pd.testing.assert_frame_equal(*(own.effects() for own in fits))


def test_powers_and_factors_become_the_right_columns():
    panel = simulated_panel()
    wind, kind = panel.covariates["wind"], np.arange(180).reshape(30, 6) % 7 // 3 * 10.0
    mean = Frame(
        replace(panel, covariates={"wind": wind, "kind": kind}), Options(formula="I(-(wind ** 2)) + C(kind)")
    ).mean
    assert mean.labels()["coefficient"][1:] == ["C(kind): 10", "C(kind): 20"]
    expected = (wind**2).mean() - wind**2, kind == 10, kind == 20
    np.testing.assert_allclose(mean.fitted.columns["coefficient"] * [(wind**2).std(), 1, 1], np.stack(expected, -1))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("s(haet)", r"term haet names 'haet', which the panel lacks. It has \['heat', 'wind', 'rain', 'land'\]"),
        ("np.log(rain)", r"term np.log\(rain\) is not allowed"),
        ("eval('1')", "is not allowed"),
        ("heat + wind ** 2", r"Write I\(wind \*\* 2\)"),
        ("wind^2", r"Write I\(wind \*\* 2\)"),
        ("wind, rain", "',' has no meaning"),
        ("wind rain", "left over"),
        ("s(wind) s(rain)", "left over"),
        ("wind) + rain", "left over"),
        ("wind; rain", "';' has no meaning"),
        ("wind + 2", "is not allowed"),
        ("wind - rain", "removes rain, which it lacks"),
        ("log(wind # + 1\n)", "cannot be read"),
        ("log(wind, 10)", "is not allowed"),
        ("I(wind ^ 2)", "is not allowed"),
        ("(wind + rain) ** 1000000000", "over 300 terms"),
        (" * ".join(f"I(wind + {k})" for k in range(16)), "over 300 terms"),
        ("I(" + "-" * 5000 + "wind)", "cannot be read|too long"),
        ("(" * 3000 + "wind" + ")" * 3000, "cannot be read"),
        ("wind:land", r"Write wind \* land"),
        ("s(heat):land", "spline in an interaction"),
        ("s(heat, k=1)", "k must be"),
        ("s(land)", "needs a number"),
        ("s(trend)", "drift=True"),
        ("log(land)", "is a category"),
        ("log(heat - 10)", "has no value at heat ="),
        ("(wind | land)", "can vary by site"),
        ("(x | site)", "changes over time"),
        ("0 + wind", "removes the intercept"),
        ("ozone ~ wind", "left side is ozone"),
        ("wind + (", "cannot be read"),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_names_its_term(formula, message):
    with pytest.raises(ValueError, match=message):
        hamst.fit(hamst.read_panel(table(12)), formula=formula)


def test_a_curve_or_a_slope_that_was_not_fitted_is_named(fit):
    with pytest.raises(ValueError, match=r"Choose from \['heat', 'wind', 'rain'\]"):
        fit.curve("land")
    with pytest.raises(ValueError, match=r"formula='\(heat \| site\)'"):
        fit.slopes("heat")
