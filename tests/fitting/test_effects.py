"""Effects in the user's units, components, residuals, and ArviZ."""

import inspect
from dataclasses import fields, replace

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from support import PLAIN, SPATIAL, interpreted, long_table, pooled, quick_fit, simulated_panel

import hamst_pymc as hamst
from hamst_pymc.model.options import METHOD_OPTIONS, Options, model_keywords

LAPLACE = {"method": "laplace", "draws": 200}


def assert_recovered(effects, truths):
    for name, (truth, loosest) in truths.items():
        assert abs(effects.loc[name, "mean"] - truth) < 3.5 * effects.loc[name, "sd"] < 3.5 * loosest, name


@pytest.fixture(scope="module")
def awkward():
    """Feet, steps of two days, a log scale, and a field that is three times as long toward 60° east of north."""
    rng, times = np.random.default_rng(0), pd.date_range("2001-03-10", periods=400, freq="2D")
    feet, along = rng.random((12, 2)) * 50_000, np.array([np.sin(np.pi / 3), np.cos(np.pi / 3)])
    stretched = np.column_stack([feet @ along / np.sqrt(3), feet @ [-along[1], along[0]] * np.sqrt(3)])
    params = replace(SPATIAL, sigma2=0.0, alpha=0.3, beta=0.8, field_x=0.0, length_y=20_000.0, eta_y0=1e-9, eta_x0=1e-9)
    years, wind = ((times - times[0]).days / 365.2425).to_numpy()[:, None], rng.normal(30, 8, (400, 12))
    cycle, soil = (
        0.5 * np.cos(2 * np.pi * (times.day_of_year.to_numpy()[:, None] - 200) / 365.2425),
        rng.random((400, 12)),
    )
    logs = 3 + 0.3 * years + 0.02 * wind + cycle - 0.2 * (soil > 0.5) + 2e-5 * feet[:, 1]
    values = np.exp(logs + 0.1 * hamst.simulate(stretched, 400, params, rng)["y"].to_numpy())
    table = long_table(values, feet, times).assign(wind=wind.ravel(), soil=np.where(soil > 0.5, "sand", "clay").ravel())
    options = {"transform": "log", "trend": True, "season": "year", "covariates": ["soil", "wind", "y"], **LAPLACE}
    return quick_fit(hamst.read_panel(table, units="ppb"), **PLAIN | {"anisotropy": True}, potential="none", **options)


@pytest.mark.slow
def test_laplace_holds_both_modes_when_beta_and_alpha_can_swap_roles(awkward):
    alpha = awkward.idata["posterior"]["alpha"]
    assert 0.05 < (alpha < 0.6).mean() < 0.6 and ((alpha > 0.6) & (alpha < 0.75)).mean() < 0.05


def test_effects_recover_the_truth_in_awkward_units(awkward):
    effects = awkward.effects()
    truths = {"trend": (0.3, 0.04), "wind": (0.02, 0.001), "soil: sand": (-0.2, 0.01), "y": (2e-5, 2e-6)}
    truths |= {
        "season amplitude": (0.5, 0.04),
        "season peak": (200, 10),
        "half-life": (2 * np.log(0.5) / np.log(0.8), 1),
    }
    truths |= {"range": (20_000, 5000), "range, longest": (34_641, 9000), "range, direction": (60, 5)}
    assert_recovered(effects, truths)
    assert list(effects.loc[["trend", "half-life"], "unit"]) == ["log(ppb) per year", "days"]
    assert "exp(e)" in effects.attrs["note"] and "log(ppb) per year" in awkward._repr_html_()
    sds = awkward.idata["constant_data"]["covariate_sd"]
    assert sds.sel(numeric_covariate="wind") == pytest.approx(awkward.panel.covariates["wind"].std())


def test_components_add_up_and_are_the_right_ones(awkward, fitted):
    parts = awkward.components(draws=10)
    np.testing.assert_allclose(parts.to_dataarray().sum("variable")[0, 3], np.log(awkward.panel.values))
    assert np.ptp(parts["trend"].mean("draw").to_numpy()) == pytest.approx(0.3 * 798 / 365, abs=0.2)
    assert np.ptp(parts["season"].mean(["draw", "site"]).to_numpy()) == pytest.approx(1.0, abs=0.2)
    assert np.ptp(parts["level"].to_numpy(), axis=2).max() == 0 and parts["anomaly"].std() < 0.2
    filled = fitted.impute(draws=6)["y"].isel(site=slice(-1))
    np.testing.assert_allclose(fitted.components(draws=6).to_dataarray().sum("variable"), filled)
    assert len(hamst.plots.components(awkward)) == 4 and len(hamst.plots.components(fitted)) == 2
    plt.close("all")


@pytest.mark.slow
def test_several_seasons_and_a_longitude_in_either_convention(tmp_path):
    panel, times = simulated_panel(5, 336), pd.date_range("2024-01-03 05:00", periods=336, freq="h")
    hours, coords = (times.day_of_week * 24 + times.hour).to_numpy()[:, None], panel.coords * 10 + [175, 0]
    cycles = 3 * np.cos(2 * np.pi * (hours - 15) / 24) + 5 * np.cos(2 * np.pi * (hours - 108) / 168)
    values, coords[:, 0] = panel.values + cycles + 2 * coords[:, 0], (coords[:, 0] + 180) % 360 - 180
    panel = hamst.read_panel(long_table(values, coords, times, ("lon", "lat")))
    fit = quick_fit(panel, season=["day", "week"], harmonics=1, covariates=["lon"], **PLAIN, **LAPLACE)
    truths = {"season day amplitude": (3, 0.3), "season day peak": (15, 0.5), "season week peak": (4.5, 0.1)}
    assert_recovered(fit.effects(), truths | {"lon": (2, 0.15)})
    fit.save(tmp_path / "fit.nc")
    east, west = (
        own.predict(pd.DataFrame({"lon": [lon], "lat": [5.0]}), draws=5, random_seed=1)["y"]
        for own, lon in ((fit, 182.0), (hamst.load(tmp_path / "fit.nc"), -178.0))
    )
    np.testing.assert_allclose(east, west)


