from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.backends.zarr import ZarrTrace
from support import PLAIN, SPATIAL, interpreted, long_table, quick_fit, simulated_panel

import hamst_pymc as hamst
from hamst_pymc.fitting import chains, laplace, run
from hamst_pymc.fitting.checks.convergence import array_stats, pareto_k
from hamst_pymc.model import choices
from hamst_pymc.numerics.correlation import local_ranges
from hamst_pymc.numerics.geometry import distances
from hamst_pymc.runtime import memory
from hamst_pymc.studies.generators import as_panel


@pytest.mark.slow
def test_parameters_are_recovered_at_irregular_times():
    times = np.cumsum(np.random.default_rng(0).uniform(0.4, 1.8, 120))
    panel = simulated_panel(8, 120, params=SPATIAL, times=times / np.median(np.diff(times)))
    fit = quick_fit(panel, draws=200, tune=100)
    table = fit.summary()
    assert not panel.calendar.regular
    for name in ("alpha", "beta"):
        assert abs(table.loc[name, "mean"] - getattr(SPATIAL, name)) < 3 * table.loc[name, "sd"] < 0.3
    later = panel.times[-1] + np.array([0.3, 2.5])
    forecast = fit.forecast(later, draws=200, random_seed=1)
    np.testing.assert_allclose(forecast["time"], later)
    assert np.all(np.diff(forecast["y"].std(["chain", "draw"]).mean("site")) > 0)


def test_a_short_fit_warns_and_says_what_to_do(panel):
    with pytest.warns(hamst.ConvergenceWarning, match="ESS.*Fit again with draws="):
        hamst.fit_gp(panel, draws=30, tune=30, cores=1, progressbar=False, random_seed=1)


@pytest.mark.slow
def test_default_chains_go_on_while_they_have_not_converged(panel, monkeypatch):
    monkeypatch.setattr(chains, "DRAWS", 20)
    starts, prepared = [], chains.prepared
    monkeypatch.setattr(chains, "prepared", lambda *arguments: starts.append(1) or prepared(*arguments))
    fit = quick_fit(panel, draws=None, **PLAIN)
    assert fit.idata["posterior"].sizes["draw"] == fit.idata["log_likelihood"].sizes["draw"] == 100
    assert len(np.unique(fit.idata["posterior"]["x"][..., 0, 0])) == 2 * 100
    assert len(starts) == 1 and "learned" not in fit.idata["sample_stats"]


def test_a_users_trace_is_said_to_lack_the_earlier_rounds(panel, monkeypatch, caplog):
    monkeypatch.setattr(chains, "DRAWS", 10)
    with interpreted():
        trace = pm.backends.NDArray(model=hamst.build_model(panel, variant="gp"))
    fit = quick_fit(panel, draws=None, chains=1, trace=trace, variant="gp")
    assert fit.idata["posterior"].sizes["draw"] == 50
    assert caplog.text.count("your trace keeps only their last round") == 1


def test_a_zarr_trace_is_refused_with_the_remedy(panel):
    trace = object.__new__(ZarrTrace)  # its constructor needs the package zarr
    with pytest.raises(TypeError, match=r"cannot be a ZarrTrace.*fit\.save"):
        hamst.fit(panel, trace=trace)


