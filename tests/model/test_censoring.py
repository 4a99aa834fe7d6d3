"""Values beyond a limit, categories, and covariates with holes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from support import (
    assert_mean,
    interpreted,
    long_table,
    pooled,
    quick_fit,
    random_position,
    read,
    simulated_panel,
    small_panel,
)

import hamst_pymc as hamst
from hamst_pymc.model.design import Design
from hamst_pymc.model.options import Options
from hamst_pymc.numerics.kernels.truncation import bounded_solve, free_normals, log_cdf

KNOWN = {"rho": 0.6, "variance": 1.3, "nugget": 0.2, "length": 0.7, "intercept": 0.0}
PLAIN_GP = {"variant": "gp", "standardize": False, "site_effects": False}


@given(st.floats(-60, 6), st.floats(-5, 5), st.sampled_from([1.0, -1.0]))
def test_one_bounded_value_is_a_truncated_normals_quantile(bound, normal, side):
    bounds, sides = np.array([side * bound]), np.array([side])
    values, _ = bounded_solve(np.ones((1, 1)), bounds, sides, np.array([side * normal]))
    assert log_cdf(bound) == pytest.approx(special.log_ndtr(bound), rel=1e-9)
    assert side * values[0] == pytest.approx(stats.truncnorm(-np.inf, bound).ppf(special.ndtr(normal)), abs=1e-6)
    assert side * free_normals(values, bounds, sides)[0] == pytest.approx(normal, abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"variant": "gp"}, {"block_size": 2, "transform": "sqrt"}], ids=str)
def test_the_gradient_and_the_inverse_hold_with_censored_cells(options):
    design = Design(small_panel(), Options(censored_below=9.6, censored_above=10.8, **options))
    target, position = random_position(design)
    for move in 1e-6 * np.random.default_rng(0).normal(size=(6, target.size)):
        change = (target(position + move)[0] - target(position - move)[0]) / 2
        assert target(position)[1] @ move == pytest.approx(change, rel=1e-5)
    p, anomalies = target.unpack(position)
    sides, beyond = design.family.truncation, np.sign(design.bounds - design.from_anomalies(anomalies, p))
    assert min((sides > 0).sum(), (sides < 0).sum()) > 10 and np.all((beyond == sides)[design.censored])
    np.testing.assert_allclose(target.with_gaps(position[: target.coordinates.size], p, anomalies), position, atol=1e-6)


@pytest.mark.slow
def test_the_likelihood_and_the_imputations_are_a_dense_gaussians():
    panel = simulated_panel(3, 6, level=0.0)
    floor = np.sort(panel.values.ravel())[3]
    fit = quick_fit(
        panel,
        censored_below=floor,
        priors=KNOWN | {"intercept": hamst.model.priors.distributions.Normal(0, 1e-4)},
        draws=400,
        **PLAIN_GP,
    )
    apart = np.linalg.norm(panel.coords[:, None] - panel.coords, axis=-1) / fit.idata.attrs["distance_unit"]
    covariance = np.kron(
        0.6 ** np.abs(np.subtract.outer(range(6), range(6))), 1.3 * np.exp(-apart / 0.7)
    ) + 0.2 * np.eye(18)
    low, values = panel.values.ravel() <= floor, panel.values.ravel()
    weights = np.linalg.solve(covariance[np.ix_(~low, ~low)], covariance[np.ix_(~low, low)]).T
    law = stats.multivariate_normal(
        weights @ values[~low], covariance[np.ix_(low, low)] - weights @ covariance[np.ix_(~low, low)]
    )
    draws = law.rvs(400_000, random_state=0)
    below = (draws <= floor).all(axis=1)
    expected = stats.multivariate_normal.logpdf(values[~low], cov=covariance[np.ix_(~low, ~low)]) + np.log(below.mean())
    assert fit.idata["log_likelihood"]["y"].sum("time").mean() == pytest.approx(expected, abs=0.05)
    latent = pooled(fit.idata["posterior"]["y_unobserved"])
    assert_mean(latent[::2], draws[below].mean(axis=0))
    assert_mean(latent[::2] ** 2, (draws[below] ** 2).mean(axis=0))


def test_the_pymc_model_refuses_a_value_above_its_limit():
    with interpreted():
        model = hamst.build_model(simulated_panel(3, 6), censored_below=9.5, variant="gp")
        point, logp = model.initial_point(), model.compile_logp()
    assert np.isfinite(logp(point)) and logp(point | {"y_unobserved": 0 * point["y_unobserved"] + 9.6}) == -np.inf


def rain(n_times):
    latent = simulated_panel(6, n_times, level=0.0)
    return replace(latent, values=np.maximum(latent.values + np.linspace(-0.6, 0.2, 6), 0) ** 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hamst_pymc.ConvergenceWarning")
@pytest.mark.parametrize("variant", ["spatial", "gp"])
def test_dry_days_are_forecast_backtested_and_saved(variant, tmp_path):
    panel, options = rain(100), {"censored_below": 0, "transform": "sqrt", "method": "laplace", "draws": 100}
    fit = quick_fit(panel, variant=variant, **options)
    fit.save(tmp_path / "fit.nc")
    far = hamst.Fit(*hamst.fitting.results.storage.read(tmp_path / "fit.nc")).forecast(30, random_seed=1)
    xr.testing.assert_identical(far, fit.forecast(30, random_seed=1))
    # A hundred correlated days fix the share of dry ones to about 0.06.
    assert far["y"].min() == 0 and abs((far["y"][:, :, 10:] == 0).mean() - (panel.values == 0).mean()) < 0.12
    assert np.all(fit.impute(draws=3)["y"] == panel.values)
    table = hamst.backtest(
        panel,
        {"ours": {"variant": variant}},
        held_out_sites=["s02"],
        cores=1,
        random_seed=1,
        **options | {"draws": 30},
    )
    forecasts = table.query("task == 'forecast'").set_index("model")
    assert set(forecasts["n"]) == {150} and np.isfinite(table.drop(columns=["task", "model", "problems"])).all(
        axis=None
    )
    assert forecasts.loc["ours", "log_score"] > forecasts.loc["climatology", "log_score"]


@pytest.mark.slow
def test_non_detects_are_imputed_below_their_limits_and_saved(tmp_path):
    panel = read("r09")
    quick_fit(panel, transform="log", draws=20).save(tmp_path / "fit.nc")
    fit = hamst.Fit(*hamst.fitting.results.storage.read(tmp_path / "fit.nc"))
    drawn = pooled(fit.impute(random_seed=1)["y"])[:, panel.censored]
    assert np.all(drawn < [0.5, 10]) and drawn.std(axis=0).min() > 0 and repr(fit.panel) == repr(panel)
    with pytest.raises(ValueError, match="censored cells"):
        hamst.compare({"a": fit, "b": quick_fit(replace(panel, limits=None), method="laplace")})


def test_many_zeros_get_a_hint_and_bad_limits_an_error():
    assert "censored_below=0" in " ".join(quick_fit(read("f05"), method="laplace", draws=30).advice)
    for options, message in {
        (0, "log"): "positive limit",
        (99, None): "Nearly every",
        ("0", None): "one finite",
    }.items():
        with pytest.raises(ValueError, match=message):
            hamst.fit(read("f05"), censored_below=options[0], transform=options[1])


@pytest.mark.parametrize(
    ("prefix", "following"), [("f01", ["2010-01-02 00:00", "2010-01-02 01:00"]), ("f02", ["2011-01-01", "2011-02-01"])]
)
def test_jittered_stamps_forecast_whole_steps(prefix, following):
    forecast = quick_fit(read(prefix), method="laplace", draws=30).forecast(2)
    assert list(forecast.indexes["time"]) == list(pd.to_datetime(following))


def test_a_covariate_may_have_a_hole_where_the_value_has_one():
    fit = quick_fit(read("f04"), method="laplace", covariates=["wind", "land"], draws=30)
    assert list(fit.idata["posterior"]["covariate"]) == ["wind", "land: urban"]
    assert np.isfinite(fit.impute()["y"]).all() and np.isfinite(fit.forecast(1, covariates={"wind": 3.0})["y"]).all()


@pytest.mark.slow
def test_a_categorys_effects_are_recovered_and_predicted(tmp_path):
    panel, kinds = simulated_panel(), np.random.default_rng(0).choice(["dry", "fog", "snow"], 180)
    table = long_table(panel.values, panel.coords).assign(sky=kinds)
    table["value"] += table["sky"].map({"dry": 0, "fog": 4, "snow": -6})
    quick_fit(hamst.read_panel(table), covariates="sky", method="laplace", draws=100).save(tmp_path / "fit.nc")
    fit = hamst.Fit(*hamst.fitting.results.storage.read(tmp_path / "fit.nc"))
    effects = pooled(fit.idata["posterior"]["coefficient"]) * fit.idata.attrs["scale"]
    assert np.all(np.abs(effects.mean(axis=0) - [4, -6]) < 3.5 * effects.std(axis=0))
    fog, snow = (fit.forecast(1, covariates={"sky": kind}, random_seed=1)["y"].mean() for kind in ("fog", "snow"))
    place = pd.DataFrame({"x": 0.5, "y": 0.5, "time": [3, 4], "sky": ["fog", "snow"]})
    assert abs(fog - snow - 10) < 0.5 and abs(fit.predict(place, random_seed=1)["y"].diff("time").mean() + 10) < 3
    with pytest.raises(ValueError, match="no category 'hail'"):
        fit.forecast(1, covariates={"sky": "hail"})


def test_an_upper_limit_mirrors_a_lower_one():
    """The Gaussian process is symmetric, so negated values must give the same likelihood, residuals and scores."""
    panel, known = simulated_panel(4, 24, level=0.0), {"priors": KNOWN, "method": "laplace", **PLAIN_GP}
    cases = (panel, {"censored_below": -0.4}), (replace(panel, values=-panel.values), {"censored_above": 0.4})
    low, high = (quick_fit(data, **limit, **known) for data, limit in cases)
    np.testing.assert_allclose(*(fit.idata["log_likelihood"]["y"] for fit in (low, high)))
    np.testing.assert_allclose(low.residuals(), -high.residuals())
    assert low.idata.attrs["answer"] == high.idata.attrs["answer"]
    assert high.forecast(3, random_seed=1)["y"].max() == high.replicate(random_seed=1)["y"].max() == 0.4
    tables = [hamst.backtest(data, {"gp": known}, random_seed=1, draws=40, **limit) for data, limit in cases]
    np.testing.assert_allclose(tables[0]["log_score"], tables[1]["log_score"])
    np.testing.assert_allclose(tables[0]["crps"], tables[1]["crps"], rtol=0.01)


@pytest.mark.slow
def test_cells_above_a_limit_are_read_combined_updated_and_saved(tmp_path):
    panel = simulated_panel()
    table = long_table(panel.values, panel.coords).astype({"value": object})
    table.loc[[3, 20, 175], "value"] = ">11", "<9", "≥ 11.5"
    whole = hamst.read_panel(table)
    assert np.argwhere(whole.above).tolist() == [[0, 3], [29, 1]] and "above limits from 11 to 11.5" in repr(whole)
    np.testing.assert_array_equal(hamst.read_panel(whole.to_xarray()).above, whole.above)
    twice = hamst.read_panel(pd.concat([table, table.loc[[3, 20]].assign(value=[13, ">12"])]), aggregate="mean")
    assert twice.limits[0, 3] == 12 and twice.above[0, 3] and not twice.censored[3, 2]
    fit = quick_fit(hamst.read_panel(table[:-12]), method="laplace").update(table[-12:], random_seed=1)
    fit.save(tmp_path / "fit.nc")
    loaded = hamst.fitting.results.fit.Fit(*hamst.fitting.results.storage.read(tmp_path / "fit.nc"))
    filled = loaded.impute(random_seed=1)["y"].to_numpy()[0]
    assert filled[:, 0, 3].min() > 11 and filled[:, 29, 1].min() > 11.5 and filled[:, 3, 2].max() < 9