@pytest.mark.slow
def test_residuals_are_standard_and_show_a_fault(awkward):
    errors = awkward.residuals().to_numpy()[1:]
    assert abs(errors.mean()) < 4 / np.sqrt(len(errors)) and abs(errors.std() - 1) < 4 / np.sqrt(2 * len(errors))
    band, line = (getattr(hamst.plots.residuals(awkward)[2], kind)[0] for kind in ("collections", "lines"))
    heights = band.get_paths()[0].vertices[:, 1]
    assert heights.min() - 0.05 < line.get_ydata().min() < line.get_ydata().max() < heights.max() + 0.05
    panel = simulated_panel(6, 80)
    noisy = replace(panel, values=panel.values + np.random.default_rng(0).normal(size=(80, 6)) * [2, 0, 0, 0, 0, 0])
    assert quick_fit(noisy, variant="gp", **LAPLACE).residuals().std("time").argmax("site") == 0
    plt.close("all")


@pytest.mark.slow
def test_the_log_prior_is_pymcs_for_each_parameter(panel):
    fit = quick_fit(panel, priors={"eta": pm.Gamma.dist(2, 2)}, season=7, method="laplace")
    terms, posterior = fit.idata["log_prior"], fit.idata["posterior"]
    assert not {"x", "shock", "mass_modes", "y_unobserved"} & set(terms.data_vars) and len(terms.data_vars) > 25
    with interpreted():
        for name in terms.data_vars:
            expected = pm.logp(fit.model[name], posterior[name][0, 3].to_numpy()).sum().eval()
            assert terms[name][0, 3] == pytest.approx(expected, abs=1e-6), name


def test_prior_draws_are_panels_in_the_users_units(panel):
    logged = replace(panel, values=np.exp(panel.values))
    prior = hamst.sample_prior(logged, 40, transform="log", random_seed=1, priors={"intercept": 3.0}, **PLAIN)
    y = prior["prior_predictive"]["y"]
    assert y.dims == ("chain", "draw", "time", "site") and (y.isnull() == np.isnan(panel.values)).all()
    assert np.log(y.median()) == pytest.approx(np.nanmean(panel.values) + 3 * np.nanstd(panel.values), abs=0.7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape parameter", "ignore::FutureWarning:arviz_stats")
def test_every_arviz_call_of_the_manual_works(fitted, fitted_gp, panel):
    for fit in (fitted, fitted_gp):
        assert 4 < len(az.summary(fit.idata, var_names=fit.var_names)) <= 40
    fitted.replicate(random_seed=1)
    idata, names, one_step = fitted.idata, fitted.var_names, fitted.one_step(random_seed=1)
    assert np.isfinite(az.loo(idata).elpd)
    assert az.psense_summary(idata, var_names=names)["prior"].max() < 2
    assert az.psense(idata, var_names=["beta"])["beta"] < 1
    assert abs(az.loo_pit(one_step)["y"].mean() - 0.5) < 0.1
    cells = pooled(one_step["log_likelihood"]["y"]).mean(axis=0)
    assert -2.0 < cells.mean() < -1.0  # of a value whose one-step sd is near 1
    collections = [
        az.plot_trace(idata, var_names=names),
        az.plot_pair(idata, var_names=["alpha", "beta"]),
        az.plot_ppc_dist(idata),
        az.plot_loo_pit(one_step),
        az.plot_ppc_dist(hamst.sample_prior(panel, 50, random_seed=1), group="prior_predictive"),
        az.plot_compare(hamst.compare({"hamst": fitted, "gp": fitted_gp})),
    ]
    for collection in collections:
        assert any(ax.has_data() for ax in collection.viz["figure"].item().axes)
    plt.close("all")


@pytest.mark.parametrize("function", [hamst.fit, hamst.fit_gp, hamst.build_model])
def test_signatures_spell_out_every_option_with_its_default(function):
    parameters, defaults = inspect.signature(function).parameters, {f.name: f.default for f in fields(Options)}
    by_size = {"fine_grid", "n_patterns", "transport_sources", "sample_site_geometry", "nested_basis"}
    by_size |= {"prediction_block_size", "regional_noise", "linked_effects"}
    absent = (defaults.keys() - {*model_keywords()}) | by_size | {*METHOD_OPTIONS}  # go in **keywords
    if function is hamst.fit_gp:
        absent |= {"variant", "mass", "c", "potential", "potential_kernel"}
    assert defaults.keys() - parameters.keys() == absent
    assert all(parameters[name].default == defaults[name] for name in defaults.keys() - absent - {"priors"})


def test_small_conveniences():
    sea = hamst.load_sea_temperatures()
    chosen = sea.sel(time=slice("2007", "2008-06"), site=[sea.sites[3], sea.sites[1]])
    np.testing.assert_array_equal(chosen.values, sea.values[9:27, [1, 3]])
    assert (
        sea.sel("2007-02", sea.sites[0]).values.shape == (1, 1) and len(simulated_panel().sel(slice(3, 5)).times) == 3
    )
    assert "&lt;b&gt;" in replace(sea, name="<b>")._repr_html_()
    with pytest.raises(ValueError, match="between 2006-04-01 and 2010-09-01"):
        sea.sel("1990")
    with pytest.raises(TypeError, match="Did you mean random_seed="):
        hamst.fit(sea, seed=1)
