from dataclasses import asdict, replace

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scoringrules
from scipy import stats
from scipy.special import logsumexp
from support import SPATIAL, assert_mean, interpreted, long_table, pooled, quick_fit, simulated_panel

import hamst_pymc as hamst
from hamst_pymc.evaluation import scores
from hamst_pymc.evaluation.fold_scores import laws_of_fit
from hamst_pymc.evaluation.references import FORECAST_REFERENCES, site_reference
from hamst_pymc.evaluation.ridge import ridge_laws
from hamst_pymc.model.frame import Frame
from hamst_pymc.model.options import Options
from hamst_pymc.model.process.parameters import lay_out, system_for
from hamst_pymc.model.process.process import Process
from hamst_pymc.numerics.blocks import Block
from hamst_pymc.numerics.kernels.gradient import log_terms

pytestmark = pytest.mark.filterwarnings("ignore::hamst_pymc.ConvergenceWarning", "ignore:Estimated shape parameter")
QUICK = {"method": "laplace", "draws": 60, "cores": 1, "random_seed": 1}


def test_one_step_densities_are_exact_without_gaps_and_close_with_one():
    panel = simulated_panel(4, 8, level=0.0)
    system, values, counted = (
        system_for(SPATIAL, panel.coords, 8, None),
        panel.values.copy(),
        np.ones((8, 4), dtype=bool),
    )
    equations, layout, p = lay_out(asdict(SPATIAL), panel.coords, 8, None)
    process = Process(equations, layout, [Block(np.arange(4), np.arange(0))], np.arange(8.0))
    np.testing.assert_allclose(process.one_step_laws(p, values).log_density[0], log_terms(system, values, counted))
    grid, terms = np.linspace(-7, 7, 1401), []
    for values[3, 1] in grid:
        terms.append(np.cumsum(log_terms(system, values, counted)))
    values[3, 1] = np.nan
    by_quadrature = np.diff(logsumexp(terms, axis=0) + np.log(0.01))
    ours = process.one_step_laws(p, values).log_density[0]
    np.testing.assert_allclose(ours[4:], by_quadrature[3:], atol=0.1)


@pytest.mark.slow
def test_log_likelihood_is_on_the_users_scale():
    panel = simulated_panel()
    options = QUICK | {"regional_noise": True}  # which by default only a transform brings
    plain, logged, scaled = (
        quick_fit(replace(panel, values=values), transform=transform, **options).idata["log_likelihood"]["y"]
        for values, transform in ((panel.values, None), (np.exp(panel.values), "log"), (10 * panel.values, None))
    )
    np.testing.assert_allclose(logged, plain - panel.values.sum(axis=1), atol=0.05)
    np.testing.assert_allclose(scaled, plain - 6 * np.log(10), atol=0.05)


@pytest.mark.slow
def test_compare_uses_arviz_and_refuses_different_data(fitted, fitted_gp, panel):
    table = hamst.compare({"hamst": fitted, "gp": fitted_gp}, round_to="none")
    assert table.loc["gp", "elpd"] == pytest.approx(az.loo(fitted_gp.idata).elpd)
    assert fitted.idata["log_likelihood"].sizes["time"] == 28  # two times have no data
    for other, what in ((panel.isel(time=slice(20)), "times"), (panel.hide(["s00"]), "values or gaps")):
        with pytest.raises(ValueError, match=f"their {what} differ"):
            hamst.compare({"a": fitted, "b": quick_fit(other, **QUICK)})


def test_an_overwritten_log_likelihood_is_detected_and_restored(panel):
    fits = {name: quick_fit(panel, variant=name, **QUICK) for name in ("spatial", "gp")}
    expected = hamst.compare(fits)
    with interpreted():
        pm.compute_log_likelihood(fits["gp"].idata, model=fits["gp"].model, progressbar=False)
    for call in (lambda: hamst.compare(fits), lambda: hamst.LFOWrapper(fits["gp"])):
        with pytest.raises(ValueError, match="lost the log likelihood of each time"):
            call()
    fits["gp"].compute_log_likelihood()
    pd.testing.assert_frame_equal(hamst.compare(fits), expected)


