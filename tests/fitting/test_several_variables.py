"""A fit of several variables, as its user sees it."""

import pickle
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from linked_panels import as_panels, as_table, linked_pair
from support import PLAIN, TESTS, pooled, quick_fit

import hamst_pymc as hamst
from hamst_pymc.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::hamst_pymc.ConvergenceWarning", "ignore:Estimated shape parameter")
QUICK = {"method": "laplace", "draws": 60, "pilot": False}
SILENT = {"random_seed": 0, "progressbar": False}
VALUES, COORDS = linked_pair(n_sites=8, n_times=64, correlation=0.9)
WIND = np.random.default_rng(0).normal(size=(64, 8))


def with_gaps(n_times=60):
    """The first variable lacks a run and a whole site, and the second another site."""
    values = {name: own[:n_times].copy() for name, own in VALUES.items()}
    values["a"][20:35, 1] = values["a"][:, 2] = values["b"][:, 5] = np.nan
    return as_panels(values, COORDS, wind=WIND[:n_times])


@pytest.fixture(scope="module")
def fit():
    return quick_fit(with_gaps(), transform={"b": "sqrt"}, formula={"a": "wind + (wind | site)"}, **QUICK)


def test_one_variable_fills_the_gaps_and_the_missing_site_of_another(fit):
    filled = fit.impute(**SILENT)["y"]
    assert filled.dims == ("chain", "draw", "variable", "time", "site") and np.isfinite(filled).all()
    alone = quick_fit(with_gaps()["a"], **QUICK).impute(**SILENT)["y"]
    for cells in (np.s_[20:35, 1], np.s_[:, 2]):
        errors = [
            np.abs(pooled(own).mean(axis=0) - VALUES["a"][:60])[cells].mean()
            for own in (filled.sel(variable="a"), alone)
        ]
        assert errors[0] < 0.7 * errors[1]
    np.testing.assert_array_equal(filled.sel(variable="b")[0, 0, :, 0], VALUES["b"][:60, 0])
    assert filled["units"].dims == ("variable",) and [line[:4] for line in repr(fit).split("\n")].count("  b:") == 1


def test_the_links_are_those_that_were_simulated(fit):
    links = fit.links()
    for row, truth in {("correlation", "a", "b"): 0.9, ("effect a step later", "a", "b"): 0.24}.items():
        assert abs(links.loc[row, "mean"] - truth) < 3 * links.loc[row, "sd"] < 0.36
    assert fit.links(standardize=False).loc[("effect a step later", "a", "b"), "unit"] == "sqrt(b) per a"


@pytest.mark.slow
def test_forecasts_and_maps_are_joint_over_the_variables(fit):
    grid = hamst.make_grid(fit.panel, 3).assign(wind=lambda own: 0.0 * own["mask"].expand_dims(time=[60]))
    forecast = fit.forecast(1, covariates={"wind": [0.0]}, **SILENT)
    for draws in (forecast["y"], fit.predict(grid, **SILENT)["y"]):
        assert draws.dims[2:4] == ("variable", "time")
        assert xr.corr(*(draws.sel(variable=name) for name in "ab"), ["chain", "draw"]).mean() > 0.65


def test_a_place_on_one_of_the_sites_is_that_site(fit):
    places = as_table({"wind": WIND[:60, [5, 2]]}, COORDS[[5, 2]])
    draws = fit.predict(places, **SILENT)["y"]
    np.testing.assert_allclose(draws.sel(variable="a")[0, :, :, 0].mean("draw"), VALUES["a"][:60, 5], rtol=1e-8)
    np.testing.assert_allclose(draws.sel(variable="b")[0, 0, :, 1], VALUES["b"][:60, 2], rtol=1e-8)


@pytest.mark.slow
def test_each_result_names_its_variable(fit):
    assert fit.effects().loc[("a", "wind"), "unit"] == "a per unit of wind"
    np.testing.assert_allclose(fit.variance_shares(draws=10)["mean"].groupby("variable").sum(), 1.0)
    parts = fit.components(draws=5).to_dataarray("part").sum("part", skipna=False).sel(variable="b")
    np.testing.assert_allclose(parts[0, 0], np.sqrt(fit.panel["b"].values))
    assert (
        fit.drift(draws=5).dims
        == parts.dims[:2] + fit.residuals(draws=5).dims
        == (*parts.dims[:2], "variable", "time", "site")
    )
    assert fit.residuals(draws=5).std(["time", "site"]).to_numpy() == pytest.approx(1, abs=0.15)
    assert fit.slopes("wind", pd.DataFrame({"x": [0.5], "y": [0.5]}), variable="a").shape == (1, 60, 1)
    assert fit.one_step(draws=5)["observed_data"]["variable"].to_series().value_counts().to_dict() == {
        "a": 405,
        "b": 420,
    }
    assert (
        fit.replicate(draws=5, **SILENT)["y"].shape
        == (1, 5, 2, 60, 8)
        == (1, 5, *fit.idata["observed_data"]["y"].shape)
    )
    assert {"b::drift", "potential"} <= set(fit.choices.index) and "a::beta" in fit.summary().index
    with pytest.raises(ValueError, match="as with variable='a'"):
        fit.curve("wind")


