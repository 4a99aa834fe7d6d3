from dataclasses import replace

import dense_reference
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from support import assert_mean, assert_same_moments, long_table, pooled, quick_fit, simulated_panel

import hamst_pymc as hamst
from hamst_pymc.fitting.results.fit import design_of_fit
from hamst_pymc.prediction import chunks, predictive

PLACES = pd.DataFrame({"site": ["b", "a"], "x": [0.3, 0.6], "y": [0.4, 0.5]})


def test_impute_keeps_the_data_and_fills_every_kind_of_gap(fitted, panel):
    filled, seen = fitted.impute(random_seed=1), np.isfinite(panel.values)
    assert filled["y"].dims == filled["x"].dims == ("chain", "draw", "time", "site")
    assert list(filled["site"]) == list(panel.sites)
    y = pooled(filled["y"])
    assert np.all(y[:, seen] == panel.values[seen])
    assert np.abs((y.mean(axis=0) - simulated_panel().values)[~seen] / y.std(axis=0)[~seen]).max() < 4
    assert y.std(axis=0)[~seen].max() < 2.5 * np.nanstd(panel.values)


def test_draws_come_from_the_posterior_through_pymc(fitted, monkeypatch):
    calls, original = [], pm.sample_posterior_predictive
    monkeypatch.setattr(pm, "sample_posterior_predictive", lambda *a, **k: calls.append(1) or original(*a, **k))
    monkeypatch.setattr(predictive, "_BATCH_FLOATS", 1000)
    shifted = hamst.Fit(design_of_fit(fitted), fitted.idata.copy(deep=True))
    shifted.idata["posterior"]["intercept"][1] += 100 / fitted.idata.attrs["scale"]
    for method in (lambda fit: fit.forecast([90], draws=60), lambda fit: fit.replicate(draws=60)):
        np.testing.assert_allclose(method(shifted)["y"].mean(["draw", "time", "site"]), [10, 110], atol=1.5)
    assert len(calls) > 2


def test_a_seed_repeats_a_prediction(fitted):
    first, again, other = (fitted.predict(PLACES, steps=2, draws=10, random_seed=seed) for seed in (1, 1, 2))
    xr.testing.assert_identical(first, again)
    assert not first["y"].equals(other["y"])
    assert list(first["site"]) == ["b", "a"] and list(first["time"]) == list(range(32))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"variant": "paper"}, {"variant": "gp", "stationary": False}, {"block_size": 2}], ids=str
)
def test_predict_agrees_with_imputing_an_empty_site(panel, options):
    options |= {"draws": 400, "season": 6, "method": "laplace"}
    options |= {} if len(options) > 3 else {"method": "sample", "draws": 120}
    with_empty, without = quick_fit(panel, **options), quick_fit(panel.isel(site=slice(-1)), **options)
    place = pd.DataFrame(panel.coords[-1:], columns=["x", "y"])
    imputed, predicted = (with_empty.impute(random_seed=1).isel(site=[-1]), without.predict(place, random_seed=2))
    for name in "yx":
        assert_same_moments(pooled(imputed[name]), pooled(predicted[name]))


@pytest.mark.slow
@pytest.mark.parametrize("block_size", [None, 3])
def test_gp_predictions_equal_dense_kriging(block_size):
    whole, known = (simulated_panel(6, 8, level=0.0), {"rho": 0.6, "variance": 1.3, "nugget": 0.2, "length": 0.7})
    options = {"variant": "gp", "standardize": False, "site_effects": False, "block_size": block_size}
    fit = quick_fit(
        whole.isel(time=slice(6), site=slice(5)),
        priors=known | {"intercept": pm.Normal.dist(0, 1e-6)},
        method="laplace",
        draws=1500,
        **options,
    )
    new = fit.predict(pd.DataFrame(whole.coords[-1:], columns=["x", "y"]), steps=2, random_seed=1)["y"]
    distance = np.linalg.norm(whole.coords[:, None] - whole.coords, axis=-1) / fit.idata.attrs["distance_unit"]
    covariance = np.kron(
        0.6 ** np.abs(np.subtract.outer(range(8), range(8))), 1.3 * dense_reference.matern(distance, 0.7, 0.5)
    ) + 0.2 * np.eye(48)
    seen = np.outer(np.arange(8) < 6, np.arange(6) < 5).ravel()
    weights = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
    mean, variance = (
        (weights @ whole.values.ravel()[seen]).reshape(8, 6),
        np.diag(covariance - weights @ covariance[seen]).reshape(8, 6),
    )
    for draws, cells in ((new, np.s_[:, 5:]), (fit.forecast(2, random_seed=1)["y"], np.s_[6:, :5])):
        assert_mean(pooled(draws), mean[cells])
        assert_mean((pooled(draws) - mean[cells]) ** 2, variance[cells])


@pytest.mark.slow
def test_forecasts_do_not_depend_on_whether_the_momentum_was_stored(fitted):
    dropped = fitted.idata.copy()
    dropped["posterior"] = fitted.idata["posterior"].to_dataset().drop_vars("x")
    first, second = (
        fitted.forecast(3, random_seed=1),
        hamst.Fit(design_of_fit(fitted), dropped).forecast(3, random_seed=2),
    )
    for name in "yx":
        assert_same_moments(pooled(first[name]), pooled(second[name]))


