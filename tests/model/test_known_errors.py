"""Values with known errors. Geweke's test is with the sampler's tests."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import assert_mean, field_table, laplace_fit, pooled, quick_fit, simulated_panel

import hamst_pymc as hamst

pytestmark = pytest.mark.filterwarnings("ignore::hamst_pymc.ConvergenceWarning")
KNOWN = {"rho": 0.6, "variance": 0.8, "nugget": 0.2, "length": 0.7, "intercept": 10.0}


def with_errors(panel, sds, seed=0):
    sds = np.broadcast_to(sds, panel.values.shape).astype(float)
    values = panel.values + sds * np.random.default_rng(seed).normal(size=sds.shape)
    return replace(panel, values=values, covariates={**panel.covariates, "sd": sds.copy()})


@pytest.mark.parametrize("method", ["laplace", pytest.param("sample", marks=pytest.mark.slow)])
def test_the_likelihood_and_the_filled_values_are_a_dense_gaussians(method):
    panel = with_errors(simulated_panel(3, 6), [0.0, 0.3, 2.0])
    panel.values[2, 1] = np.nan
    options = {"variant": "gp", "standardize": False, "site_effects": False, "priors": KNOWN, "error": "sd"}
    fit = quick_fit(panel, draws=500, method=method, **options)
    apart = np.linalg.norm(panel.coords[:, None] - panel.coords, axis=-1) / fit.idata.attrs["distance_unit"]
    field = np.kron(0.6 ** np.abs(np.subtract.outer(range(6), range(6))), 0.8 * np.exp(-apart / 0.7)) + 0.2 * np.eye(18)
    seen = np.isfinite(panel.values).ravel()
    covariance = (field + np.diag(panel.covariates["sd"].ravel() ** 2))[np.ix_(seen, seen)]
    readings = panel.values.ravel()[seen] - 10
    expected = stats.multivariate_normal.logpdf(readings, cov=covariance)
    np.testing.assert_allclose(fit.idata["log_likelihood"]["y"].sum("time"), expected, atol=1e-6)
    weights = np.linalg.solve(covariance, field[seen]).T
    filled = pooled(fit.impute(random_seed=1)["y"]).reshape(-1, 18)[::2]
    assert_mean(filled - (10 + weights @ readings), 0.0)
    assert_mean((filled - 10 - weights @ readings) ** 2, np.diag(field - weights @ field[seen]).round(12))


@pytest.mark.slow
@pytest.mark.parametrize("transform", [None, "log"])
def test_noisy_cells_are_corrected_and_everything_after_the_fit_works(transform, tmp_path):
    truth = hamst.read_panel(field_table(range(64)), value="value")
    noisy = np.random.default_rng(1).random(truth.values.shape) < 0.5
    panel = with_errors(truth, 1.5 * noisy)
    fit = laplace_fit(panel.isel(time=slice(60)), error="sd", transform=transform)
    assert "known errors" in repr(fit) and not any("own data" in problem for problem in fit.problems)
    assert 0.85 < fit.residuals().std() < 1.15
    fit.update(panel, draws=100, random_seed=1).save(tmp_path / "fit.nc")
    later = hamst.load(tmp_path / "fit.nc")
    filled = pooled(later.impute(random_seed=1)["y"])
    assert np.all(filled[:, ~noisy] == panel.values[~noisy])
    errors = (filled.mean(axis=0) - truth.values)[noisy]
    assert errors.std() < 0.7 and 0.8 < np.std(errors / filled.std(axis=0)[noisy]) < 1.2
    assert later.forecast(random_seed=1)["y"].std("draw").mean() < 1.05  # the field's step has an sd of 0.8
    replicated = pooled(later.replicate(random_seed=1)["y"])
    assert replicated[:, noisy].std() > 1.4 * replicated[:, ~noisy].std()


@pytest.mark.slow
def test_a_backtest_scores_the_readings_with_their_errors():
    panel = with_errors(hamst.read_panel(field_table(range(80)), value="value"), [0.0, 2.0] * 4)
    models = {"known": {"error": "sd"}, "ignored": {"variant": "gp"}}
    table = hamst.backtest(panel, models, held_out_sites=["s01"], method="laplace", draws=60, cores=1, random_seed=1)
    assert table.loc[table["model"] == "known", "coverage"].min() > 0.88
    assert (table.loc[table["model"] == "ignored", "log_score_diff"] < 0).all()


def test_a_built_model_has_the_same_density_with_errors_and_censoring():
    panel = with_errors(simulated_panel(4, 12), [0.0, 0.3, 0.0, 1.0])
    model = hamst.build_model(panel, variant="paper", error="sd", censored_below=8.5)
    assert {rv.name for rv in model.observed_RVs} == {"y_observed", "readings"}
    filled = pooled(quick_fit(model, method="laplace", pilot=False).impute(random_seed=1)["y"])
    assert filled[:, panel.values > 8.5].min() >= 8.5


@pytest.mark.parametrize(
    ("sd", "message"), [(np.nan, "but no error"), (-1.0, "the error -1"), (np.inf, "the error inf")]
)
def test_an_impossible_error_is_named_with_its_cell(sd, message):
    panel = with_errors(simulated_panel(), 0.5)
    panel.covariates["sd"][4, 1] = sd
    with pytest.raises(ValueError, match=f"Site s01 at 4 has .*{message}"):
        hamst.fit(panel, error="sd")