def test_every_plot_takes_a_variable(fit):
    filled, plots = fit.impute(draws=20, **SILENT), hamst.plots
    assert plots.fan(filled, "s01", truth=fit.panel, variable="b").get_ylabel() == "b"
    assert plots.fan(filled.sel(variable="b"), truth=fit.panel).get_ylabel() == "b"
    truth = as_panels(VALUES, COORDS)
    for plot, data in {
        plots.density: {"truth": truth},
        plots.pit: {"truth": truth},
        plots.prediction_map: {"panel": truth},
        plots.phase: {},
    }.items():
        assert plot(filled, variable="b", **data).has_data()
    for plot in (plots.components, plots.drift, plots.residuals, plots.shares, plots.transport):
        assert np.ravel(plot(fit, variable="b"))[0].has_data()
    assert plots.curve(fit, "wind", variable="a").has_data() and plots.slopes(fit, "wind").has_data()
    assert [label.get_text() for label in plots.links(fit)[1].get_yticklabels()] == ["a → b", "b → a"]
    plt.close("all")


@pytest.mark.slow
def test_an_update_of_one_variable_informs_the_other_and_can_be_saved(fit, tmp_path):
    rows = as_table({name: own[60:] for name, own in VALUES.items()}, COORDS, np.arange(60, 64), wind=WIND[60:])
    rows = rows[~rows["site"].isin(["s02", "s05"])]
    later = fit.update({"b": rows}, **SILENT)
    filled = later.impute(**SILENT)["y"].sel(variable="a")[:, :, 60:]
    blind = fit.forecast(4, covariates={"wind": WIND[60:]}, **SILENT)["y"].sel(variable="a")
    errors = [np.abs(pooled(own).mean(axis=0) - VALUES["a"][60:]).mean() for own in (filled, blind)]
    assert errors[0] < 0.7 * errors[1]
    both = later.update(rows, **SILENT)
    assert np.isfinite(both.panel["a"].values[60:]).sum() == 24
    for own in (fit, both):
        own.save(tmp_path / "fit.nc")
        for copy in (hamst.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(own))):
            xr.testing.assert_allclose(copy.impute(draws=5, **SILENT), own.impute(draws=5, **SILENT))
            pd.testing.assert_frame_equal(copy.choices, own.choices)
    with pytest.raises(ValueError, match="For 'a': The new rows have no value after"):
        both.update(rows)


@pytest.mark.slow
def test_compare_ranks_a_joint_fit_against_the_separate_fits(fit):
    panels = with_gaps()
    separate = {"a": quick_fit(panels["a"], **QUICK), "b": quick_fit(panels["b"].isel(site=np.arange(8) != 5), **QUICK)}
    gp = hamst.fit_gp(panels, like=fit, **QUICK, **SILENT)
    table = hamst.compare({"separate": separate, "joint": fit, "gp": gp})
    assert table.index[-1] == "separate" and gp.effects().loc[("b", "level"), "unit"] == "sqrt(b)"
    alone = hamst.compare({"one": separate["a"], "same": separate["a"]})["elpd"].iloc[0]
    other = hamst.compare({"one": separate["b"], "same": separate["b"]})["elpd"].iloc[0]
    assert table.loc["separate", "elpd"] == pytest.approx(alone + other, rel=0.02)
    with pytest.raises(ValueError, match="give the separate fits together"):
        hamst.compare({"joint": fit, "one": separate["a"]})
    with pytest.raises(ValueError, match="different data"):
        hamst.compare({"joint": fit, "twice": [separate["a"], separate["a"]]})


@pytest.mark.slow
def test_a_backtest_scores_each_variable():
    options = {"models": {"hamst": PLAIN}, "held_out_sites": {"a": ["s03"]}, "horizons": (1, 2), "random_seed": 0}
    table = (
        hamst.backtest(with_gaps(), **options, **QUICK).set_index(["variable", "task", "horizon", "model"]).sort_index()
    )
    assert np.isfinite(table[["log_score", "crps"]]).all(axis=None) and ("b", "sites") not in table.index
    assert table.loc[("a", "sites", 0), "crps"].idxmin() == "hamst"
    alone = hamst.backtest(with_gaps()["b"], {"hamst": PLAIN}, random_seed=0, **QUICK).set_index("model")
    scores = table.loc[("b", "forecast", 1)]
    assert scores.loc["ridge VAR alone", "log_score"] == pytest.approx(alone.loc["ridge VAR", "log_score"])
    assert scores.loc["hamst", "log_score"] == pytest.approx(alone.loc["hamst", "log_score"], abs=0.1)


def test_a_dict_of_one_panel_is_that_panels_fit():
    panel = with_gaps(20)["a"]
    named, bare = (quick_fit(data, **QUICK, **PLAIN) for data in ({"a": panel}, panel))
    np.testing.assert_array_equal(named.forecast(**SILENT)["y"].sel(variable="a"), bare.forecast(**SILENT)["y"])
    with pytest.raises(ValueError, match="this fit has one"):
        named.links()


