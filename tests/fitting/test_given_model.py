"""hamst.fit of a modeller's own PyMC model."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from support import PLAIN, field_table

import hamst_pymc as hamst
from hamst_pymc.fitting import given_model

pytestmark = [pytest.mark.filterwarnings("ignore::hamst_pymc.ConvergenceWarning"), pytest.mark.slow]
QUIET = {"random_seed": 1, "progressbar": False}
LAPLACE = {"method": "laplace", "draws": 200, **QUIET}
SIMPLE = {"mass": "constant", **PLAIN}


def response(dose):
    return 8 * dose / (2 + dose)


def dose_panel(n_times=60):
    table = field_table(range(n_times), 6).rename(columns={"x": "easting", "y": "northing"})
    table["dose"] = np.random.default_rng(1).uniform(0, 10, len(table))
    table["value"] += response(table["dose"])
    return hamst.read_panel(table, value="value", x="easting", y="northing")


def dose_model(panel, name="", **options):
    with pm.Model(name) as model:
        top, half = pm.HalfNormal("top", 10), pm.LogNormal("half", 0, 1)
        pm.Deterministic("slope at zero", top / half)
        hamst.build_model(
            panel, mean=lambda cells: top * cells["dose"].values / (half + cells["dose"].values), **options
        )
    return model


def with_gaps(panel):
    return replace(
        panel, values=np.where(np.random.default_rng(0).random(panel.values.shape) < 0.1, np.nan, panel.values)
    )


@pytest.fixture(scope="module")
def dosed():
    return hamst.fit(dose_model(with_gaps(dose_panel()).isel(time=slice(55))), **LAPLACE)


def test_an_own_mean_is_recovered_and_reaches_every_prediction(dosed):
    posterior, whole = dosed.idata["posterior"], dose_panel()
    for name, truth in (("top", 8), ("half", 2)):
        assert abs(posterior[name].mean() - truth) < 3 * posterior[name].std() < 0.5 * truth
    np.testing.assert_allclose(posterior["slope at zero"], posterior["top"] / posterior["half"])
    assert {"top", "half"} <= set(dosed.var_names) & set(dosed.summary().index) & set(dosed.effects().index)
    assert {"top", "half", "beta"} <= set(dosed.idata["log_prior"].data_vars) and not dosed.problems

    doses = np.array([0.0, 9.0])
    ahead = dosed.forecast([70, 71], covariates={"dose": doses}, **QUIET)["y"].mean(["chain", "draw", "site"])
    np.testing.assert_allclose(ahead, 10 + response(doses), atol=0.6)
    places = pd.DataFrame({"site": ["p", "q"], "easting": 50.0, "northing": [50.0, 51.0], "time": 54, "dose": doses})
    near, far = dosed.predict(places, **QUIET)["y"].mean(["chain", "draw"]).to_numpy()[0]
    assert far - near == pytest.approx(response(9.0), abs=0.5)
    gaps = np.isnan(dosed.panel.values)
    filled = dosed.impute(**QUIET)["y"].mean(["chain", "draw"]).to_numpy()
    assert np.std((filled - whole.values[:55])[gaps]) < 0.8  # the field alone has an sd of 1, and the response of 1.7
    parts = dosed.components(draws=20)
    assert (
        np.corrcoef(parts["covariates"][0, 0].to_numpy().ravel(), response(whole.covariates["dose"][:55]).ravel())[0, 1]
        > 0.99
    )
    assert dosed.variance_shares(draws=20).loc["covariates", "mean"] > 0.6
    later = dosed.update(with_gaps(whole), draws=20, **QUIET)
    assert later.forecast(1, covariates={"dose": [9.0]}, **QUIET)["y"].mean() > 14.5
    with pytest.raises(ValueError, match="dose"):
        dosed.forecast(1)


def test_such_a_fit_is_saved_and_needs_its_model_again(dosed, tmp_path):
    dosed.save(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="model=model"):
        hamst.load(tmp_path / "fit.nc")
    model = dose_model(dosed.panel)
    expected = dosed.forecast(1, covariates={"dose": [3.0]}, **QUIET)
    for again in (hamst.load(tmp_path / "fit.nc", model=model), pickle.loads(pickle.dumps(dosed))):
        np.testing.assert_allclose(again.forecast(1, covariates={"dose": [3.0]}, **QUIET)["y"], expected["y"])
        assert "top" in again.model.named_vars
    with pm.Model() as other:
        top, half = pm.HalfNormal("top", 10), pm.LogNormal("half", 0, 1)
        pm.Deterministic("slope at zero", top / half)
        hamst.build_model(dosed.panel, mean=lambda cells: top * np.tanh(cells["dose"].values / half))
    with pytest.raises(ValueError, match="differ in their mean"):
        hamst.load(tmp_path / "fit.nc", model=other)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_the_fair_gp_has_the_same_mean_and_parts(dosed, caplog):
    gp = hamst.fit_gp(dosed.panel, like=dosed, transport=False, patterns=False, **LAPLACE)
    assert {"top", "rho", "dof", "drift_sd"} <= set(gp.idata["posterior"]) and "transport" not in gp.idata["posterior"]
    table = hamst.compare({"mine": dosed, "gp": gp, "no mean": hamst.fit(dosed.panel, **LAPLACE)})
    assert table.index[-1] == "no mean" and "approximate" in table.attrs["note"] and "approximate" in caplog.text


def test_a_gp_like_the_default_needs_no_fit():
    panel = dose_panel(50)
    options = {"transport": False, "pilot": False, **LAPLACE}
    followed = hamst.fit_gp(panel, like=hamst.fit(panel, **options), **options).idata["posterior"]
    posterior = hamst.fit_gp(panel, like="default", **options).idata["posterior"]
    assert {"rho", "dof", "drift_sd"} <= set(posterior) and posterior.equals(followed)
    with pytest.raises(ValueError, match="like= takes 'default'"):
        hamst.fit_gp(panel, like="mine")


def test_a_keyword_at_its_default_overrides_like():
    panel = dose_panel(30)
    fit = hamst.fit(panel, trend=True, covariates=["dose"], **SIMPLE, **LAPLACE)
    posterior = hamst.fit_gp(panel, like=fit, trend=False, **LAPLACE).idata["posterior"]
    assert "coefficient" in posterior and "trend" not in posterior


def test_the_prior_and_a_backtest_take_an_own_mean():
    panel = dose_panel(30)
    with pm.Model():
        top = pm.Normal("top", 8, 0.5)
        options = {"mean": lambda cells: top * cells["dose"].values / (2 + cells["dose"].values), **SIMPLE}
        prior = hamst.sample_prior(panel, 50, random_seed=1, **options)
        scores = hamst.backtest(panel, train=24, models={"mine": options, "plain": SIMPLE}, **LAPLACE)
    assert 7 < prior["prior"]["top"].mean() < 9
    crps = scores.groupby("model")["crps"].mean()
    assert crps["mine"] < crps["plain"] / 1.5


def test_a_linear_own_mean_gives_the_posterior_of_a_covariate():
    panel, settings = dose_panel(30), {"draws": 500, "store_momentum": False, **QUIET}
    options = {"standardize": False, "site_effects": False, **SIMPLE}
    dose = panel.covariates["dose"]
    priors = {"intercept": pm.Normal.dist(14, 3)}
    with pm.Model() as model:
        slope = pm.Normal("slope", 1, 0.1)
        standard = lambda cells: slope * (cells["dose"].values - dose.mean()) / dose.std()  # noqa: E731
        hamst.build_model(panel, mean=standard, priors=priors, **options)
    with ProcessPoolExecutor(1) as executor:
        ours = hamst.fit(model, initvals={"slope": 1.5}, executor=executor, **settings).idata["posterior"]["slope"]
    priors["coefficient"] = pm.Normal.dist(1, 0.1)
    theirs = hamst.fit(panel, covariates="dose", priors=priors, **options, **settings).idata["posterior"]["coefficient"]
    error = np.hypot(*(az.mcse(own.to_numpy().reshape(2, -1)) for own in (ours, theirs)))
    assert abs(ours.mean() - theirs.mean()) < 4 * error
    assert float(ours.std() / theirs.std()) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("method", ["laplace", "sample"])
def test_potentials_hyperpriors_and_further_data_act(method, tmp_path):
    panel = dose_panel(30)
    with pm.Model() as model:
        spread = pm.HalfNormal("spread", 1, shape=2)
        hamst.build_model(panel, priors={"intercept": pm.Normal.dist(0, spread[0])}, **SIMPLE)
        pm.Potential("memory", -(((model["beta"] - 0.7) / 0.01) ** 2) / 2)
        pm.Normal("other", spread[1], 0.01, observed=[0.3, 0.3])
    fit = hamst.fit(model, method=method, draws=100, **QUIET)
    means = fit.idata["posterior"].to_dataset().mean(["chain", "draw"])
    np.testing.assert_allclose([means["beta"], means["spread"][1]], [0.7, 0.3], atol=0.03)
    assert fit.model is model and "other" in fit.idata["observed_data"] and "intercept" in fit.idata["log_prior"]
    fit.save(tmp_path / "fit.nc")
    loaded = hamst.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(loaded.forecast(**QUIET)["y"], fit.forecast(**QUIET)["y"])
    with pytest.raises(ValueError, match="model=model"):
        _ = loaded.model
    with pytest.raises(ValueError, match="would lose"):
        hamst.LFOWrapper(fit)


def test_a_built_model_gives_the_fit_of_its_panel():
    panel = with_gaps(dose_panel(30))
    ours, theirs = (hamst.fit(source, **LAPLACE).idata["posterior"] for source in (hamst.build_model(panel), panel))
    assert ours.to_dataset().equals(theirs.to_dataset())


def test_a_named_model_with_data_and_interventions_keeps_its_names(tmp_path):
    panel = dose_panel(30)
    model = pm.do(dose_model(panel, "a"), {"a::beta": 0.3, "a::half": 2.0, "a::mass": np.ones(6)})
    fit = hamst.fit(model, **LAPLACE)
    assert {"a::top", "a::alpha"} <= set(fit.var_names) and "a::beta" not in fit.idata["posterior"]
    assert fit.idata["constant_data"]["a::half"] == 2 and fit.effects().loc["half-life of the position", "sd"] < 1e-9
    assert (fit.idata["posterior"]["a::mass"] == 1).all()
    fit.save(tmp_path / "fit.nc")
    again = hamst.load(tmp_path / "fit.nc", model=model)
    first, second = (own.forecast(1, covariates={"dose": [3.0]}, **QUIET)["y"] for own in (fit, again))
    np.testing.assert_allclose(first, second)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "poisson"},
        {"transform": "sqrt", "censored_below": 13.0},
        {"block_size": 3, "season": 6},
        {"variant": "paper"},
    ],
    ids=str,
)
def test_an_own_mean_works_with_the_other_features(options):
    panel, rng = dose_panel(40), np.random.default_rng(0)
    panel = with_gaps(panel)
    if "family" in options:
        panel = replace(panel, values=1.0 * rng.poisson(np.exp(dose_panel(40).values / 3 - 2)))
    dose = np.where(rng.random(panel.values.shape) < 0.03, np.nan, panel.covariates["dose"])
    fit = hamst.fit(dose_model(replace(panel, covariates={"dose": dose}), **options), **LAPLACE)
    low, high = fit.forecast([60, 61], covariates={"dose": [0.0, 9.0]}, **QUIET)["y"].median(["chain", "draw", "site"])
    expected = np.exp((10 + response(9.0)) / 3 - 2) if "family" in options else 10 + response(9.0)
    assert high == pytest.approx(expected, rel=0.3 if "family" in options else 0.06) and low < high - 2
    assert np.isfinite(fit.impute(draws=20, **QUIET)["y"]).all()


def test_what_a_fit_cannot_honour_is_refused(monkeypatch):
    panel = with_gaps(dose_panel(20))

    def changed(change):
        with hamst.build_model(panel, **SIMPLE) as model:
            change(model)
        return model

    for message, model in {
        "discrete": changed(lambda model: pm.Bernoulli("switch", 0.5)),
        "momentum": changed(lambda model: pm.Potential("p", -model["x"].sum())),
        "a gap": changed(lambda model: pm.Potential("p", -model["y"].sum())),
        "range or the value": changed(lambda model: pm.Uniform("u", 0, model["noise"])),
        "transform of": pm.model.transform.conditioning.remove_value_transforms(changed(id)),
        "no process": pm.Model(),
    }.items():
        with pytest.raises(ValueError, match=message):
            hamst.fit(model, **LAPLACE)
    with pytest.raises(TypeError, match="build_model"):
        hamst.fit(changed(id), trend=True)
    model = changed(lambda model: pm.Potential("p", -model["beta"]))
    monkeypatch.setattr("hamst_pymc.model.graph.inspection.BuiltProcess.added_terms", [])
    with pytest.raises(ValueError, match="would be ignored"):
        given_model.design_to_fit(model)


def test_a_mean_that_cannot_be_called_again_says_so():
    panel = dose_panel(20)
    with pm.Model(), pytest.raises(ValueError, match="before build_model"):
        hamst.build_model(panel, mean=lambda cells: pm.Normal("b") * cells["dose"].values)
    with pm.Model(), pytest.raises(ValueError, match="broadcasts to"):
        hamst.build_model(panel, mean=lambda cells: np.ones(7))
    with pm.Model():
        b = pm.Normal("b")
        fit = hamst.fit(
            panel, mean=lambda cells: b * (cells["dose"] - cells["dose"].mean()).values, **SIMPLE, **LAPLACE
        )
    with pytest.raises(ValueError, match="no statistic over the cells"):
        fit.forecast(1, covariates={"dose": [3.0]})
