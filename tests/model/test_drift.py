"""Drift: its law, and how it carries through everything that a fit does."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter
from support import PLAIN, assert_mean, long_table, pooled, quick_fit, simulated_panel

import hamst_pymc as hamst
from hamst_pymc.evaluation.fold_scores import laws_of_fit
from hamst_pymc.model import choices
from hamst_pymc.model.design import Design
from hamst_pymc.model.options import Options
from hamst_pymc.model.parts.drift import TERMS

pytestmark = pytest.mark.filterwarnings("ignore::hamst_pymc.ConvergenceWarning")
DRIFTING = PLAIN | {"drift": True, "method": "laplace", "draws": 200}
MONTHS = np.arange(264)
SWING = 0.9 * np.cos(2 * np.pi * MONTHS / 420)
AGEING = np.clip(MONTHS / 50 - 3, 0, 1.5)  # of the first site's instrument


def swinging(swing=SWING, own=0.0, n_sites=6):
    rng = np.random.default_rng(0)
    coords = rng.random((n_sites, 2))
    correlation = 0.8 * np.exp(-np.linalg.norm(coords[:, None] - coords, axis=-1)) + 0.2 * np.eye(n_sites)
    values = 10 + swing[:, None] + rng.multivariate_normal(np.zeros(n_sites), correlation, len(swing))
    values[:, 0] += own
    return hamst.read_panel(long_table(values, coords))


@pytest.fixture(scope="module")
def fit():
    return quick_fit(swinging().isel(time=slice(240)), **DRIFTING)


@pytest.mark.slow
@pytest.mark.parametrize("half_life", [15.0, 60.0])
def test_the_prior_is_an_ornstein_uhlenbeck_process_within_the_record_and_after_it(half_life):
    design = Design(swinging().isel(time=slice(240)), Options(**PLAIN | {"drift": True, "site_effects": False}))
    (part,), rng, positions = design.mean_parts, np.random.default_rng(0), np.arange(400.0)
    p, paths = {"drift_sd": 1.0, "drift_half_life": half_life}, []
    for _ in range(2000):
        terms = part.field.value(np.sqrt(part.field.variances(p)) * rng.standard_normal(part.field.shape))
        paths.append(design.extended(p | {TERMS: terms}, positions, rng)["added_mean"][:, 0])
    for first, second in ((60, 140), (100, 220), (200, 303), (271, 367), (100, 399)):
        changes = np.diff(np.array(paths)[:, [first, second]]).ravel()
        # The cosines lack the fastest change, and reflect the slowest at the record's ends.
        assert 0.7 < changes.var() / (2 - 2 * 0.5 ** ((second - first) / half_life)) < 1.35


@pytest.mark.slow
def test_a_swing_is_no_trend_and_a_trend_is_found(fit):
    def z_score(panel, drift):
        trend = quick_fit(panel, trend=True, **DRIFTING | {"drift": drift}).effects().loc["trend"]
        return abs(trend["mean"]) / trend["sd"]

    wave = swinging(0.7 * np.sin(2 * np.pi * MONTHS / 132))
    assert z_score(wave, True) < 1.2 < 1.6 < z_score(wave, False) and z_score(swinging(MONTHS / 120), True) > 3
    regional, truth = pooled(fit.drift().mean("site")), SWING[:240] - SWING[:240].mean()
    assert np.abs((regional.mean(axis=0) - truth) / regional.std(axis=0)).max() < 3.5 and regional.std(0).max() < 0.4


def test_the_default_has_drift_only_where_the_record_is_long_enough():
    def has_drift(n_times, **options):
        return bool(Design(simulated_panel(n_times=n_times), Options(**options)).mean_parts)

    assert has_drift(60) and has_drift(30, trend=True) and has_drift(30, variant="gp", drift=True)
    assert not (has_drift(30) or has_drift(60, variant="gp") or has_drift(60, variant="paper"))
    for n_times, options, by_site in ((60, {}, False), (60, {"drift": True}, True), (120, {}, True)):
        design = Design(simulated_panel(n_times=n_times), Options(**options))
        assert ("site_drift_sd" in design.unknowns.priors) == by_site


@pytest.mark.slow
def test_forecasts_and_new_places_start_from_the_drift_and_widen(fit):
    forecast = pooled(fit.forecast(200, random_seed=1)["y"]).mean(axis=2)
    last = pooled(fit.drift())[:, -1].mean()
    assert last < -0.4 and abs(forecast[:, 3:9].mean() - (10 + SWING[243])) < 0.35
    early, late = forecast[:, :40].mean(axis=1), forecast[:, -40:].mean(axis=1)
    assert late.mean() > early.mean() + 0.15 and late.std() > 1.15 * early.std()
    place = pooled(fit.predict(pd.DataFrame({"x": [1.5], "y": [1.5]}), random_seed=1)["y"])[..., 0]
    assert abs(place[:, :40].mean() - place[:, -40:].mean() - SWING[:40].mean() + SWING[200:240].mean()) < 0.4
    parts = fit.components(draws=5)
    np.testing.assert_allclose(parts.to_dataarray().sum("variable") - fit.panel.values, 0, atol=1e-9)


@pytest.mark.slow
def test_a_sites_own_drift_fills_its_long_gap():
    panel, errors = swinging(0 * SWING, AGEING), {}
    values = panel.values.copy()
    values[230:255, 0] = np.nan
    for drift in (False, True):
        filled = quick_fit(replace(panel, values=values), **DRIFTING | {"drift": drift}).impute(random_seed=1)
        means = pooled(filled["y"])[:, 230:255, 0].mean(axis=1)
        errors[drift] = abs(means.mean() - panel.values[230:255, 0].mean())
    assert errors[True] < min(errors[False] / 2 + 2 * means.std() / len(means) ** 0.5, 2.5 * means.std())


def test_a_backtest_follows_the_drift_without_seeing_the_future(fit):
    panel = swinging()
    changed = replace(panel, values=panel.values + 3.0 * (MONTHS >= 250)[:, None])
    laws, other = (laws_of_fit(fit, own, 240, 2, 20) for own in (panel, changed))
    np.testing.assert_allclose(laws.mean[:, 0, :11], other.mean[:, 0, :11])
    np.testing.assert_allclose(laws.mean[:, 1, :12], other.mean[:, 1, :12])
    assert (other.mean - laws.mean)[:, 0, -1].mean() > 1


@pytest.mark.slow
def test_an_update_moves_the_drift_and_saves(fit, tmp_path):
    panel = swinging(np.where(MONTHS < 240, SWING, 0.5))
    fit.update(panel.isel(time=slice(240, 250)), random_seed=1).update(panel, random_seed=1).save(tmp_path / "fit.nc")
    later = hamst.load(tmp_path / "fit.nc")
    drift = later.drift()
    xr.testing.assert_allclose(drift.isel(time=slice(240)), fit.drift())
    assert drift.isel(time=-1).mean() > drift.isel(time=239).mean() + 0.4
    laws = laws_of_fit(fit, replace(panel, values=np.vstack([panel.values[:-1], 0 * panel.values[:1]])), 263, 1, None)
    forecast = fit.update(panel.isel(time=slice(263)), random_seed=1).forecast(1, random_seed=1)
    # The backtest follows the drift with a filter, and the update redraws it, so they agree only roughly.
    assert abs(forecast["y"].mean() - laws.mean.mean()) < 0.25
    assert_mean((pooled(forecast["y"])[:, 0] - laws.mean[:, 0, 0]) ** 2 / laws.variance[:, 0, 0], 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["blocks", "censored", "log", "irregular", "gp", "sampled", "regional"])
def test_drift_goes_with_the_other_features(case):
    panel, options = swinging(SWING[::2]), dict(DRIFTING)
    panel.values[40:44], panel.values[100:, 1] = np.nan, np.nan
    options |= {"blocks": {"block_size": 3}, "censored": {"censored_below": 9.3}, "gp": {"variant": "gp"}}.get(case, {})
    options |= {"method": "sample", "draws": 60, "tune": 40} if case == "sampled" else {}
    options |= {"drift": "regional", "season": 12} if case == "regional" else {}
    if case == "log":
        panel, options["transform"] = replace(panel, values=np.exp(panel.values)), "log"
    if case == "irregular":
        times = np.arange(132) + np.random.default_rng(0).uniform(-0.3, 0.3, 132)
        panel = hamst.read_panel(long_table(panel.values, panel.coords, times))
    fit = quick_fit(panel, **options)
    assert np.corrcoef(fit.drift().mean(["chain", "draw", "site"]), SWING[::2])[0, 1] > 0.85
    assert np.isfinite(fit.forecast(30, draws=10)["y"]).all() and np.isfinite(fit.impute(draws=10)["y"]).all()


@pytest.mark.slow
def test_the_sites_drift_is_found_beside_their_seasons_without_a_pilot_run(monkeypatch):
    monkeypatch.setattr(choices, "MAX_DENSE_PARAMETERS", 10)
    rng, kept = np.random.default_rng(1), 0.5 ** (1 / 25)
    own = lfilter([0.3 * np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=(400, 24)), axis=0)[-160:]
    own += np.cos(2 * np.pi * np.arange(160) / 160 + rng.normal(size=(24, 1))).T
    panel = swinging(np.zeros(160), n_sites=24)
    fit = quick_fit(replace(panel, values=panel.values + own), season=160, **DRIFTING | {"draws": 30})
    assert 0.2 < fit.idata["posterior"]["site_drift_sd"].median() * fit.idata.attrs["scale"] < 0.45