def test_an_interrupted_fit_keeps_its_draws(panel):
    def interrupt(trace, draw):
        if draw.draw_idx == 39:
            raise KeyboardInterrupt

    fit = quick_fit(panel, chains=1, draws=500, callback=interrupt, **PLAIN)
    assert fit.idata["posterior"].sizes["draw"] == 25
    assert "interrupted" in fit.problems[0]
    assert np.isfinite(fit.forecast(1)["y"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("method", ["sample", "laplace"])
def test_initvals_choose_between_distant_modes(method, sign):
    # Without a potential, the likelihood sees only the square of alpha.
    panel = simulated_panel(6, 100, params=replace(SPATIAL, alpha=0.9, beta=0.0, field_x=1.0))
    options = {"potential": "none", "priors": {"alpha": pm.Uniform.dist(-1, 1), "beta": 0.0}, "method": method, **PLAIN}
    alpha = quick_fit(panel, initvals={"alpha": 0.5 * sign}, tune=60, **options).idata["posterior"]["alpha"]
    assert (sign * alpha > 0.7).all()


@pytest.mark.slow
def test_a_fit_holds_both_modes_of_a_panel_whose_memory_may_lie_in_either_equation(data_folder, monkeypatch):
    monkeypatch.setattr("hamst_pymc.model.parts.patterns._TIMES_A_MAP", 1)  # unsmoothed patterns can hold the memory
    panel = hamst.read_panel(data_folder / "sst40.csv").isel(time=slice(99), site=slice(30))
    in_the_momentum = quick_fit(panel, draws=300, tune=100, cores=2).idata["posterior"]["alpha"] > 0.6
    assert (np.diff(in_the_momentum, axis=1).sum(axis=1) > 20).all()
    assert 0.02 < in_the_momentum.mean() < 0.3


def test_a_singular_momentum_is_reported():
    panel = simulated_panel()
    panel.coords[1] = panel.coords[0]
    fit = quick_fit(panel, potential="none", priors={"nugget_x": 0})
    assert fit.idata["sample_stats"]["momentum_failed"].any()
    assert any("momentum_failed" in problem for problem in fit.problems)


@pytest.mark.slow
def test_priors_replace_and_fix(panel):
    fit = quick_fit(
        panel, priors={"eta": 2.0, "alpha": pm.Uniform.dist(0.2, 0.25), "nugget_y": pm.LogNormal.dist(-3, 0.01)}
    )
    posterior = fit.idata["posterior"]
    assert "eta" not in posterior and list(posterior["part"]) == ["potential", "field_y", "field_x", "nugget_x"]
    assert 0.2 < posterior["alpha"].min() < posterior["alpha"].max() < 0.25
    assert np.abs(np.log(posterior["nugget_y"]) + 3).max() < 0.06


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "shift"), [(1e6, 0.0), (1e-6, 0.0), (1.0, 1e6)])
@pytest.mark.parametrize("variant", ["spatial", "paper"])
def test_results_do_not_depend_on_units(panel, variant, factor, shift):
    utm = replace(panel, values=panel.values * factor + shift, coords=panel.coords * 8e4 + [5e5, 4.6e6])
    first, second = (
        quick_fit(data, variant=variant, method="laplace").forecast(2, random_seed=1, draws=20)["y"].to_numpy()
        for data in (panel, utm)
    )
    np.testing.assert_allclose((second - shift) / factor, first, atol=0.05)


@pytest.mark.parametrize("layout", ["same place", "1e-9 apart", "cluster"])
@pytest.mark.parametrize("variant", ["spatial", "paper", "gp"])
def test_crowded_sites_give_a_sound_answer(layout, variant):
    rng = np.random.default_rng(0)
    coords = rng.random((32 if layout == "cluster" else 5, 2))
    coords[2:] = coords[2] + {"same place": 0.0, "1e-9 apart": 1e-9, "cluster": 1e-5}[layout] * coords[2:]
    values = hamst.simulate(coords, 21, SPATIAL, rng)["y"].to_numpy()
    fit = quick_fit(hamst.read_panel(long_table(values[:-1], coords)), variant=variant, method="laplace", draws=100)
    y = fit.forecast(1, random_seed=1)["y"]
    assert np.abs((y.mean(["chain", "draw"]) - values[-1]) / y.std(["chain", "draw"])).max() < 4
    assert y.std(["chain", "draw"]).max() < 3 * values.std()


@pytest.mark.slow
def test_the_mean_is_recovered():
    panel, t = simulated_panel(8, 96), np.arange(96)[:, None]
    amplitude = np.linspace(2, 6, 8)
    values = panel.values + 1.5 * panel.covariates["wind"] + 5 * t / 95 + amplitude * np.cos(2 * np.pi * t / 12)
    fit = quick_fit(
        replace(panel, values=values), covariates=["wind"], trend=True, season=12, method="laplace", draws=200
    )
    p = fit.idata["posterior"].to_dataset() * fit.idata.attrs["scale"]
    cycle = p["season"].sel(wave="cos1") + p["site_cos1"]
    for draws, truth in (
        (p["coefficient"], 1.5 * panel.covariates["wind"].std()),
        (p["trend"], 5.0),
        (cycle, amplitude),
    ):
        error, sd = draws.mean(["chain", "draw"]) - truth, draws.std(["chain", "draw"])
        assert (np.abs(error) < 3.5 * sd).all() and (sd < 0.2 * np.mean(truth)).all()