@pytest.mark.slow
def test_approximate_leave_future_out_agrees_with_real_refits():
    fit = quick_fit(simulated_panel(4, 36), variant="gp", draws=200, tune=40)
    wrapper = hamst.LFOWrapper(fit, random_seed=1, draws=200, tune=40, cores=1)
    exact, approximate = (
        az.lfo_cv(fit.idata, wrapper, 30, 1, method=method, pointwise=True) for method in ("exact", "approx")
    )
    assert approximate.n_refits < exact.n_refits
    # Each term has a Monte Carlo error of about 0.05, and LOO also learns from later times.
    np.testing.assert_allclose(approximate.elpd_i, exact.elpd_i, atol=0.3)
    np.testing.assert_allclose(az.loo(fit.idata, pointwise=True).elpd_i[30:], exact.elpd_i, atol=0.6)


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["spatial", "gp"])
def test_rolling_laws_agree_with_simulated_forecasts(variant):
    panel = simulated_panel(4, 43)
    fit = quick_fit(panel.isel(time=slice(40)), variant=variant, **QUICK | {"draws": 1000})
    laws, draws = laws_of_fit(fit, panel, 40, 3, None), pooled(fit.forecast(3, random_seed=1)["y"])
    white = (draws - laws.mean[:, range(3), range(3)]) / np.sqrt(laws.variance[:, range(3), range(3)])
    assert_mean(white, 0.0)
    assert_mean(white**2, 1.0)


@pytest.mark.slow
def test_nothing_from_the_test_part_reaches_a_fit_or_its_first_forecast():
    panel, fits = simulated_panel(), []

    def spy(training, **keywords):
        fits.append(hamst.fit(training, **keywords))
        return fits[-1]

    spoiled = panel.values.copy()
    spoiled[29:] += 50
    options = QUICK | {"trend": True, "season": 6}
    tables = [
        hamst.backtest(replace(panel, values=values), {"a": spy}, train=29, **options)
        for values in (panel.values, spoiled)
    ]
    spoiled = panel.values.copy()
    spoiled[:, 2] += 50
    tables += [
        hamst.backtest(replace(panel, values=v), {"a": spy}, horizons=(), held_out_sites=["s02"], **options)
        for v in (panel.values, spoiled)
    ]
    for index in (0, 2):
        assert fits[index].idata.attrs == fits[index + 1].idata.attrs
        assert fits[index].idata["posterior"].equals(fits[index + 1].idata["posterior"])
        pd.testing.assert_series_equal(tables[index]["width"], tables[index + 1]["width"])
        assert (tables[index + 1]["rmse"] > 45).all()


@pytest.mark.slow
def test_the_backtest_table(panel):
    table = hamst.backtest(panel, train=20, horizons=[1, 3], refit_every=4, held_out_sites=["s04"], **QUICK).set_index(
        ["task", "horizon", "model"]
    )
    assert list(table.loc["forecast", 1].index) == ["hamst", "gp", *FORECAST_REFERENCES]
    assert {"pooled AR(1)", "ridge VAR", "inverse distance"} <= set(table.index.get_level_values("model"))
    assert set(table.loc["forecast", 1]["n"]) == {47} and set(table.loc["forecast", 3]["n"]) == {37}
    assert np.isfinite(table.drop(columns="problems")).all(axis=None)
    assert table.loc[("sites", 0, "hamst"), "rmse"] < table.loc[("sites", 0, "climatology"), "rmse"]
    np.testing.assert_allclose(
        table["crps_diff"], table["crps"] - table["crps"].groupby(["task", "horizon"]).transform("first")
    )


@pytest.mark.slow
def test_the_pooled_ar1_row_scores_what_theory_says_on_ar1_data():
    rng, values = np.random.default_rng(0), np.zeros((1200, 5))
    for t in range(1, 1200):
        values[t] = 0.7 * values[t - 1] + rng.normal(size=5)
    panel = hamst.read_panel(long_table(values, rng.random((5, 2))))
    table = hamst.backtest(panel, {"gp": {"variant": "gp"}}, train=0.5, horizons=[1, 2], **QUICK).set_index(
        ["model", "horizon"]
    )
    for key, variance in {
        ("pooled AR(1)", 1): 1,
        ("pooled AR(1)", 2): 1.49,
        ("persistence", 1): 2 / 1.7,
        ("climatology", 1): 1 / 0.51,
    }.items():
        tolerance = 4 * np.sqrt(3 / (2 * 3000))  # of a log sd, from 3,000 correlated errors
        assert table.loc[key, "log_score"] == pytest.approx(
            -stats.norm(scale=np.sqrt(variance)).entropy(), abs=tolerance
        )
        assert table.loc[key, "crps"] == pytest.approx(np.sqrt(variance / np.pi), rel=tolerance)