@pytest.mark.slow
def test_a_sampled_fit_of_a_count_beside_a_measurement():
    counts = np.random.default_rng(0).poisson(2 * np.exp((VALUES["b"][:20] - 250) / 60)).astype(float)
    panels = as_panels({"PM2.5 (µg/m³)": VALUES["a"][:20], "cases": counts}, COORDS, people=2.0)
    panels["cases"] = panels["cases"].isel(site=slice(6))
    fit = quick_fit(panels, family={"cases": "poisson"}, exposure={"cases": "people"}, **PLAIN)
    forecast = fit.forecast(2, **SILENT)
    assert not (forecast["y"].sel(variable="cases") % 1).any() and np.isfinite(forecast["rate"]).all()
    assert fit.idata["posterior"]["x"].shape == (2, 40, 20, 14) and "PM2.5_(µg_m³)::beta" in fit.var_names
    assert hamst.sample_prior(panels, 3, family={"cases": "poisson"}, **PLAIN)["prior_predictive"]["y"].shape[2] == 2


def test_the_prior_has_the_gaps_of_each_variable():
    drawn = hamst.sample_prior(with_gaps(), 3, random_seed=0, **PLAIN)["prior_predictive"]["y"]
    for name, panel in with_gaps().items():
        np.testing.assert_array_equal(np.isnan(drawn.sel(variable=name)[0, 0]), np.isnan(panel.values))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": {"c": "log"}}, "transform= names 'c', which is no variable"),
        ({"tails": {"a": True}}, "share tails=. Give one value"),
        ({"variant": "paper"}, "paper's equations are of one variable"),
        ({"family": {"a": "poisson"}, "transform": "log"}, "For 'a': .*Leave out transform=. An option can be a dict"),
        ({"covariates": {"b": "rain"}}, "For 'b': .*no numeric covariate 'rain'"),
        ({"priors": {"a": {"alpha": 0.5}}}, "share alpha"),
        ({"priors": {"c::beta": 0.5}}, "names 'c::beta'"),
    ],
)
def test_a_refusal_names_the_variable_and_the_remedy(options, message):
    with pytest.raises(ValueError, match=message):
        hamst.fit(with_gaps(), **options)


def test_sites_that_repeat_one_series_are_fitted_once():
    """Without that, the noise between them shrinks to nothing, and the fit ends in a singular covariance."""
    panel = with_gaps()["b"]
    copied = replace(panel, values=panel.values[:, [0, 0, 0, 3, 3, 5, 6, 7]])
    fit = quick_fit(copied, **QUICK)
    forecast = pooled(fit.forecast(**SILENT)["y"])[:, 0]
    assert "3 of the sites repeat another's values" in repr(fit)
    assert fit.idata["posterior"]["nugget_y"].min() > 1e-4
    assert (forecast[:, 0] == forecast[:, 2]).all() and (forecast[:, 0] != forecast[:, 3]).all()
    np.testing.assert_array_equal(fit.impute(draws=2, **SILENT)["y"][0, 0, :, :5], copied.values[:, :5])


@pytest.mark.parametrize("name", ["format4_variables.nc", "format4_variables_default.nc"])
def test_a_saved_fit_of_format_4_opens(name):
    fit = hamst.load(TESTS / "saved" / name)
    stored = fit.idata["log_likelihood"]["y"].copy()
    fit.compute_log_likelihood()
    np.testing.assert_allclose(fit.idata["log_likelihood"]["y"], stored, atol=1e-6)
    assert np.isfinite(fit.forecast(**SILENT)["y"]).all()


@pytest.mark.filterwarnings("ignore:x reaches")
@pytest.mark.slow
def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = as_table({name: own[:20] for name, own in VALUES.items()}, COORDS)
    table[table["time"] < 18].to_csv("air.csv", index=False)
    table.to_csv("more.csv", index=False)
    options = ["air.csv", "--values", "a", "b", "--transform", "b=log", "--method", "laplace", "--draws", "40"]
    assert main(["fit", *options, "--formula", "a=s(x, k=4)", "--no-transport", "-o", "fit.nc"]) == 0
    assert "Links between the variables" in capsys.readouterr().out
    assert main(["update", "fit.nc", "more.csv", "-o", "fit.nc"]) == 0
    assert main(["forecast", "fit.nc", "--above", "a=20", "--above", "b=1", "-o", "next.csv"]) == 0
    rows = pd.read_csv("next.csv").set_index(["variable", "site"])
    assert len(rows) == 16 and (rows["time"] == 20).all() and (rows.loc["b", "chance_above"] == 1).all()
    assert (
        main(["impute", "fit.nc", "-o", "filled.nc"])
        == main(["predict", "fit.nc", "--grid", "3", "--steps", "1", "-o", "map.nc"])
        == 0
    )
    assert xr.load_dataset("filled.nc")["median"].dims == ("variable", "time", "site")
    assert main(["compare", *options, "--models", "gp"]) == 0
    assert "ridge VAR alone" in capsys.readouterr().out
    assert main(["fit", *options, "--family", "c=poisson", "-o", "fit.nc"]) != 0
    assert "the variables are a, b" in capsys.readouterr().err