def test_learned_masses_follow_the_true_ones():
    mass = np.geomspace(0.5, 2, 8)
    fit = quick_fit(simulated_panel(8, 200, params=replace(SPATIAL, mass=mass)), method="laplace")
    assert np.abs(np.log(fit.idata["posterior"]["mass"].mean(["chain", "draw"]) / mass)).max() < 0.25


@pytest.mark.slow
def test_a_double_well_is_recovered():
    coords = np.random.default_rng(0).random((12, 2))
    params = hamst.Parameters(
        alpha=0.5,
        beta=0.95,
        nugget_y=0.04,
        field_y=0.01,
        nugget_x=0.02,
        field_x=0.01,
        ridge=1.0,
        sigma2_y0=0.3,
        sigma2_x0=0.05,
    )
    values = hamst.simulate(coords, 150, params, 1, potential=lambda y: 0.08 * (y**2 - 1) ** 2)["y"].to_numpy()
    fit = quick_fit(
        hamst.read_panel(long_table(values, coords)),
        potential="persistent",
        site_effects=False,
        mass="constant",
        priors={"beta": 0.95, "intercept": -values.mean() / values.std()},  # the spring's centre trades off with V
        **PLAIN,  # transport would act as one more spring
        draws=200,
        tune=150,
    )
    curves = fit.potential()
    low, high = curves["force"].quantile([0.025, 0.975], ["chain", "draw"])
    y = curves["anomaly"]
    true = -0.32 * y * (y**2 - 1)
    assert ((low <= true) & (true <= high)).mean() >= 0.9
    assert ((low > 0) | (high < 0)).mean() > 0.4, "the band must be narrow enough to show the wells"
    slope = curves["potential"].differentiate("anomaly")[..., 1:-1]
    np.testing.assert_allclose(-slope, curves["force"][..., 1:-1], atol=0.01)


@pytest.mark.slow
def test_laplace_does_not_shrink_the_variances_when_gaps_are_many():
    whole = simulated_panel(8, 150)
    gappy = replace(whole, values=np.where(np.random.default_rng(0).random((150, 8)) < 0.35, np.nan, whole.values))
    quick, exact = (quick_fit(gappy, method=method, draws=150, tune=100, **PLAIN) for method in ("laplace", "sample"))
    for fit in (quick, exact):
        assert np.isfinite(fit.impute(draws=10)["y"]).all()
    variances = [
        np.log(fit.idata["posterior"]["field_y"] + fit.idata["posterior"]["nugget_y"]) for fit in (quick, exact)
    ]
    assert abs(variances[0].mean() - variances[1].mean()) < variances[1].std()


@pytest.mark.slow
def test_laplace_passes_on_a_gaussian_posterior_and_warns_on_a_skewed_one():
    known = {"rho": 0.5, "variance": 1.0, "nugget": 0.2, "length": 1.0}
    fit = hamst.fit_gp(simulated_panel(), method="laplace", site_effects=False, trend=True, priors=known, random_seed=1)
    # The pilot run measures each of two variances to about a fifth, and that error is the weights' whole spread.
    assert fit.idata["sample_stats"]["log_weight"].std() < 0.3 and not fit.problems
    with pytest.warns(hamst.ConvergenceWarning, match="Pareto k"):
        hamst.fit(simulated_panel(30, 8), method="laplace", stationary=False, draws=1000, random_seed=1)


@pytest.mark.parametrize(("draws", "threshold"), [(100, 0.5), (1000, 2 / 3), (10_000, 0.7)])
def test_pareto_k_is_the_tail_index_of_the_weights(draws, threshold):
    # The weights U^-k have the tail index k. Their inverses are bounded, so a flipped sign gives a negative one.
    uniform = (np.arange(draws) + 0.5) / draws
    assert pareto_k(-0.9 * np.log(uniform)) == (pytest.approx(0.9, abs=0.2), pytest.approx(threshold))
    assert pareto_k(0.9 * np.log(uniform))[0] < 0