@pytest.mark.slow
def test_chunks_leave_each_places_distribution_unchanged(fitted, monkeypatch):
    places = pd.DataFrame(np.random.default_rng(0).random((5, 2)), columns=["x", "y"])  # as many as were fitted
    together = fitted.predict(places, times=[3, 29], random_seed=1)["y"]
    monkeypatch.setattr(chunks, "CHUNK", 2)
    assert_same_moments(pooled(together), pooled(fitted.predict(places, times=[3, 29], random_seed=2)["y"]))


@pytest.mark.slow
@pytest.mark.parametrize("transform", ["sqrt", "log"])
def test_results_are_in_the_users_units(transform):
    panel, inverse = simulated_panel(), {"sqrt": np.square, "log": np.exp}[transform]
    plain, transformed = (
        quick_fit(panel, method="laplace", regional_noise=True),  # which by default only a transform brings
        quick_fit(replace(panel, values=inverse(panel.values)), transform=transform, method="laplace"),
    )
    np.testing.assert_allclose(
        transformed.forecast(1, random_seed=1)["y"], inverse(plain.forecast(1, random_seed=1)["y"]), rtol=0.02
    )


@pytest.mark.parametrize(
    ("times", "following"),
    [
        (pd.date_range("2000-01-31", periods=12, freq="ME"), ["2001-01-31", "2001-02-28"]),
        (pd.date_range("2000-01-01", periods=12, freq="YS"), ["2012-01-01", "2013-01-01"]),
        (pd.date_range("2000-02-17", periods=12, freq="D"), ["2000-02-29", "2000-03-01"]),
        (pd.date_range("2000-01-01", periods=12, freq="6h"), ["2000-01-04 00:00", "2000-01-04 06:00"]),
    ],
)
def test_forecasts_carry_the_right_dates(times, following):
    panel = simulated_panel(3, 12)
    fit = quick_fit(hamst.read_panel(long_table(panel.values, panel.coords, times)), method="laplace")
    assert list(fit.forecast(2).indexes["time"]) == list(pd.to_datetime(following))
    assert list(fit.forecast(following[1:]).indexes["time"]) == list(pd.to_datetime(following[1:]))


@pytest.fixture(scope="module")
def windy():
    panel = simulated_panel()
    return quick_fit(
        replace(panel, values=panel.values + 3 * panel.covariates["wind"]), covariates=["wind"], method="laplace"
    )


@pytest.mark.slow
def test_future_covariates_come_as_tables_or_arrays(windy):
    wind = np.arange(12.0).reshape(2, 6)
    table = (
        long_table(wind, windy.panel.coords, [30, 31]).rename(columns={"value": "wind"}).sample(frac=1, random_state=0)
    )
    from_table, from_array, calm = (
        windy.forecast(2, covariates=given, random_seed=1)["y"] for given in (table, {"wind": wind}, {"wind": 0})
    )
    xr.testing.assert_equal(from_table, from_array)
    np.testing.assert_allclose((from_array - calm).mean(["chain", "draw"]), 3 * wind, rtol=0.05, atol=1e-9)
    placed = windy.predict(table.assign(site=lambda t: "new " + t["site"]), random_seed=1)["y"].sortby("site")
    np.testing.assert_allclose(placed.mean(["chain", "draw"]), 10 + 3 * wind, atol=2.5)


@pytest.mark.slow
def test_bad_requests_are_named(fitted, windy):
    on_earth = replace(simulated_panel(), coords=simulated_panel().coords * 5 + [10, 50], geographic=True)
    in_metres = replace(simulated_panel(), coords=simulated_panel().coords * 1e5)
    earth, metres = (quick_fit(data, method="laplace") for data in (on_earth, in_metres))
    requests = {
        "no future values": lambda: windy.forecast(1),
        "'wind' is missing": lambda: windy.forecast(3, covariates=pd.DataFrame({"time": [30], "wind": [1.0]})),
        "Add that column": lambda: windy.predict(PLACES),
        "at least 1": lambda: fitted.forecast(0),
        "after the last fitted": lambda: fitted.forecast([3]),
        "between the panel's steps": lambda: fitted.forecast([30.5]),
        "other units or": lambda: fitted.predict(PLACES.assign(x=[300, 600], y=[400, 500])),
        "larger units": lambda: metres.predict(PLACES.assign(x=[30, 60], y=[40, 50])),
        "look swapped": lambda: earth.predict(pd.DataFrame({"lon": [52.0], "lat": [12.0]})),
        "columns lon and lat": lambda: earth.predict(PLACES),
        "potential='persistent'": fitted.potential,
    }
    for message, request in requests.items():
        with pytest.raises(ValueError, match=message):
            request()
    assert np.isfinite(fitted.predict(PLACES.assign(x=[30, 60]), extrapolate=True, draws=4)["y"]).all()
    with pytest.raises(MemoryError, match="smaller draws="):
        fitted.predict(pd.DataFrame(np.random.default_rng(0).random((200_000, 2)), columns=["x", "y"]), steps=2000)