@pytest.mark.parametrize("missing", [0.0, 0.02])
def test_the_ridge_var_scores_what_theory_says_on_var_data(missing):
    rng, values = np.random.default_rng(0), np.zeros((4000, 3))
    matrix, root = (
        np.array([[0.2, 0.7, 0], [0, 0.2, 0.7], [0, 0, 0.2]]),
        np.array([[1, 0.8, 0], [0, 0.6, 0.5], [0, 0, 1]]),
    )
    for t in range(1, 4000):
        values[t] = values[t - 1] @ matrix + rng.normal(size=3) @ root
    values[:1990][rng.random((1990, 3)) < missing] = np.nan
    density, _, variance = ridge_laws(values, 2000, 2)
    noise = root.T @ root
    for ahead, covariance in enumerate([noise, matrix.T @ noise @ matrix + noise]):
        expected = -stats.multivariate_normal(cov=covariance).entropy()
        assert np.nanmean(density[ahead]) == pytest.approx(expected, abs=4 * np.sqrt(2 * 1.5 / 2000))
        np.testing.assert_allclose(variance[ahead, -1], np.diag(covariance), rtol=4 * np.sqrt(2 / 2000))


def test_inverse_distance_weights_the_sites_that_have_a_value():
    values = np.random.default_rng(0).normal(size=(8, 3))
    values[0, 0] = np.nan
    frame = Frame(hamst.read_panel(long_table(values, np.array([[1.0, 0], [0, 2], [-2, 0]]))), Options(variant="gp"))
    mean = site_reference("inverse distance", frame, np.zeros((1, 2)))[0][:, 0]
    np.testing.assert_allclose(mean, [values[0, 1:].mean(), *(values[1:] @ [4, 1, 1] / 6)])


def test_scores_equal_their_closed_forms():
    truth, mean, variance = np.array([0.3, np.nan, -4.0]), np.zeros((1, 3)), np.full((1, 3), 2.25)
    summed = scores.summed_scores(scores.mixture_draws(mean, variance, None), truth)
    assert summed["crps"] == pytest.approx(scoringrules.crps_normal(truth[::2], 0.0, 1.5).sum(), rel=2e-3)
    expected = scoringrules.interval_score(truth[::2], -1.96 * 1.5, 1.96 * 1.5, 0.05).sum()
    assert summed["interval_score"] == pytest.approx(expected, rel=1e-2)
    assert (summed["n"], summed["coverage"], summed["width"]) == (2, 1, pytest.approx(2 * 2 * 1.96 * 1.5, rel=0.01))


def test_a_scale_mixture_is_students_t():
    variance = np.full((1, 1), 5 / 3)
    draws = scores.mixture_draws(np.zeros((1, 1)), variance, None, variance, np.array([5.0]))
    assert stats.kstest(draws[:, 0], stats.t(5).cdf).statistic < 0.02
    assert stats.kstest(draws[:, 0], stats.norm(0, np.sqrt(5 / 3)).cdf).statistic > 0.03


def test_crps_is_that_of_the_draws_own_distribution():
    draws = np.array([[0.0], [1.0], [5.0]])
    expected = np.abs(draws - 2).mean() - np.abs(draws - draws.T).mean() / 2
    assert scores.summed_scores(draws, np.array([2.0]))["crps"] == pytest.approx(expected)


def test_the_standard_error_of_a_difference_matches_its_spread():
    rng, z = np.random.default_rng(0), []
    for _ in range(200):
        first, second = (
            pd.DataFrame({"n": 3} | dict.fromkeys(scores.COMPARED, rng.chisquare(3, 100))) for _ in range(2)
        )
        found = scores.differences(first, second, 1)
        z.append([found[f"{name}_diff"] / found[f"{name}_diff_se"] for name in ("crps", "rmse")])
    assert_mean(np.array(z) ** 2, 1.0, limit=3.5)


def test_data_checks():
    rng, values = np.random.default_rng(0), np.zeros((3000, 4))
    for t in range(1, 3000):
        values[t] = 0.6 * values[t - 1] + rng.normal(size=4) + rng.normal()
    panel = hamst.read_panel(long_table(values + np.array([0, 0, 0, 3]), rng.random((4, 2))))
    expected = np.outer([1, 0.5, 0.5], 0.6 ** np.arange(4))
    np.testing.assert_allclose(hamst.lagged_correlation(panel, 3, 2), expected, atol=4 * np.sqrt(2.1 / 3000))
    assert hamst.stationarity(panel)["distance"].idxmax() == "s03"