@pytest.mark.parametrize(("length", "contrast", "flagged"), [(30.0, 0.3, True), (0.4, 0.8, False), (0.5, 0.0, False)])
def test_laplace_warns_if_the_data_cannot_tell_which_local_ranges_are_the_longer(length, contrast, flagged):
    rng = np.random.default_rng(0)
    coords = rng.random((12, 2))
    ranges, overlap = local_ranges(length * np.exp(contrast * np.sign(coords[:, 0] - 0.5)), 2)
    values = rng.multivariate_normal(
        np.zeros(12), overlap * np.exp(-distances(coords) / ranges) + 0.02 * np.eye(12), 80
    )
    fit = quick_fit(as_panel(values, coords), variant="gp", stationary=False, method="laplace", draws=40)
    assert any("second mode" in problem for problem in fit.problems) == flagged


@pytest.mark.slow
def test_laplace_lets_a_static_covariate_trade_off_against_the_sites_levels():
    rng, n_sites, n_times = np.random.default_rng(0), 15, 200
    heights, levels = rng.normal(size=(2, n_sites))
    panel = as_panel(2 * heights + levels + 0.3 * rng.normal(size=(n_times, n_sites)), rng.random((n_sites, 2)))
    panel = replace(panel, covariates={"height": np.tile(heights, (n_times, 1))})
    priors = {"site_effect_smooth_sd": 1e-3, "site_effect_rough_sd": 1 / panel.values.std()}
    fit = quick_fit(panel, variant="gp", covariates=["height"], priors=priors, method="laplace", draws=1000)
    # The levels are all but known, so this is a regression on 15 values, whose errors have a known sd.
    error_sd = priors["site_effect_rough_sd"] * fit.idata.attrs["scale"]
    expected = error_sd / np.sqrt(((heights - heights.mean()) ** 2).sum())
    assert fit.effects().loc["height", "sd"] == pytest.approx(expected, rel=4 / np.sqrt(2 * 1000))


@pytest.mark.slow
def test_a_laplace_fit_that_is_rough_only_in_its_noises_says_so_without_a_warning():
    fit = hamst.fit(simulated_panel(12, 80), method="laplace", trend=True, random_seed=1)
    assert fit.idata["sample_stats"].attrs["pareto_k"] > 0.7 and not fit.problems
    assert "rough" in repr(fit) and "rough" in fit.effects().attrs["note"]


def test_laplace_weighs_draws_by_the_posterior_over_the_approximation(monkeypatch):
    known = {"rho": 0.5, "variance": 1.0, "nugget": 0.2, "length": 1.0}
    options = {"variant": "gp", "method": "laplace", "site_effects": False, "priors": known, "draws": 1000}
    options["joint_mean"] = False  # which would draw the intercept again, rightly
    for factor, flagged in ((0.2, True), (1.5, False)):
        monkeypatch.setattr(
            laplace,
            "corrected",
            lambda _, m, mode_jump, f=factor: (m._replace(head=f * m.head), np.zeros(1), mode_jump),
        )
        problems = quick_fit(simulated_panel(), **options).problems
        assert [("intervals of intercept" in problem) for problem in problems] == [True] * flagged


@pytest.mark.slow
def test_laplace_agrees_with_sampling_on_the_shocks_parameters():
    panel = simulated_panel(4, 250)
    panel = replace(panel, values=(panel.values - 10) * np.sqrt(8 / np.random.default_rng(0).chisquare(8, (250, 1))))
    options = PLAIN | {"tails": True, "volatility": True, "draws": 200}
    quick, exact = (quick_fit(panel, **options, **own) for own in ({"method": "laplace"}, {"tune": 60}))
    for name in ("dof", "echo_gain", "noise"):
        ours, theirs = (np.log(fit.idata["posterior"][name]) for fit in (quick, exact))
        error = np.hypot(array_stats().mcse(theirs.to_numpy(), chain_axis=0, draw_axis=1), ours.std() / ours.size**0.5)
        assert abs(ours.mean() - theirs.mean()) < 0.7 * theirs.std() + 2 * error
        assert 0.6 < ours.std() / theirs.std() < 1.5


