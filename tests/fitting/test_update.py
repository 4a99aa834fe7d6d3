from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import PLAIN, assert_mean, long_table, pooled, quick_fit, simulated_panel

import hamst_pymc as hamst
from hamst_pymc.data.append import appended
from hamst_pymc.evaluation.fold_scores import laws_of_fit
from hamst_pymc.fitting.results.update import REFIT


@pytest.fixture(scope="module")
def whole():
    panel = simulated_panel(5, 70)
    values = panel.values + 0.05 * np.arange(70)[:, None] + panel.covariates["wind"]
    values[[3, 40, 58, 59, 62, 64, 65, 65], [0, 1, 2, 2, 0, 1, 1, 3]] = values[61] = np.nan
    return replace(panel, values=values)


MEAN = {"trend": True, "covariates": ["wind", "elev"], "method": "laplace", "draws": 400}


@pytest.fixture(scope="module")
def early(whole):
    return quick_fit(whole.isel(time=slice(60)), **MEAN)


@pytest.mark.slow
@pytest.mark.parametrize("options", [None, {"variant": "gp"}], ids=["default", "gp"])
def test_an_updated_fit_forecasts_as_the_backtest_does_and_saves(whole, early, options, tmp_path):
    fit = early if options is None else quick_fit(early.panel, **MEAN, **options)
    later = fit.update(whole.isel(time=slice(60, 63)), random_seed=1).update(whole.isel(time=slice(66)), random_seed=2)
    wind = {"wind": whole.covariates["wind"][66:68]}
    forecast, laws = later.forecast(2, covariates=wind, random_seed=1), laws_of_fit(fit, whole, 66, 2, None)
    errors = pooled(forecast["y"]) - laws.mean[:, [0, 1], [0, 1]]
    assert_mean(errors, 0.0)
    assert_mean(errors**2 / laws.variance[:, [0, 1], [0, 1]], 1.0)
    scores = laws_of_fit(fit, whole.isel(time=slice(66)), 60, 1, None).log_density[:, 0, [0, 2, 3, 4, 5]]
    np.testing.assert_allclose(pooled(later.idata["new_log_likelihood"]["y"]), scores, atol=0.1)
    assert not any(REFIT in problem for problem in later.problems) and len(fit.panel.times) == 60
    before, after = fit.effects(), later.effects()
    pd.testing.assert_frame_equal(after.drop("half-life"), before.drop("half-life"))
    # The whole model's half-life also reads the gaps, of which the last few are drawn again.
    assert after.loc["half-life", "mean"] == pytest.approx(before.loc["half-life", "mean"], rel=0.01)
    later.idata.attrs["problems"] = "[]"
    later.save(tmp_path / "later.nc")
    again = hamst.load(tmp_path / "later.nc")
    xr.testing.assert_identical(again.forecast(2, covariates=wind, random_seed=1), forecast)
    again.compute_log_likelihood()
    xr.testing.assert_allclose(again.idata["log_likelihood"]["y"], fit.idata["log_likelihood"]["y"])


def test_a_new_gap_is_filled_from_both_sides():
    panel, known = simulated_panel(3, 40, level=0.0), {"rho": 0.9, "variance": 1.0, "nugget": 0.01, "length": 1e-3}
    options = {"variant": "gp", "standardize": False, "site_effects": False, "method": "laplace", "draws": 300}
    fit = quick_fit(panel.isel(time=slice(37)), priors=known | {"intercept": 0.0}, **options)
    panel.values[38, 0], times = np.nan, np.arange(40)
    covariance, seen = 0.9 ** np.abs(times[:, None] - times) + 0.01 * np.eye(40), times != 38
    weights = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen, 38])
    errors = pooled(fit.update(panel, random_seed=1).impute()["y"])[:, 38, 0] - weights @ panel.values[seen, 0]
    assert_mean(errors, 0.0)
    assert_mean(errors**2, 1.01 - weights @ covariance[seen, 38])


@pytest.mark.parametrize("change", [lambda v: v + 12, lambda v: 13 + 6 * (v - 13)], ids=["shift", "spread"])
def test_data_that_have_moved_call_for_a_refit(whole, early, change):
    rows = whole.isel(time=slice(60, None))
    with pytest.warns(hamst.ConvergenceWarning, match=REFIT):
        assert REFIT in early.update(replace(rows, values=change(rows.values)), draws=100, random_seed=1).problems[-1]


def test_new_rows_may_be_a_file_of_one_month_without_positions(tmp_path):
    panel, months = simulated_panel(3, 14), pd.date_range("2000-01-01", periods=14, freq="MS")
    table = long_table(panel.values, panel.coords, months)
    fit = quick_fit(hamst.read_panel(table[:-6]), method="laplace", **PLAIN)
    table[-2:].drop(columns=["x", "y"]).to_csv(tmp_path / "new.csv", index=False)
    later = fit.update(tmp_path / "new.csv")
    np.testing.assert_allclose(later.panel.values[-2:], [[np.nan] * 3, [np.nan, *panel.values[-1, 1:]]])
    assert later.forecast(1).indexes["time"][0] == pd.Timestamp("2001-03-01")
    bad = {
        "no value after": table[:-6],
        "change 36 earlier values": table.assign(value=table["value"] + 1),
        "no site 'new s00'": table[-3:].assign(site="new " + table["site"]),
        "not where it was": table[-3:].assign(x=table["x"] + 1),
        "not like the fit's": table[-3:].assign(time=15),
    }
    for message, rows in bad.items():
        with pytest.raises(ValueError, match=message):
            fit.update(rows)


@given(st.integers(1, 9), st.integers(0, 9), st.permutations(range(4)))
def test_appending_undoes_splitting(cut, overlap, order):
    panel = simulated_panel(4, 10)
    joined = appended(
        panel.isel(time=slice(cut)), panel.isel(time=slice(max(cut - overlap, 0), None), site=list(order))
    )
    xr.testing.assert_identical(joined.to_xarray(), panel.to_xarray())
