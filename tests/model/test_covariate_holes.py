"""Covariates with holes, and exposures that are summed, misspelt or missing."""

import numpy as np
import pandas as pd
import pytest
from support import PLAIN, assert_mean, field_table, laplace_fit, pooled

import hamst_pymc as hamst
from hamst_pymc.model.mean.holes import guess_at

pytestmark = pytest.mark.filterwarnings("ignore::hamst_pymc.ConvergenceWarning")
DAYS = pd.date_range("2021-01-01", periods=120)


def guesses(values, points, is_category=False, count=200):
    guess, rng = guess_at(values, points, is_category, np.arange(len(values))), np.random.default_rng(0)
    return np.array([guess(rng) for _ in range(count)])


@pytest.mark.parametrize("kind", ["cells", "runs", "times"])
def test_a_guess_is_nearly_as_good_as_the_true_conditional_law_and_as_unsure(kind):
    panel, rng = hamst.read_panel(field_table(range(300), 6), value="value"), np.random.default_rng(0)
    rows, columns = np.indices(panel.values.shape)
    holes = {"cells": rng.random(rows.shape) < 0.15, "runs": rows // 50 == columns, "times": rows % 7 == 3}[kind]
    in_space = 0.85 * np.exp(-np.linalg.norm(panel.coords[:, None] - panel.coords, axis=-1) / 50) + 0.15 * np.eye(6)
    in_time = 0.6 ** np.abs(np.subtract.outer(range(300), range(300)))
    precision, hidden = np.kron(np.linalg.inv(in_time), np.linalg.inv(in_space)), holes.ravel()
    best = np.linalg.solve(precision[hidden][:, hidden], precision[hidden] @ (panel.values.ravel() - 10))
    drawn = np.log(guesses(np.where(holes, np.nan, np.exp(panel.values)), panel.coords))
    np.testing.assert_allclose(drawn[0][~holes], panel.values[~holes])
    errors = drawn[:, holes].mean(axis=0) - panel.values[holes]
    assert np.mean(errors**2) < 1.15**2 * np.mean(best**2)
    assert 0.8 < np.mean(errors**2 / drawn[:, holes].var(axis=0)) ** 0.5 < 1.25


def test_a_category_is_drawn_and_never_interpolated_and_a_constant_is_carried():
    codes, points = np.tile([[0.0], [2], [2], [2]], (10, 2)), np.eye(2)
    codes[1, 0], codes[5, 1], codes[9] = np.nan, 0, np.nan
    drawn = guesses(codes, points, True, 500)[:, 1, 0]
    assert set(drawn) == {0, 2}
    assert_mean(drawn == 0, 10 / 38)
    heights = np.array([[5.0, np.nan, 9, np.nan], [np.nan, 7, 9, np.nan]])
    drawn = guesses(heights, np.random.default_rng(0).random((4, 2)))
    assert (drawn[..., :3] == [5, 7, 9]).all() and (drawn[:, 0] == drawn[:, 1]).all() and drawn[..., 3].std() > 0.3


def with_twin():
    table = field_table(DAYS)
    return table.assign(twin=table["value"] + np.random.default_rng(2).normal(0, 0.15, len(table)))


@pytest.mark.slow
def test_an_outage_that_takes_the_covariate_too_is_filled_honestly():
    table = with_twin()
    out = (table["site"] == "s03") & table["time"].dt.day_of_year.between(50, 79)
    truth, errors = table.loc[out, "value"].to_numpy(), []
    table.loc[out, ["value", "twin"]] = np.nan
    for formula in (None, "twin"):
        drawn = pooled(laplace_fit(table, formula=formula).impute(random_seed=1)["y"])[:, 49:79, 3]
        low, middle, high = np.quantile(drawn, [0.025, 0.5, 0.975], axis=0)
        errors.append(np.abs(middle - truth).mean())
        assert np.mean((low < truth) & (truth < high)) > 0.8
    assert errors[1] < 1.2 * errors[0]


@pytest.mark.slow
def test_holes_beside_values_neither_bias_the_effect_nor_widen_the_other_cells(tmp_path):
    table, rng = with_twin(), np.random.default_rng(0)
    holed = table.assign(twin=table["twin"].mask(rng.random(len(table)) < 0.15))
    early, later = (holed["time"] < DAYS[-5]).to_numpy(), table[table["time"] == DAYS[-5]]
    whole, fit = (laplace_fit(own[early], formula="twin") for own in (table, holed))
    assert "cells lack 'twin'" in repr(fit) and fit.wild_readings.empty and not fit.problems
    assert abs(fit.effects().loc["twin", "mean"] - whole.effects().loc["twin", "mean"]) < 0.02
    np.testing.assert_array_equal(fit.impute(draws=2)["y"][0, 0], fit.panel.values)
    best = pooled(whole.forecast(1, covariates=later, random_seed=1)["y"]).std(axis=0)[0]
    with pytest.warns(UserWarning, match="1 cells lack 'twin'"):
        sds = pooled(fit.forecast(1, covariates=later[1:], random_seed=1)["y"]).std(axis=0)[0]
    assert sds[1:].mean() < 1.25 * best.mean() and sds[0] > 2 * best[0]
    with pytest.raises(ValueError, match="missing in 5 of the 8 cells"):
        fit.forecast(1, covariates=later[5:])
    fit.update(holed[~early], draws=10, random_seed=1).save(tmp_path / "fit.nc")
    loaded = hamst.load(tmp_path / "fit.nc")
    assert np.isfinite(loaded.impute()["y"]).all()
    stored = loaded.idata["log_likelihood"].to_dataset()
    loaded.compute_log_likelihood()
    np.testing.assert_allclose(loaded.idata["log_likelihood"]["y"], stored["y"])


def test_holes_in_a_spline_a_category_and_a_new_place_are_accepted():
    table, rng = field_table(range(30), 5), np.random.default_rng(0)
    table["land"] = rng.choice(["city", "forest", None], len(table), p=[0.45, 0.45, 0.1])
    table["value"] += 3 * (table["land"] == "city")
    table.loc[rng.random(len(table)) < 0.1, "a"] = np.nan
    fit = laplace_fit(table, formula="s(a) + land + log(a - b + 1)", **PLAIN)
    effect = fit.effects().loc["land: forest"]
    assert abs(effect["mean"] + 3) < 4 * effect["sd"] and np.isfinite(fit.curve("a")).all()
    places = pd.DataFrame({"x": [40, 50, 60], "y": 50, "time": 7, "a": 1.5, "b": 1.5, "land": ["city", None, "city"]})
    with pytest.warns(UserWarning, match="1 cells lack 'land'"):
        sds = pooled(fit.predict(places, random_seed=1)["y"]).std(axis=0)[0]
    assert sds[1] > 1.3 * sds[[0, 2]].max()


def strata(n_times=24):
    table = pd.concat([field_table(range(n_times), 4).assign(age=age, people=1000.0) for age in "abcd"])
    table["value"] = np.random.default_rng(0).poisson(20.0, len(table)) * np.where(np.arange(len(table)) % 9, 1, np.nan)
    return table.drop(columns=["a", "b"])


def test_an_exposure_is_summed_over_the_rows_whose_counts_were(tmp_path):
    table = strata()
    panel = hamst.read_panel(table[table["time"] < 22], value="value", aggregate="sum")
    counted = table.dropna().groupby(["time", "site"])["people"].sum().unstack()[:22]
    assert (panel.totals["people"] == counted).all(axis=None) and (panel.covariates["people"] == 1000).all()
    laplace_fit(panel, family="poisson", exposure="people", **PLAIN).save(tmp_path / "fit.nc")
    fit = hamst.load(tmp_path / "fit.nc")
    assert np.exp(fit.effects().loc["level", "mean"]) == pytest.approx(0.02, rel=0.05)
    later = table[table["time"] == 22]
    assert fit.forecast(1, covariates=later, random_seed=1)["y"].mean() == pytest.approx(80, rel=0.05)
    assert fit.update(later, draws=10).panel.covariates["people"][-1].min() >= 2000


def test_a_whole_sites_population_is_not_summed_over_its_strata():
    table = strata().dropna()
    sites = table.groupby("site", as_index=False)[["x", "y", "people"]].first()
    panel = hamst.read_panel(table[["site", "time", "value"]], sites=sites, aggregate="sum", freq=2)
    assert (panel.totals["people"] == 2000).all()


def test_later_names_that_the_fit_does_not_know_are_refused_and_a_count_without_exposure_is_a_gap():
    table = strata().query("age == 'a'").drop(columns="age").reset_index(drop=True)
    table["people"] += np.arange(len(table))
    table.loc[6, "people"] = np.nan
    fit = laplace_fit(table, family="poisson", exposure="people", **PLAIN)
    assert "1 counts lack 'people'" in repr(fit)
    later = table[:4].assign(time=24).rename(columns={"people": "population"})
    for call in (
        lambda: fit.forecast(1, covariates={"people": 5e4, "population": 5e4}),
        lambda: fit.forecast(1, covariates=later),
        lambda: fit.update(later),
    ):
        with pytest.raises(ValueError, match="knows no 'population'; it takes 'people'"):
            call()