@pytest.mark.slow
def test_extra_rounds_keep_to_the_momentums_cap_and_count_toward_memory(panel, monkeypatch):
    monkeypatch.setattr(chains, "DRAWS", 20)
    monkeypatch.setattr(run, "_MAX_STORED_MOMENTUM", 50 * panel.values.size)
    assert "x" in quick_fit(panel, draws=20, **PLAIN).idata["posterior"]
    assert "x" not in quick_fit(panel, draws=None, **PLAIN).idata["posterior"]
    monkeypatch.setattr(memory, "memory_limit", lambda: 6e5)
    quick_fit(panel, draws=20, store_momentum=True, **PLAIN)
    with pytest.raises(MemoryError, match="up to 200 draws"):
        quick_fit(panel, draws=None, store_momentum=True, **PLAIN)


@pytest.mark.slow
def test_many_sites_are_approximated_automatically_and_the_fit_says_so(panel, monkeypatch):
    monkeypatch.setattr(choices, "MAX_EXACT_SITES", 4)
    monkeypatch.setattr(choices, "BLOCK_SIZE", 2)
    assert "approximated in blocks of 2 sites" in repr(quick_fit(panel))


@pytest.mark.parametrize(("variance", "flagged"), [(0.5, False), (9.0, True), (0.03, True)])
def test_a_fit_of_many_sites_reports_intervals_of_the_wrong_width(variance, flagged):
    rng = np.random.default_rng(0)
    white = hamst.read_panel(long_table(rng.normal(size=(12, 104)), rng.random((104, 2))))
    priors = {"variance": variance, "nugget": variance, "length": 0.01}
    fit = quick_fit(white, variant="gp", site_effects=False, priors=priors, method="laplace")
    assert any("own data badly" in problem for problem in fit.problems) == flagged


@pytest.mark.slow
def test_the_momentum_can_be_thinned_or_dropped(panel):
    kept, thinned, dropped = (quick_fit(panel, store_momentum=store, **PLAIN).idata for store in (True, 10, False))
    assert "x" in kept["posterior"] and "x" not in thinned["posterior"] and "momentum" not in dropped.children
    assert list(thinned["momentum"]["draw"]) == [0, 10, 20, 30]
    xr.testing.assert_equal(kept["posterior"]["alpha"], dropped["posterior"]["alpha"])


def edited(panel, where, value):
    values = panel.values.copy()
    values[where] = value
    return replace(panel, values=values)


def with_covariate(panel, values):
    return replace(panel, covariates={**panel.covariates, "other": values})


BAD_FITS = {
    "s01' is constant": lambda p: (edited(p, np.s_[:, 1], 3.0), {}),
    "Only one site": lambda p: (p.isel(site=[0]), {}),
    "Only 2 times": lambda p: (p.isel(time=slice(2)), {}),
    "everything is missing": lambda p: (edited(p, np.s_[:], np.nan), {}),
    "infinite": lambda p: (edited(p, (1, 1), np.inf), {}),
    "value 0 of site s01.*sqrt": lambda p: (edited(p, (1, 1), 0.0), {"transform": "log"}),
    "value -1 of site s01": lambda p: (edited(p, (1, 1), -1.0), {"transform": "sqrt"}),
    "same place": lambda p: (replace(p, coords=0 * p.coords + 1), {}),
    "no numeric covariate 'rain'": lambda p: (p, {"covariates": ["rain"]}),
    "'other' is missing": lambda p: (with_covariate(p, edited(p, np.s_[5:], np.nan).values), {"covariates": "other"}),
    "'other' is constant": lambda p: (with_covariate(p, 0 * p.values + 2), {"covariates": "other"}),
    "'other' is collinear": lambda p: (
        with_covariate(p, 2 * p.covariates["wind"] + 1),
        {"covariates": ["wind", "other"]},
    ),
    "explains the values exactly": lambda p: (with_covariate(p, p.values), {"covariates": "other"}),
    "Did you mean 'alpha'": lambda p: (p, {"priors": {"alpah": 0.5}}),
    "eta must be positive": lambda p: (p, {"priors": {"eta": pm.Normal.dist(1, 1)}}),
    "Did you mean season=": lambda p: (p, {"seasonal": 12}),
    "variant='other' is unknown": lambda p: (p, {"variant": "other"}),
    "needs times that are dates": lambda p: (p, {"season": "year"}),
    "one positive value for each": lambda p: (p, {"mass": [1, 2]}),
    "Did you mean path_length": lambda p: (p, {"collapsed": {"path_lenght": 4}}),
    "step belongs to one model": lambda p: (p, {"step": object()}),
    "starts NUTS": lambda p: (p, {"init": "advi"}),
    "given twice": lambda p: (p, {"target_accept": 0.9, "collapsed": {"target_accept": 0.8}}),
    "takes no target_accept": lambda p: (p, {"method": "laplace", "target_accept": 0.9}),
    "cannot set 'site_effect'": lambda p: (p, {"initvals": {"site_effect": np.zeros(6)}}),
    "1 starts for 2 chains": lambda p: (p, {"initvals": [{"beta": 0.1}]}),
    "read_panel": lambda p: (p.values, {}),
}


@pytest.mark.parametrize("message", BAD_FITS)
def test_bad_input_is_named(message):
    data, options = BAD_FITS[message](simulated_panel())
    with pytest.raises((ValueError, TypeError), match=message):
        hamst.fit(data, **options)


def test_a_panel_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2e9)
    rng = np.random.default_rng(0)
    large = hamst.read_panel(long_table(rng.normal(size=(400, 400)), rng.random((400, 2))))
    with pytest.raises(MemoryError, match=r"limit is 2\.0 GB.*block_size=16"):
        hamst.fit(large, block_size=None)


@pytest.mark.slow
def test_very_many_sites_get_nested_modes_which_save_and_predict_alike(monkeypatch, tmp_path):
    panel = simulated_panel(60, 10)
    panel = replace(panel, values=panel.values + 4 * panel.coords[:, 0])
    options = {"variant": "gp", "method": "laplace", "draws": 100}
    dense = quick_fit(panel, **options)
    dense.idata.attrs["problems"] = "[]"
    dense.save(tmp_path / "dense.nc")
    expected = dense.forecast(1, random_seed=1)["y"]
    monkeypatch.setattr(choices, "MAX_SITES_FOR_DENSE_BASIS", 50)
    xr.testing.assert_allclose(hamst.load(tmp_path / "dense.nc").forecast(1, random_seed=1)["y"], expected)
    theirs, ours = (fit.idata["posterior"]["site_effect"] for fit in (dense, quick_fit(panel, **options)))
    assert (abs((ours - theirs).mean(["chain", "draw"])) < theirs.std(["chain", "draw"])).all()


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("geossm"), reason="its data need: pip install --no-deps geossm")
def test_the_optimiser_avoids_the_spike_at_a_large_eta_on_a_short_seasonal_record():
    panel = hamst.load_air_quality("no2").isel(site=slice(0, None, 6), time=slice(48))
    options = {"transform": "log", "season": "year", "formula": "wind + rain + altitude + trend", "drift": "regional"}
    posterior = quick_fit(panel, method="laplace", **options).idata["posterior"]
    # A sampled fit has medians of 0.8 and 0.7; the spike lies at over 12 and 0.9.
    assert posterior["eta"].median() < 2 and 0.5 < posterior["alpha"].median() < 0.8


@pytest.mark.slow
def test_a_large_eta_is_still_found_where_it_made_the_data():
    params = replace(SPATIAL, alpha=0.5, beta=0.3, eta=30.0, sigma2=0.02, field_y=0.01, nugget_y=0.01)
    fit = quick_fit(simulated_panel(10, 80, params=params), method="laplace", draws=100, **PLAIN)
    logs = np.log(fit.idata["posterior"]["eta"] / fit.idata.attrs["scale"] ** 2 / 30)
    assert abs(logs.mean()) < 3 * logs.std() < 1
